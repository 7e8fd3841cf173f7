//! DNS look-ups for the rules: concurrent, cached, and under one deadline for each attempt.
//! A failure is only ever "not known", which matches no list and is no SPF pass.

mod list;
mod resolvers;
mod spf;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use tokio::time::timeout_at;

use self::list::Listing;
pub(crate) use self::list::counts_for;
use self::resolvers::Dns;
pub(crate) use self::resolvers::Resolvers;
use crate::base::logging::Throttle;
use crate::config::settings::{RuleSettings, Spf};
use crate::mail::Attempt;

static FAILED: Throttle = Throttle::new();
static FAILURES: AtomicU64 = AtomicU64::new(0);

fn report_failure(what: &str, why: &str) {
    FAILURES.fetch_add(1, Relaxed);
    FAILED.warn(format_args!("DNS look-up failed: {what}: {why}; mail is judged without it"));
}

pub(crate) fn failures() -> u64 {
    FAILURES.load(Relaxed)
}

#[derive(Default)]
pub(crate) struct Lookups<'z> {
    pub spf: Option<Spf>,
    pub listings: Vec<(&'z str, Listing)>,
}

enum DnsAnswer<'z> {
    /// SPF passes, but `spf::confirm` has yet to check that the record does not allow everyone.
    UnconfirmedSpfPass,
    Spf(Spf),
    Listing(&'z str, Listing),
}

/// All the look-ups for one attempt. While `spf` or `listing` waits for one, all make progress.
pub(crate) struct Inquiry<'z, 'a> {
    running: FuturesUnordered<BoxFuture<'a, DnsAnswer<'z>>>,
    dns: Dns<'a>,
    attempt: &'a Attempt<'a>,
    ip: IpAddr,
    /// The SPF result if time runs out.
    spf_so_far: Spf,
    pub lookups: Lookups<'z>,
}

const TOO_LATE: &str = "no answer within dns.timeout";

impl<'z: 'a, 'a> Inquiry<'z, 'a> {
    pub fn new(
        resolvers: &'a Resolvers,
        attempt: &'a Attempt<'a>,
        ip: IpAddr,
        rules: &[&'z RuleSettings],
    ) -> Self {
        let (dns, running) = (resolvers.for_attempt(), FuturesUnordered::new());
        let mut zones = BTreeMap::<&str, Vec<&RuleSettings>>::new();
        for &rule in rules {
            for zone in rule.zones() {
                zones.entry(zone).or_default().push(rule);
            }
        }
        for (zone, rules) in zones {
            let listing = list::ask(dns.clone(), zone, ip, rules);
            running.push(listing.map(move |found| DnsAnswer::Listing(zone, found)).boxed());
        }
        if rules.iter().any(|rule| rule.spf.is_some()) {
            let answer = |result| {
                if result == Spf::Pass {
                    DnsAnswer::UnconfirmedSpfPass
                } else {
                    DnsAnswer::Spf(result)
                }
            };
            running.push(spf::check(dns.clone(), attempt, ip).map(answer).boxed());
        }
        Self { running, dns, attempt, ip, spf_so_far: Spf::Temperror, lookups: Lookups::default() }
    }

    pub async fn spf(&mut self) -> Spf {
        while self.lookups.spf.is_none() {
            let Some(answer) = self.next_answer().await else { break };
            self.record_answer(answer);
        }
        *self.lookups.spf.get_or_insert_with(|| {
            if self.spf_so_far == Spf::Temperror {
                report_failure("SPF", TOO_LATE);
            }
            self.spf_so_far
        })
    }

    pub async fn listing(&mut self, zone: &'z str) -> Listing {
        loop {
            let known = self.lookups.listings.iter().find(|(asked, _)| *asked == zone);
            if let Some((_, listing)) = known {
                return listing.clone();
            }
            let too_late = || DnsAnswer::Listing(zone, Err(TOO_LATE.into()));
            let answer = self.next_answer().await.unwrap_or_else(too_late);
            self.record_answer(answer);
        }
    }

    /// `None` when the deadline has passed or no look-up is left.
    async fn next_answer(&mut self) -> Option<DnsAnswer<'z>> {
        timeout_at(self.dns.deadline, self.running.next()).await.ok().flatten()
    }

    fn record_answer(&mut self, answer: DnsAnswer<'z>) {
        match answer {
            DnsAnswer::UnconfirmedSpfPass => {
                self.spf_so_far = Spf::Pass;
                let confirmed = spf::confirm(self.dns.clone(), self.attempt, self.ip);
                self.running.push(confirmed.map(DnsAnswer::Spf).boxed());
            }
            DnsAnswer::Spf(result) => {
                let result = *self.lookups.spf.get_or_insert(result);
                if result == Spf::Temperror {
                    report_failure("SPF", "the sender's name servers or ours failed");
                }
            }
            DnsAnswer::Listing(zone, listing) => {
                listing.as_ref().err().inspect(|why| report_failure(zone, why));
                self.lookups.listings.push((zone, listing));
            }
        }
    }
}
