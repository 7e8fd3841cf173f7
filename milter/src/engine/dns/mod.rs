//! DNS look-ups for the rules: concurrent, cached, and under one deadline for each attempt.
//! A failure is only ever "not known", which matches no list and is no SPF pass.

mod list;
mod spf;

use std::net::{IpAddr, Ipv4Addr};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Context, Result};
use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use hickory_resolver::TokioResolver;
use hickory_resolver::config::{NameServerConfig, ResolveHosts, ResolverConfig};
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::proto::rr::{Name, RData, RecordType};
use tokio::sync::Semaphore;
use tokio::time::{Instant, timeout_at};

use super::Attempt;
use crate::config::{DnsSettings, Spf};
use crate::logging::Throttle;

/// Each query has a socket, and a silent server must not use them all up.
const MAX_QUERIES: usize = 1024;
const CACHED_ANSWERS: u64 = 16_384;

static FAILED: Throttle = Throttle::new();
static FAILURES: AtomicU64 = AtomicU64::new(0);

fn report_failure(what: &str, why: &str) {
    FAILURES.fetch_add(1, Relaxed);
    FAILED.warn(format_args!("DNS look-up failed: {what}: {why}; mail is judged without it"));
}

pub(crate) fn failures() -> u64 {
    FAILURES.load(Relaxed)
}

pub(super) struct Dns {
    resolver: TokioResolver,
    queries: Semaphore,
    timeout: Duration,
}

impl Dns {
    pub fn new(settings: &DnsSettings) -> Result<Self> {
        let servers = settings.servers.iter().map(|server| {
            let mut config = NameServerConfig::udp_and_tcp(server.0.ip());
            config.connections.iter_mut().for_each(|connection| connection.port = server.0.port());
            config
        });
        let mut builder = if settings.servers.is_empty() {
            TokioResolver::builder_tokio()
                .context("cannot read the system's name servers; set dns.servers")?
        } else {
            let config = ResolverConfig::from_name_servers(servers.collect());
            TokioResolver::builder_with_config(config, TokioRuntimeProvider::default())
        };
        let options = builder.options_mut();
        options.timeout = settings.timeout.0;
        options.cache_size = CACHED_ANSWERS;
        options.max_active_requests = MAX_QUERIES;
        options.use_hosts_file = ResolveHosts::Never;
        // The recipients of one message, at least, share their answers.
        options.positive_min_ttl = Some(Duration::from_secs(10));
        options.negative_min_ttl = Some(Duration::from_secs(10));
        Ok(Self {
            resolver: builder.build()?,
            queries: Semaphore::new(MAX_QUERIES),
            timeout: settings.timeout.0,
        })
    }

    /// No records is an empty answer, not an error.
    async fn query(&self, name: &str, kind: RecordType) -> Result<Vec<RData>, String> {
        let Ok(mut name) = Name::from_ascii(name) else { return Ok(Vec::new()) };
        // No search domain is appended then.
        name.set_fqdn(true);
        let _turn = self.queries.acquire().await;
        match self.resolver.lookup(name, kind).await {
            Ok(found) => Ok(found.answers().iter().map(|record| record.data.clone()).collect()),
            Err(error) if error.is_no_records_found() => Ok(Vec::new()),
            Err(error) => Err(error.to_string()),
        }
    }

    async fn addresses(&self, name: &str) -> Result<Vec<Ipv4Addr>, String> {
        let records = self.query(name, RecordType::A).await?.into_iter();
        Ok(records
            .filter_map(|data| if let RData::A(address) = data { Some(address.0) } else { None })
            .collect())
    }
}

/// What a DNS list says of a client: no addresses if it is not listed, or why that is not known.
pub(super) type Listing = Result<Vec<Ipv4Addr>, String>;

#[derive(Default)]
pub(crate) struct Answers<'z> {
    pub spf: Option<Spf>,
    pub listings: Vec<(&'z str, Listing)>,
}

enum Answer<'z> {
    Spf(Spf),
    Listing(&'z str, Listing),
}

/// All the look-ups for one attempt. They run together whenever any of them is waited for.
pub(super) struct Inquiry<'z, 'a> {
    running: FuturesUnordered<BoxFuture<'a, Answer<'z>>>,
    deadline: Instant,
    pub answers: Answers<'z>,
}

const TOO_LATE: &str = "no answer within dns.timeout";

impl<'z: 'a, 'a> Inquiry<'z, 'a> {
    pub fn new(
        dns: &'a Dns,
        attempt: &'a Attempt<'a>,
        ip: IpAddr,
        zones: impl Iterator<Item = &'z str>,
        with_spf: bool,
    ) -> Self {
        let zones: std::collections::BTreeSet<&str> = zones.collect();
        let lists = zones
            .into_iter()
            .map(|zone| list::ask(dns, zone, ip).map(|found| Answer::Listing(zone, found)).boxed());
        let spf = with_spf.then(|| spf::check(dns, attempt, ip).map(Answer::Spf).boxed());
        Self {
            running: lists.chain(spf).collect(),
            deadline: Instant::now() + dns.timeout,
            answers: Answers::default(),
        }
    }

    pub async fn spf(&mut self) -> Spf {
        while self.answers.spf.is_none() && self.hear_one().await {}
        *self.answers.spf.get_or_insert_with(|| {
            report_failure("SPF", TOO_LATE);
            Spf::Temperror
        })
    }

    pub async fn listing(&mut self, zone: &'z str) -> Listing {
        loop {
            if let Some((_, listing)) =
                self.answers.listings.iter().find(|(asked, _)| *asked == zone)
            {
                return listing.clone();
            }
            if !self.hear_one().await {
                self.note(Answer::Listing(zone, Err(TOO_LATE.into())));
            }
        }
    }

    /// False when no more will come.
    async fn hear_one(&mut self) -> bool {
        let answer = timeout_at(self.deadline, self.running.next()).await.ok().flatten();
        answer.map(|answer| self.note(answer)).is_some()
    }

    fn note(&mut self, answer: Answer<'z>) {
        match answer {
            Answer::Spf(result) => {
                if *self.answers.spf.get_or_insert(result) == Spf::Temperror {
                    report_failure("SPF", "the sender's name servers or ours failed");
                }
            }
            Answer::Listing(zone, listing) => {
                listing.as_ref().err().inspect(|why| report_failure(zone, why));
                self.answers.listings.push((zone, listing));
            }
        }
    }
}
