//! A tuple's life: unknown, waiting, passed.

use std::time::Duration;

use super::known::{Filed, Known};
use super::query::Query;
use crate::records::Tuple;

/// How long a bounce's pass lasts from its last use: enough for a second judge, and for the rest of
/// its server's queue.
const BRIEF: Duration = Duration::from_secs(30 * 60);

#[derive(Clone, Copy)]
pub(super) enum Standing<'k, 'a> {
    Unknown,
    /// It waits, for this much longer.
    Early(&'k Filed<'a, Tuple>, Duration),
    /// It has waited long enough.
    Ripe(&'k Filed<'a, Tuple>),
    Passed(&'k Filed<'a, Tuple>),
}

/// The tuples that count for this mail.
pub(super) fn matching<'k, 'a>(
    known: &'k Known<'a>,
    query: &Query,
) -> impl Iterator<Item = &'k Filed<'a, Tuple>> {
    known.tuples.iter().filter(|(key, tuple)| {
        let only_folded = key.client.is_empty() && !query.spelling.is_empty();
        !tuple.has_lapsed(query.now)
            && (!only_folded || tuple.origin.shares_a_group_with(&query.origin))
    })
}

pub(super) fn standing<'k, 'a>(known: &'k Known<'a>, query: &Query) -> Standing<'k, 'a> {
    if let Some(passed) = matching(known, query).find(|(_, tuple)| tuple.passed) {
        return Standing::Passed(passed);
    }
    // A first attempt in the future would make the sender wait for the clock to catch up.
    let waiting = matching(known, query).filter(|(_, t)| !t.first_attempt.is_ahead_of(query.now));
    let Some(oldest) = waiting.min_by_key(|(_, tuple)| tuple.first_attempt) else {
        return Standing::Unknown;
    };
    match (oldest.1.first_attempt + query.terms.delay).since(query.now) {
        Duration::ZERO => Standing::Ripe(oldest),
        wait => Standing::Early(oldest, wait),
    }
}

pub(super) fn first_attempt(known: &Known<'_>, query: &Query) -> Tuple {
    Tuple {
        first_attempt: query.now,
        last_use: query.now,
        expires: query.now + query.terms.retry_window,
        is_second_wait: known.tuples.iter().any(|(_, tuple)| tuple.has_lapsed(query.now)),
        origin: query.origin.clone(),
        ..Tuple::default()
    }
}

/// The tuple as it stands after letting mail through.
///
/// All bounces from a server to a user share one tuple, so a newer one may use up the wait of one
/// that retries slowly. The record therefore outlasts its pass, and the pass after a second wait
/// lasts until that one must have come back.
pub(crate) fn passed(tuple: &Tuple, query: &Query) -> Tuple {
    let Query { now, terms, .. } = *query;
    let pass_ends = (query.is_bounce() && terms.brief_bounces).then(|| {
        let lasting =
            if !tuple.passed && tuple.is_second_wait { terms.retry_window } else { BRIEF };
        (now + lasting.max(terms.delay)).max(tuple.pass_ends.unwrap_or(now))
    });
    let expires = pass_ends.map_or(now + terms.lifetime, |ends| ends + terms.retry_window);
    Tuple { passed: true, last_use: now, pass_ends, expires, ..tuple.clone() }
}
