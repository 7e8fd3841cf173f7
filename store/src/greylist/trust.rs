//! Earned trust: what a proven retry earns, and whom it then covers.

use super::found::{FoundRecords, Keyed};
use super::pools::host;
use super::query::{KeyMode, Query};
use crate::records::{Client, Domain, Host, HostState, Pool, Reply, Tuple, Typed};
use crate::{Key, Kind, Origin};

/// The records that let this mail through without a tuple.
#[derive(Default)]
pub(super) struct MatchingTrust<'k, 'a> {
    pub replies: Vec<&'k Keyed<'a, Reply>>,
    pub client: Option<&'k Keyed<'a, Client>>,
    pub domains: Vec<&'k Keyed<'a, Domain>>,
    pub pool: Option<&'k Keyed<'a, Pool>>,
}

pub(super) fn matching<'k, 'a>(
    found: &'k FoundRecords<'a>,
    query: &Query,
) -> MatchingTrust<'k, 'a> {
    let replies = found.replies.iter().filter(|(key, _)| {
        let matches_by_folding = query.had_token && key.client.is_empty();
        (query.terms.key == KeyMode::Pair && !matches_by_folding) || may_reply(found, query)
    });
    let replies = replies.collect();
    if query.terms.ignore_trust {
        return MatchingTrust { replies, ..MatchingTrust::default() };
    }
    // After a client has sent spam, only trust that was earned since then covers it.
    let revoked = found.client().and_then(|client| client.revoked);
    let is_near = |host: &Host| {
        let is_neighbour = query.terms.key != KeyMode::Host && host.network == query.origin.network;
        (is_neighbour || host.machine == query.origin.machine()) && Some(host.since) > revoked
    };
    let covers = |pool: &Pool| {
        (pool.trusted && Some(pool.since) > revoked) || pool.vouches(is_near, query.now)
    };
    MatchingTrust {
        replies,
        client: found.client.as_ref().filter(|(_, client)| client.trusted && query.terms.after > 0),
        domains: found.domains.iter().filter(|(_, domain)| Some(domain.earned) > revoked).collect(),
        pool: found.pool.as_ref().filter(|(_, pool)| covers(pool)),
    }
}

impl<'a> MatchingTrust<'_, 'a> {
    /// The writes for mail that passes. Trust expires a fixed time after its last use, so all that
    /// matched is renewed. The mail may also promote its pool, or teach us its domain.
    pub fn renewed(&self, found: &FoundRecords<'a>, query: &Query) -> Vec<Keyed<'a, Typed>> {
        let (last_use, expires) = (query.now, query.now + query.terms.trust_lifetime);
        let mut writes = Vec::new();
        for (key, old) in &self.replies {
            let expires = last_use + query.terms.lifetime;
            writes.push((*key, Typed::Reply(Reply { last_use, expires, ..old.clone() })));
        }
        if let Some((key, old)) = self.client {
            let client = Client { last_pass: last_use, expires, ..old.clone() };
            writes.push((key, Typed::Client(client)));
        }
        for (key, old) in &self.domains {
            writes.push((key, Typed::Domain(Domain { last_use, expires, ..old.clone() })));
        }
        if let Some((key, old)) = &found.pool {
            let is_promoted = old.is_due_for_trust(true) && self.shows_shared_mail(query);
            if is_promoted || self.pool.is_some() {
                let pool = Pool { last_use, expires, ..old.clone() };
                writes.push((key, Typed::Pool(pool.promoted_if(is_promoted, last_use))));
            }
        }
        writes.extend(self.inherited_domain(found, query));
        writes
    }

    /// A trusted server's mail makes its sender's domain trusted too, for when that domain's mail
    /// next comes from another host of the same pool or network.
    fn inherited_domain(
        &self,
        found: &FoundRecords<'a>,
        query: &Query,
    ) -> Option<Keyed<'a, Typed>> {
        let Query { now, terms, .. } = *query;
        let is_trusted = self.client.is_some() || self.pool.is_some();
        if !is_trusted || !found.domains.is_empty() || !terms.may_earn || query.is_bounce() {
            return None;
        }
        let domain = Domain {
            earned: now,
            last_use: now,
            expires: now + terms.trust_lifetime.min(terms.lifetime),
            proven: false,
            // If only learnt trust vouched for the domain, `learn --withdraw` must remove it too.
            learnt: self.client.is_none_or(|(_, client)| client.learnt)
                && self.pool.is_none_or(|(_, pool)| pool.learnt),
            origin: query.origin.clone(),
        };
        Some((found.domain_key?, Typed::Domain(domain)))
    }

    /// Counts a pass for a client that is not yet trusted, if the mail passes by a `tuple` or a
    /// domain that this same client once proved with a retry.
    pub fn repeat_pass(
        &self,
        found: &FoundRecords<'a>,
        tuple: Option<&Tuple>,
        query: &Query,
    ) -> Option<Keyed<'a, Typed>> {
        let (key, client) =
            found.client.as_ref().filter(|(_, client)| !client.trusted && client.passes > 0)?;
        let is_its_own = |origin: &Origin| origin.machine() == query.origin.machine();
        let proved = tuple.is_some_and(|tuple| tuple.proven && is_its_own(&tuple.origin))
            || self.domains.iter().any(|(_, domain)| domain.proven && is_its_own(&domain.origin));
        (proved && query.terms.count_repeats && query.terms.may_earn)
            .then(|| (*key, Typed::Client(count_pass(client.clone(), query))))
    }

    /// Whether another host of this pool proved the sender's domain.
    fn shows_shared_mail(&self, query: &Query) -> bool {
        self.domains
            .iter()
            .any(|(_, domain)| domain.proven && are_siblings(&domain.origin, &query.origin))
    }
}

