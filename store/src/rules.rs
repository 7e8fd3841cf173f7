//! The greylisting rules: from the records that were seen to an outcome and the writes it needs.
//! No I/O happens here.

use std::time::Duration;

use crate::lookup::{Found, Seen};
use crate::{Details, Kind, Origin, Policy, Record, Time, Visit, trust};

/// How long a bounce's pass lasts from its last use: enough for a second judge, and for the rest of
/// its server's queue.
const BRIEF: Duration = Duration::from_secs(30 * 60);

/// What the store knows about a visit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Finding {
    New,
    Early,
    /// The tuple passes, now or since earlier.
    Tuple,
    Reply,
    Client,
    Domain,
    Pool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Outcome {
    pub finding: Finding,
    /// How long until the mail will pass; zero if it does.
    pub wait: Duration,
    /// The first attempt, if this is the pass that ends a wait.
    pub came_back: Option<(Time, Origin)>,
}

impl Outcome {
    pub fn passes(&self) -> bool {
        !matches!(self.finding, Finding::New | Finding::Early)
    }
}

pub(crate) struct Plan {
    pub outcome: Outcome,
    /// Records to store, by the position of their key.
    pub writes: Vec<(usize, Record)>,
    /// The outcome stands only if the first write does. Of several daemons that race, one wins.
    pub decisive: bool,
    /// The retry came after the delay, from where the first attempt came.
    pub proven: bool,
}

pub(crate) fn plan(seen: &Seen, visit: &Visit, details: &Details, policy: &Policy) -> Plan {
    let now = seen.now;
    let tuples = || {
        seen.all(Kind::is_tuple).filter(|&(at, tuple)| {
            let by_folding = seen.is_unscoped(at) && !details.spelling.is_empty();
            !tuple.has_lapsed(now)
                && (!by_folding || tuple.origin.shares_a_group_with(&visit.origin))
        })
    };
    let known = tuples().find(|(_, tuple)| tuple.passed);
    // A first sighting in the future would make the sender wait for the clock to catch up.
    let pending = tuples()
        .filter(|(_, tuple)| !tuple.passed && !tuple.first.is_ahead_of(now))
        .min_by_key(|(_, tuple)| tuple.first)
        .filter(|_| known.is_none());
    let wait = pending.map_or(policy.delay, |(_, tuple)| (tuple.first + policy.delay).since(now));
    let ripe = pending.is_some() && wait.is_zero();
    let trust = trust::covering(seen, visit, details, policy);

    let finding = match trust.first().map(|&(finding, _)| finding) {
        _ if ripe => Finding::Tuple,
        Some(finding @ (Finding::Reply | Finding::Client)) => finding,
        _ if known.is_some() => Finding::Tuple,
        Some(finding) => finding,
        None if pending.is_some() => return deferral(Finding::Early, wait, Vec::new()),
        None => return deferral(Finding::New, wait, sightings(seen, visit, details, policy)),
    };

    let proven = ripe && pending.is_some_and(|(_, t)| t.origin.shares_a_group_with(&visit.origin));
    let mut writes = Vec::new();
    if let Some((at, tuple)) = pending.or(known) {
        let mut tuple = passed(tuple, details, policy, now);
        if proven {
            tuple.proven = 1;
            tuple.origin = visit.origin.clone();
        }
        // An imported tuple is left to expire; one of our own takes over.
        writes.push((if seen.is_imported(at) { 0 } else { at }, tuple));
    }
    for (at, twin) in tuples().filter(|&(at, _)| !seen.is_imported(at)) {
        if writes.iter().all(|&(written, _)| written != at) {
            writes.push((at, passed(twin, details, policy, now)));
        }
    }
    writes.extend(trust.iter().map(|&(_, (at, record))| (at, used(record, policy, now))));
    if !proven {
        let passed_by = known.into_iter().chain(trust.iter().map(|&(_, found)| found));
        writes.extend(repeat_pass(seen, passed_by, visit, policy));
    }
    let came_back = pending.map(|(_, tuple)| (tuple.first, tuple.origin.clone()));
    let decisive = came_back.is_some();
    Plan { outcome: Outcome { finding, wait: Duration::ZERO, came_back }, writes, decisive, proven }
}

fn deferral(finding: Finding, wait: Duration, writes: Vec<(usize, Record)>) -> Plan {
    let outcome = Outcome { finding, wait, came_back: None };
    Plan { outcome, decisive: !writes.is_empty(), writes, proven: false }
}

fn sightings(
    seen: &Seen,
    visit: &Visit,
    details: &Details,
    policy: &Policy,
) -> Vec<(usize, Record)> {
    let again = seen.all(Kind::is_tuple).any(|(_, tuple)| tuple.has_lapsed(seen.now));
    let record = || Record {
        deferred: again.into(),
        origin: visit.origin.clone(),
        ..Record::new(seen.now, Some(seen.now + policy.retry_window))
    };
    (0..visit.tuple_keys(details, &visit.origin, policy.key).len())
        .map(|at| (at, record()))
        .collect()
}

/// The tuple as it stands after letting mail through.
///
/// All bounces from a server to a user share one tuple, so a newer one may use up the wait of one
/// that retries slowly. The record therefore outlasts its pass, and the pass after a second wait
/// lasts until that one must have come back.
pub(crate) fn passed(tuple: &Record, details: &Details, policy: &Policy, now: Time) -> Record {
    if !details.brief {
        return Record { revoked: None, ..used(tuple, policy, now) };
    }
    let lasting = if !tuple.passed && tuple.deferred > 0 { policy.retry_window } else { BRIEF };
    let ends = (now + lasting.max(policy.delay)).max(tuple.revoked.unwrap_or(now));
    Record {
        revoked: Some(ends),
        expires: Some(ends + policy.retry_window),
        ..used(tuple, policy, now)
    }
}

/// The record as it stands after letting mail through.
pub(crate) fn used(record: &Record, policy: &Policy, now: Time) -> Record {
    Record { passed: true, last: now, expires: Some(now + policy.lifetime), ..record.clone() }
}

/// More mail of a kind that this very client proved brings it closer to promotion.
fn repeat_pass<'a>(
    seen: &Seen,
    mut passed_by: impl Iterator<Item = Found<'a>>,
    visit: &Visit,
    policy: &Policy,
) -> Option<(usize, Record)> {
    let (at, client) = seen.client().filter(|(_, client)| !client.passed && client.proven > 0)?;
    let is_pool = |at: usize| seen.keys.get(at).is_some_and(|key| key.kind == Kind::Pool);
    let proved = passed_by.any(|(at, record)| {
        !is_pool(at) && record.proven > 0 && record.origin.machine() == visit.origin.machine()
    });
    (proved && policy.count_repeats && policy.may_earn)
        .then(|| (at, trust::count_client(Some(client), visit, policy, seen.now)))
}
