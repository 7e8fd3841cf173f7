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
        let only_folded = query.had_token && key.client.is_empty();
        (query.terms.key == KeyMode::Pair && !only_folded) || may_reply(found, query)
    });
    let replies = replies.collect();
    if query.terms.ignore_trust {
        return MatchingTrust { replies, ..MatchingTrust::default() };
    }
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
    /// Trust lasts from its last use, and its use shows more.
    pub fn renewed(&self, found: &FoundRecords<'a>, query: &Query) -> Vec<Keyed<'a, Typed>> {
        let (last_use, expires) = (query.now, query.now + query.terms.trust_lifetime);
        let mut writes: Vec<_> = self
            .replies
            .iter()
            .map(|(key, old)| {
                (
                    *key,
                    Typed::Reply(Reply {
                        last_use,
                        expires: last_use + query.terms.lifetime,
                        ..old.clone()
                    }),
                )
            })
            .collect();
        if let Some((key, old)) = self.client {
            writes
                .push((key, Typed::Client(Client { last_pass: last_use, expires, ..old.clone() })));
        }
        for (key, old) in &self.domains {
            writes.push((key, Typed::Domain(Domain { last_use, expires, ..old.clone() })));
        }
        if let Some((key, old)) = &found.pool
            && (self.pool.is_some() || (!old.trusted && self.shows_shared_mail(query)))
        {
            let mut pool = Pool { last_use, expires, ..old.clone() };
            if (self.shows_shared_mail(query) && pool.promote(true, last_use))
                || self.pool.is_some()
            {
                writes.push((key, Typed::Pool(pool)));
            }
        }
        // A trusted server's domain is remembered, for when it comes from another of its hosts.
        let is_trusted = self.client.is_some() || self.pool.is_some();
        if is_trusted && found.domains.is_empty() && query.terms.may_earn && !query.is_bounce() {
            let expires = expires.min(last_use + query.terms.lifetime);
            let domain = Domain {
                earned: last_use,
                last_use,
                expires,
                proven: false,
                // It goes when what vouched for it does.
                learnt: self.client.is_none_or(|(_, client)| client.learnt)
                    && self.pool.is_none_or(|(_, pool)| pool.learnt),
                origin: query.origin.clone(),
            };
            writes.extend(found.domain_key.map(|key| (key, Typed::Domain(domain))));
        }
        writes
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

/// After our user has written.
pub(crate) fn replied(old: Option<&Reply>, Query { now, terms, .. }: &Query) -> Typed {
    let first_written = old.map_or(*now, |old| old.first_written);
    Typed::Reply(Reply {
        first_written,
        last_use: *now,
        expires: *now + terms.lifetime,
        learnt: false,
    })
}

/// Anyone can forge the sender of a reply. The client must belong to the sender's domain or have
/// shown that it retries, in which case a delay would not stop it.
fn may_reply(found: &FoundRecords<'_>, query: &Query) -> bool {
    let origin = &query.origin;
    let is_trusted = (!origin.pool.is_empty() && origin.pool == query.domain)
        || found.client().is_some_and(|client| client.passes > 0)
        || found.pool().is_some_and(Pool::mostly_retries);
    !origin.spf.is_empty() || (is_trusted && !query.terms.ignore_trust)
}

/// The keys that a proven retry is credited to.
pub(super) fn earners(query: &Query) -> Vec<Key> {
    // Even if clients are never promoted, the record shows that this one retries.
    let domain = query.domain_keys().next().filter(|_| !query.is_bounce());
    let keys = [Some(query.client_key()), domain, counted_pool(query)];
    keys.into_iter().flatten().filter(|_| query.terms.may_earn).collect()
}

/// The pool whose share of retries this mail bears on.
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

/// One of the `earners` after a proven retry of mail that was `first` tried from there.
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
        (Kind::Pool, _) => Typed::Pool(count_retry(
            Pool { since: now, ..Pool::default() },
            first,
            had_domain,
            query,
        )),
        (_, Some(Typed::Client(client))) => Typed::Client(count_pass(client, query)),
        (Kind::Client | Kind::FormClient, _) => {
            Typed::Client(count_pass(Client { first_seen: now, ..Client::default() }, query))
        }
        _ => return None,
    })
}

fn count_retry(mut pool: Pool, first: &Origin, had_domain: bool, query: &Query) -> Pool {
    let Query { now, origin, terms, .. } = query;
    // It is the host that was deferred whose mail has come back.
    pool.count_retry(if first.pool == origin.pool { first } else { origin }, had_domain, *now);
    pool.promote(are_siblings(first, origin), *now);
    Pool { last_use: *now, expires: *now + terms.trust_lifetime, origin: origin.clone(), ..pool }
}

/// A client's record after one more pass of mail that it proved.
fn count_pass(mut client: Client, Query { now, origin, terms, .. }: &Query) -> Client {
    if client.passes == 0 || *now >= client.last_pass + terms.spacing {
        (client.passes, client.last_pass) = (client.passes.saturating_add(1), *now);
    } else if client.last_pass.is_ahead_of(*now) {
        client.last_pass = *now;
    }
    client.trusted |= terms.after > 0 && client.passes >= terms.after;
    Client { expires: *now + terms.trust_lifetime, origin: origin.clone(), ..client }
}

/// More mail of a kind that this very client proved brings it closer to promotion.
pub(super) fn repeat_pass<'a>(
    found: &FoundRecords<'a>,
    tuple: Option<&Tuple>,
    trust: &MatchingTrust<'_, 'a>,
    query: &Query,
) -> Option<Keyed<'a, Typed>> {
    let (key, client) =
        found.client.as_ref().filter(|(_, client)| !client.trusted && client.passes > 0)?;
    let is_its_own = |origin: &Origin| origin.machine() == query.origin.machine();
    let proved = tuple.is_some_and(|tuple| tuple.proven && is_its_own(&tuple.origin))
        || trust.domains.iter().any(|(_, domain)| domain.proven && is_its_own(&domain.origin));
    (proved && query.terms.count_repeats && query.terms.may_earn)
        .then(|| (*key, Typed::Client(count_pass(client.clone(), query))))
}

/// What becomes of a record that helped a client which then sent spam.
pub(crate) fn revoked(kind: Kind, old: Option<Typed>, query: &Query) -> Option<Typed> {
    let Query { now, terms, .. } = *query;
    match old {
        // Trust that the client earned for other domains cannot be looked up, so leave a mark.
        _ if matches!(kind, Kind::Client | Kind::FormClient) => Some(Typed::Client(Client {
            first_seen: now,
            last_pass: now,
            // For a client that never earned any, the mark is as cheap as a waiting tuple.
            expires: now + if old.is_some() { terms.trust_lifetime } else { terms.retry_window },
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
