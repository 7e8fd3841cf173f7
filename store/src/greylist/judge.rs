//! Steps 4 to 6 of "How mail is judged" in docs/configuration.md.

use super::found::{FoundRecords, Keyed};
use super::query::Query;
use super::trust::{self, MatchingTrust};
use super::tuples::{self, TupleStatus};
use super::verdict::{Reason, Retry, Verdict};
use crate::records::{Tuple, Typed};
use crate::{Key, Kind, Origin};

#[derive(Default)]
pub(crate) struct Writes<'a> {
    /// The verdict stands only if this write does. Of several daemons that race, one wins.
    pub decisive: Option<Keyed<'a, Typed>>,
    /// One of these that loses its race only repeats what the winner wrote.
    pub others: Vec<Keyed<'a, Typed>>,
}

pub(crate) fn judge<'a>(found: &FoundRecords<'a>, query: &Query) -> (Verdict, Writes<'a>) {
    let (status, trust) = (tuples::status(found, query), trust::matching(found, query));
    let pass = |reason: Reason| pass(reason, status, &trust, found, query);
    let defer = |reason, wait| Verdict {
        reason,
        defer: Some(wait),
        came_back: None,
        retry: None,
        had_domain: false,
    };
    match status {
        TupleStatus::Ripe(..) => pass(Reason::Tuple),
        _ if !trust.replies.is_empty() => pass(Reason::Reply),
        _ if trust.client.is_some() => pass(Reason::TrustedClient),
        TupleStatus::Passed(_) => pass(Reason::Tuple),
        _ if !trust.domains.is_empty() => pass(Reason::TrustedDomain),
        _ if trust.pool.is_some() => pass(Reason::TrustedPool),
        TupleStatus::Early(_, wait) => (defer(Reason::EarlyRetry, wait), Writes::default()),
        TupleStatus::Overdue(oldest, wait) => {
            (defer(Reason::LateRetry, wait), wait_again(oldest, found, query))
        }
        TupleStatus::Unknown => (defer(Reason::New, query.terms.delay), begin_wait(found, query)),
    }
}

fn begin_wait<'a>(found: &FoundRecords<'a>, query: &Query) -> Writes<'a> {
    let tuple = || Typed::Tuple(tuples::first_attempt(found, query));
    let mut writes = found.own_keys.iter().map(|key| (key, tuple()));
    Writes { decisive: writes.next(), others: writes.collect() }
}

fn wait_again<'a>(
    (key, oldest): &Keyed<'a, Tuple>,
    found: &FoundRecords<'a>,
    query: &Query,
) -> Writes<'a> {
    let tuple = || Typed::Tuple(tuples::second_wait(oldest, query));
    let twins = found.own_keys.iter().filter(|twin| twin != key);
    Writes { decisive: Some((key, tuple())), others: twins.map(|twin| (twin, tuple())).collect() }
}

fn pass<'a>(
    reason: Reason,
    status: TupleStatus<'_, 'a>,
    trust: &MatchingTrust<'_, 'a>,
    found: &FoundRecords<'a>,
    query: &Query,
) -> (Verdict, Writes<'a>) {
    let (waiting, earlier, retry) = match status {
        TupleStatus::Ripe(tuple, retry) => (Some(tuple), None, Some(retry)),
        TupleStatus::Early(tuple, _) | TupleStatus::Overdue(tuple, _) => (Some(tuple), None, None),
        TupleStatus::Passed(tuple) => (None, Some(tuple), None),
        TupleStatus::Unknown => (None, None, None),
    };
    let proven = retry == Some(Retry::Proven);
    let used = waiting.or(earlier).and_then(|(key, tuple)| {
        let mut tuple = tuples::passed(tuple, retry, query);
        if proven {
            tuple = Tuple { proven, origin: query.origin.clone(), ..tuple };
        }
        // An imported tuple is left to expire; one of our own takes over.
        let key = if key.kind.is_imported() { found.own_keys.first()? } else { key };
        Some((key, Typed::Tuple(tuple)))
    });
    let is_twin =
        |key: &Key| !key.kind.is_imported() && used.as_ref().is_none_or(|used| used.0 != key);
    // A twin that still waits must not get a better pass than the one that was used.
    let has_brief_pass = earlier.is_some_and(|(_, tuple)| tuple.pass_ends.is_some());
    let twins = tuples::matching(found, query)
        .filter(|(key, twin)| is_twin(key) && (twin.passed || !has_brief_pass));
    let mut others: Vec<_> =
        twins.map(|(key, twin)| (*key, Typed::Tuple(tuples::passed(twin, retry, query)))).collect();
    others.extend(trust.renewed(found, query));
    if !proven {
        others.extend(trust::repeat_pass(found, earlier.map(|(_, tuple)| tuple), trust, query));
    }
    let (decisive, used) = if waiting.is_some() { (used, None) } else { (None, used) };
    others.extend(used);
    let came_back = waiting.map(|(_, tuple)| (tuple.first_attempt, tuple.origin.clone()));
    (
        Verdict { reason, defer: None, came_back, retry, had_domain: !found.domains.is_empty() },
        Writes { decisive, others },
    )
}

/// What else changes once a wait has ended that began at `first`: the trust that it earns, the
/// tuples under the first attempt's keys, and the notes that a client never came back.
pub(crate) fn keys_after_wait(first: &Origin, retry: Option<Retry>, query: &Query) -> Vec<Key> {
    let mut keys = if retry == Some(Retry::Proven) { trust::earners(query) } else { Vec::new() };
    let own = query.tuple_keys(&query.origin);
    keys.extend(query.tuple_keys(first).into_iter().filter(|key| !own.contains(key)));
    let named = [first, &query.origin].into_iter().filter(|origin| !origin.name.is_empty());
    keys.extend(named.map(|origin| Key::of_client(Kind::Silent, origin.machine())));
    keys.dedup();
    keys
}

/// What becomes of the record under one of those keys.
pub(crate) fn after_wait(
    kind: Kind,
    old: Option<Typed>,
    first: &Origin,
    verdict: &Verdict,
    query: &Query,
) -> Option<Typed> {
    match old {
        Some(Typed::Tuple(tuple)) => {
            Some(Typed::Tuple(tuples::passed(&tuple, verdict.retry, query)))
        }
        old => trust::credit(kind, old, first, verdict.had_domain, query),
    }
}
