//! A tuple's life: unknown, waiting, passed.

use std::time::Duration;

use super::found::{FoundRecords, Keyed};
use super::query::Query;
use super::verdict::Retry;
use crate::records::Tuple;

/// How long a brief pass lasts from its last use: enough for a second judge, and for the rest of a
/// server's queue.
const BRIEF: Duration = Duration::from_secs(30 * 60);
/// Nineteen real servers in twenty are back within half this time after the delay, while a campaign
/// typically repeats itself after three times as long.
pub const PROMPT: Duration = Duration::from_secs(4 * 3600);
/// A nameless client that is later still is asked for one more retry, after a short wait.
const OVERDUE: Duration = Duration::from_secs(6 * 3600);
const SECOND_WAIT: Duration = Duration::from_secs(60);

#[derive(Clone, Copy)]
pub(super) enum TupleStatus<'k, 'a> {
    Unknown,
    /// It waits, for this much longer.
    Early(&'k Keyed<'a, Tuple>, Duration),
    /// It has waited long enough.
    Ripe(&'k Keyed<'a, Tuple>, Retry),
    /// It has waited so long that it must wait this much more.
    Overdue(&'k Keyed<'a, Tuple>, Duration),
    Passed(&'k Keyed<'a, Tuple>),
}

/// The tuples that count for this mail.
pub(super) fn matching<'k, 'a>(
    found: &'k FoundRecords<'a>,
    query: &Query,
) -> impl Iterator<Item = &'k Keyed<'a, Tuple>> {
    found.tuples.iter().filter(|(key, tuple)| {
        let only_folded = key.client.is_empty() && !query.spelling.is_empty();
        let is_owners_only = tuple.pass_ends.is_some() && query.now > tuple.last_use + brief(query);
        !tuple.has_lapsed(query.now)
            && (!(only_folded || is_owners_only) || tuple.origin.shares_a_group_with(&query.origin))
    })
}

fn brief(query: &Query) -> Duration {
    BRIEF.max(query.terms.delay)
}

pub(super) fn status<'k, 'a>(found: &'k FoundRecords<'a>, query: &Query) -> TupleStatus<'k, 'a> {
    if let Some(passed) = matching(found, query).find(|(_, tuple)| tuple.passed) {
        return TupleStatus::Passed(passed);
    }
    // A first attempt in the future would make the sender wait for the clock to catch up.
    let waiting = matching(found, query).filter(|(_, t)| !t.first_attempt.is_ahead_of(query.now));
    let Some(oldest) = waiting.min_by_key(|(_, tuple)| tuple.first_attempt) else {
        return TupleStatus::Unknown;
    };
    let (Query { now, terms, origin, .. }, tuple) = (query, &oldest.1);
    let (due, second_wait) = (tuple.first_attempt + terms.delay, SECOND_WAIT.min(terms.delay));
    let again = (tuple.is_second_wait && !tuple.last_use.is_ahead_of(*now))
        .then_some(tuple.last_use + second_wait);
    let wait = due.max(again.unwrap_or(due)).since(*now);
    let is_later_than = |limit: Duration| terms.strict && *now > due + limit;
    if !wait.is_zero() {
        TupleStatus::Early(oldest, wait)
    } else if is_later_than(OVERDUE)
        && origin.name.is_empty()
        && origin.spf.is_empty()
        && !tuple.is_second_wait
        && !oldest.0.kind.is_imported()
    {
        TupleStatus::Overdue(oldest, second_wait)
    } else if !tuple.origin.shares_a_group_with(origin) {
        TupleStatus::Ripe(oldest, Retry::Elsewhere)
    } else {
        TupleStatus::Ripe(oldest, if is_later_than(PROMPT) { Retry::Late } else { Retry::Proven })
    }
}

pub(super) fn second_wait(tuple: &Tuple, query: &Query) -> Tuple {
    let (last_use, expires) = (query.now, query.now + query.terms.retry_window);
    Tuple { last_use, expires, is_second_wait: true, origin: query.origin.clone(), ..tuple.clone() }
}

pub(super) fn first_attempt(found: &FoundRecords<'_>, query: &Query) -> Tuple {
    Tuple {
        first_attempt: query.now,
        last_use: query.now,
        expires: query.now + query.terms.retry_window,
        is_second_wait: found.tuples.iter().any(|(_, tuple)| tuple.pass_ends.is_some()),
        neighbourhood: query.neighbourhood.clone(),
        origin: query.origin.clone(),
        ..Tuple::default()
    }
}

/// The tuple as it stands after letting mail through, at the end of its wait if `retry` is given.
///
/// A bounce or an unproven retry gets a brief pass. Several messages may share the tuple, so a
/// newer one may use up the wait of one that retries slowly. The record therefore outlasts its
/// pass, and after a second wait its own client keeps passing until that one must have come back.
pub(crate) fn passed(tuple: &Tuple, retry: Option<Retry>, query: &Query) -> Tuple {
    let Query { now, terms, .. } = *query;
    let is_unproven = match retry {
        Some(retry) => retry != Retry::Proven,
        None => tuple.pass_ends.is_some(),
    };
    let is_brief =
        if query.is_bounce() && terms.brief_bounces { true } else { terms.strict && is_unproven };
    let pass_ends = is_brief.then(|| {
        // A wait that was only prolonged has no earlier pass behind it.
        let began_anew = tuple.is_second_wait && tuple.first_attempt == tuple.last_use;
        let lasting = if !tuple.passed && began_anew { terms.retry_window } else { brief(query) };
        (now + lasting).max(tuple.pass_ends.unwrap_or(now))
    });
    let expires = pass_ends.map_or(now + terms.lifetime, |ends| ends + terms.retry_window);
    let was_late = tuple.was_late || retry == Some(Retry::Late);
    Tuple { passed: true, last_use: now, pass_ends, expires, was_late, ..tuple.clone() }
}
