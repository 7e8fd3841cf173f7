//! Earned trust: what a proven retry earns, and whom it then covers. No I/O happens here.

use crate::lookup::{Found, Seen};
use crate::rules::used;
use crate::{Details, Finding, Key, KeyMode, Kind, Origin, Policy, Record, Time, Visit};

/// Proven retries that a pool needs before all of it is trusted.
const POOL_PROOFS: u32 = 4;
/// Fewer do if the last came from another of its hosts, which a hoster's customers never manage.
const SHARED_QUEUE_PROOFS: u32 = 3;

/// The records that let this visit through without a tuple, in the order they are consulted.
pub(crate) fn covering<'a>(
    seen: &Seen<'a>,
    visit: &Visit,
    details: &Details,
    policy: &Policy,
) -> Vec<(Finding, Found<'a>)> {
    let replies = seen.all(|kind| kind == Kind::Reply).filter(|&(at, _)| {
        let is_exact = !(details.had_token && seen.is_unscoped(at));
        (policy.key == KeyMode::Pair && is_exact) || may_reply(seen, visit, policy)
    });
    let mut found: Vec<_> = replies.map(|reply| (Finding::Reply, reply)).collect();
    if policy.ignore_trust {
        return found;
    }
    let client = seen.client();
    found
        .extend(client.filter(|(_, c)| c.passed && policy.after > 0).map(|c| (Finding::Client, c)));
    let revoked = client.and_then(|(_, client)| client.revoked);
    for (kind, finding) in [(Kind::Domain, Finding::Domain), (Kind::Pool, Finding::Pool)] {
        let trusted = seen.all(|k| k == kind).filter(|(_, r)| r.passed && Some(r.first) > revoked);
        found.extend(trusted.map(|record| (finding, record)));
    }
    found
}

/// Anyone can forge the sender of a reply. Under the stricter keys the client must belong to the
/// sender's domain or have shown that it retries, in which case a delay would not stop it.
fn may_reply(seen: &Seen, visit: &Visit, policy: &Policy) -> bool {
    let origin = &visit.origin;
    let is_trusted = (!origin.pool.is_empty() && origin.pool == visit.domain)
        || seen.client().is_some_and(|(_, client)| client.proven > 0)
        || seen.first(Kind::Pool).is_some_and(|(_, pool)| mostly_retries(pool));
    !origin.spf.is_empty() || (is_trusted && !policy.ignore_trust)
}

/// An ISP's or a hoster's domain has some real servers, but never this share.
fn mostly_retries(pool: &Record) -> bool {
    pool.proven > 0 && u64::from(pool.proven) * 100 >= u64::from(pool.deferred) * 80
}

/// The keys that a proven retry is credited to.
pub(crate) fn earners(visit: &Visit, policy: &Policy) -> Vec<Key> {
    let mut keys = Vec::new();
    // Even if clients are never promoted, the record shows that this one retries.
    if policy.may_earn {
        keys.push(visit.client_key());
    }
    if policy.may_earn && policy.sender_domains && !visit.is_bounce() {
        keys.extend(visit.domain_keys(policy.key).into_iter().take(1));
    }
    keys.extend(counted_pool(visit, policy));
    keys
}

/// The pool whose share of retries this visit bears on.
pub(crate) fn counted_pool(visit: &Visit, policy: &Policy) -> Option<Key> {
    visit.pool_key().filter(|_| policy.may_earn && policy.pools && !visit.is_bounce())
}

/// One of the `earners` after a proven retry of mail that was `first` tried from there.
pub(crate) fn credit(
    kind: Kind,
    old: Option<&Record>,
    first: &Origin,
    visit: &Visit,
    policy: &Policy,
    now: Time,
) -> Record {
    let mut record = match kind {
        Kind::Domain => return Record { proven: 1, ..used(&earned(visit, now), policy, now) },
        Kind::Pool => old.cloned().unwrap_or_else(|| earned(visit, now)),
        _ => return count_client(old, visit, policy, now),
    };
    record.proven = record.proven.saturating_add(1);
    record.deferred = record.deferred.max(record.proven);
    record.origin = visit.origin.clone();
    record.last = now;
    record.expires = Some(now + policy.lifetime);
    let shares_a_queue = first.pool == visit.origin.pool && first.name != visit.origin.name;
    let needed = if shares_a_queue { SHARED_QUEUE_PROOFS } else { POOL_PROOFS };
    if !record.passed && record.proven >= needed && mostly_retries(&record) {
        record.passed = true;
        record.first = now;
    }
    record
}

fn earned(visit: &Visit, now: Time) -> Record {
    Record { origin: visit.origin.clone(), ..Record::new(now, Some(now)) }
}

/// A client's record after one more pass of mail that it proved.
pub(crate) fn count_client(
    old: Option<&Record>,
    visit: &Visit,
    policy: &Policy,
    now: Time,
) -> Record {
    let mut client = old.cloned().unwrap_or_else(|| earned(visit, now));
    if client.proven == 0 || now >= client.last + policy.spacing {
        client.proven = client.proven.saturating_add(1);
        client.last = now;
    } else if client.last.is_ahead_of(now) {
        client.last = now;
    }
    client.passed |= policy.after > 0 && client.proven >= policy.after;
    client.origin = visit.origin.clone();
    client.expires = Some(now + policy.lifetime);
    client
}

/// What becomes of a record that helped a client which then sent spam.
pub(crate) fn withdrawn(
    kind: Kind,
    old: Option<&Record>,
    visit: &Visit,
    policy: &Policy,
    now: Time,
) -> Option<Record> {
    match kind {
        // Trust that the client earned for other domains cannot be looked up, so leave a mark.
        Kind::Client | Kind::FormClient => {
            // For a client that never earned any, the mark is as cheap as a pending tuple.
            let lasting = if old.is_some() { policy.lifetime } else { policy.retry_window };
            Some(Record { revoked: Some(now), expires: Some(now + lasting), ..earned(visit, now) })
        }
        // A pool's bad history and a tuple's wait must not be something a spammer can erase.
        _ => old.filter(|record| !record.passed).cloned(),
    }
}