fn are_siblings(one: &Origin, other: &Origin) -> bool {
    one.pool == other.pool && one.name != other.name
}

/// The record that lets a correspondent reply, after our user has written to them.
pub(crate) fn replied(old: Option<&Reply>, Query { now, terms, .. }: &Query) -> Typed {
    let first_written = old.map_or(*now, |old| old.first_written);
    Typed::Reply(Reply {
        first_written,
        last_use: *now,
        expires: *now + terms.lifetime,
        learnt: false,
    })
}

/// Anyone can forge the sender of a reply. So the client must belong to the sender's domain, or be
/// known to retry, in which case a delay would not stop it anyway.
fn may_reply(found: &FoundRecords<'_>, query: &Query) -> bool {
    let origin = &query.origin;
    let is_trusted = (!origin.pool.is_empty() && origin.pool == query.domain)
        || found.client().is_some_and(|client| client.passes > 0)
        || found.pool().is_some_and(Pool::mostly_retries);
    !origin.spf.is_empty() || (is_trusted && !query.terms.ignore_trust)
}

/// The keys that a proven retry is credited to.
pub(super) fn earners(query: &Query) -> Vec<Key> {
    let domain = query.domain_keys().next().filter(|_| !query.is_bounce());
    // The client counts even with `after = 0`, since `may_reply` asks whether it retries.
    let keys = [Some(query.client_key()), domain, counted_pool(query)];
    keys.into_iter().flatten().filter(|_| query.terms.may_earn).collect()
}

/// The pool in whose share of hosts that retry this mail is counted, if any.
fn counted_pool(query: &Query) -> Option<Key> {
    query.pool_key().filter(|_| query.terms.may_earn && !query.is_bounce())
}

/// What a first attempt adds to its pool's record.
pub(crate) fn deferral(query: &Query) -> Option<(Key, Pool)> {
    let (key, since) = (counted_pool(query)?, query.now);
    let hosts = vec![host(&query.origin, HostState::Deferred, since)];
    let expires = since + query.terms.retry_window;
    Some((key, Pool { since, last_use: since, expires, tested: 1, hosts, ..Pool::default() }))
}

/// The record under one of `earners`, after a proven retry. `first` made the first attempt.
pub(super) fn credit(
    kind: Kind,
    old: Option<Typed>,
    first: &Origin,
    had_domain: bool,
    query: &Query,
) -> Option<Typed> {
    let (now, expires, origin) =
        (query.now, query.now + query.terms.trust_lifetime, query.origin.clone());
    Some(match (kind, old) {
        (Kind::Domain, _) => Typed::Domain(Domain {
            earned: now,
            last_use: now,
            expires,
            proven: true,
            learnt: false,
            origin,
        }),
        (_, Some(Typed::Pool(pool))) => Typed::Pool(count_retry(pool, first, had_domain, query)),
        (Kind::Pool, _) => {
            let pool = Pool { since: now, ..Pool::default() };
            Typed::Pool(count_retry(pool, first, had_domain, query))
        }
        (_, Some(Typed::Client(client))) => Typed::Client(count_pass(client, query)),
        (Kind::Client | Kind::FormClient, _) => {
            Typed::Client(count_pass(Client { first_seen: now, ..Client::default() }, query))
        }
        _ => return None,
    })
}

fn count_retry(mut pool: Pool, first: &Origin, had_domain: bool, query: &Query) -> Pool {
    let Query { now, origin, terms, .. } = query;
    // The credit goes to the host that was deferred, even if a sibling made the retry.
    pool.count_retry(if first.pool == origin.pool { first } else { origin }, had_domain, *now);
    let is_promoted = pool.is_due_for_trust(are_siblings(first, origin));
    let pool = pool.promoted_if(is_promoted, *now);
    Pool { last_use: *now, expires: *now + terms.trust_lifetime, origin: origin.clone(), ..pool }
}

/// A client's record after one more pass. Passes count only `spacing` apart, so that a burst of
/// mail cannot earn trust.
fn count_pass(mut client: Client, Query { now, origin, terms, .. }: &Query) -> Client {
    if client.passes == 0 || *now >= client.last_pass + terms.spacing {
        (client.passes, client.last_pass) = (client.passes.saturating_add(1), *now);
    } else if client.last_pass.is_ahead_of(*now) {
        client.last_pass = *now;
    }
    client.trusted |= terms.after > 0 && client.passes >= terms.after;
    Client { expires: *now + terms.trust_lifetime, origin: origin.clone(), ..client }
}

/// What becomes of a record that would let in a client that has sent spam. `None` deletes it.
pub(crate) fn revoked(kind: Kind, old: Option<Typed>, query: &Query) -> Option<Typed> {
    let Query { now, terms, .. } = *query;
    // A named client may be spared as a regular server. A nameless one that has earned nothing
    // waits anyway, so its record need not last long.
    let has_something_to_lose = old.is_some() || !query.origin.name.is_empty();
    match old {
        // The other domains that it proved cannot be looked up, so `matching` checks this time.
        _ if matches!(kind, Kind::Client | Kind::FormClient) => Some(Typed::Client(Client {
            first_seen: now,
            last_pass: now,
            expires: now
                + if has_something_to_lose { terms.trust_lifetime } else { terms.retry_window },
            revoked: Some(now),
            origin: query.origin.clone(),
            ..Client::default()
        })),
        Some(Typed::Pool(mut pool)) => {
            pool.count_report(&query.origin, now);
            Some(Typed::Pool(pool))
        }
        // A wait must not be something that a spammer can erase.
        Some(Typed::Tuple(Tuple { passed: false, .. })) => old,
        _ => None,
    }
}
