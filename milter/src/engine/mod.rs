//! From an attempt to a decision. The order of the checks is in `Engine::assess`.

mod address;
mod client;
mod decision;
mod dns;
pub(crate) mod entries;
pub(crate) mod explain;
mod fold;
mod form;
pub(crate) mod imported;
mod inbound;
pub(crate) mod lists;
mod message;
mod privacy;
pub(crate) mod rules;
pub(crate) mod spelling;
mod tarpit;
mod visit;

use std::panic::AssertUnwindSafe;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use futures_util::FutureExt;
use greygate_store::{Outcome, Row, Store, Time, pace};
use parking_lot::{Mutex, RwLock};

pub use self::address::Address;
pub(crate) use self::client::registrable;
pub use self::client::{Client, parse_ip};
use self::decision::LogLine;
pub(crate) use self::decision::{Attempt, Decision, Reason};
pub(crate) use self::dns::failures as dns_failures;
use self::entries::Entries;
use self::imported::Program;
use self::inbound::Inbound;
use self::lists::Match;
pub use self::message::Message;
pub(crate) use self::privacy::Privacy;
use self::rules::Choice;
use self::tarpit::Tarpit;
pub(crate) use self::visit::folded;
use crate::config::{Bounces, Config, Network, OnError};
use crate::stats::{Counters, silent};

/// Tells the time. Tests and simulations bring their own.
pub type Clock = Box<dyn Fn() -> Time + Send + Sync>;

pub fn wall_clock() -> Clock {
    Box::new(|| SystemTime::now().into())
}

pub struct Engine {
    config: RwLock<Arc<Config>>,
    entries: RwLock<Arc<Entries>>,
    /// Keeps an older reading of the entries from replacing a newer one.
    reading_entries: tokio::sync::Mutex<()>,
    copy_of_entries: Option<PathBuf>,
    store: Store,
    clock: Clock,
    inbound: Mutex<Inbound>,
    pub(crate) tarpit: Tarpit,
    /// Its own, so that comments cannot take the places of mail.
    pub(crate) form_tarpit: Tarpit,
    pub(crate) counters: Counters,
    pub(crate) privacy: Privacy,
}

/// What can be said about an attempt before the store is asked.
enum Assessment<'a> {
    /// Our own user is writing.
    Outbound(Reason),
    Listed(Reason, Match),
    ExemptBounce,
    Ruled(Choice<'a>),
}

impl Engine {
    pub fn new(config: Config, store: Store, clock: Clock) -> Self {
        let (config, entries) = (RwLock::new(Arc::new(config)), RwLock::default());
        Self {
            config,
            entries,
            reading_entries: tokio::sync::Mutex::default(),
            store,
            clock,
            copy_of_entries: None,
            inbound: Mutex::default(),
            tarpit: Tarpit::default(),
            form_tarpit: Tarpit::default(),
            counters: Counters::default(),
            privacy: Privacy::default(),
        }
    }

    pub(crate) fn with_privacy(self, privacy: Privacy) -> Self {
        Self { privacy, ..self }
    }

    /// Keeps the operators' entries in a file too, for starting while a remote store is away.
    pub(crate) fn with_copy_of_entries(self, file: PathBuf) -> Self {
        Self {
            entries: RwLock::new(Arc::new(Entries::from_copy(&file))),
            copy_of_entries: Some(file),
            ..self
        }
    }

    pub fn store(&self) -> &Store {
        &self.store
    }

    pub fn now(&self) -> Time {
        (self.clock)()
    }

    pub(crate) fn config(&self) -> Arc<Config> {
        self.config.read().clone()
    }

    pub(crate) fn set_config(&self, config: Config) {
        // Large lists take a while to free, so that happens after the lock is released.
        let _old = std::mem::replace(&mut *self.config.write(), Arc::new(config));
    }

    pub(crate) async fn entries_are_stale(&self) -> bool {
        self.store
            .entries_version()
            .await
            .is_ok_and(|version| self.entries.read().version != Some(version))
    }

    /// Reads the operators' entries again. This blocks, so it is not for the thread that answers mail.
    pub(crate) async fn read_entries(&self) -> greygate_store::Result<()> {
        let _turn = self.reading_entries.lock().await;
        let entries = Arc::new(Entries::read(&self.store, self.copy_of_entries.as_deref()).await?);
        let _old = std::mem::replace(&mut *self.entries.write(), entries);
        Ok(())
    }

    pub(crate) fn has_imported(&self, program: Program) -> bool {
        self.entries.read().imported(self.now()).any(|imported| imported == program)
    }

    /// Joins records from elsewhere with the store's. This blocks, like `read_entries`.
    pub(crate) async fn import(&self, mut rows: Vec<Row>) -> greygate_store::Result<()> {
        rows.retain_mut(|row| self.privacy.conceal_row(row));
        self.store.merge(rows, self.now()).await?;
        if self.entries_are_stale().await { self.read_entries().await } else { Ok(()) }
    }

    /// Writes what was counted in memory, so that what is read next includes it.
    pub(crate) async fn write_counts(&self) -> greygate_store::Result<()> {
        self.counters.hand_to(&self.store);
        self.store.write_tallies(self.now()).await
    }

    /// Decides, records, counts and logs.
    pub(crate) async fn decide(&self, attempt: &Attempt<'_>) -> Decision {
        pace::note_mail();
        let (config, began) = (self.config(), Instant::now());
        // If the session died of a bug of ours, the MTA would defer the mail for as long as it lasts.
        let judged = AssertUnwindSafe(self.judge(&config, attempt)).catch_unwind().await;
        let mut decision = judged
            .unwrap_or_else(|_| Decision::pass(Reason::InternalError, SystemTime::now().into()));
        decision.dry_run = config.settings.greylist.dry_run;
        let is_ours = matches!(decision.reason, Reason::Local | Reason::Authenticated);
        if decision.enforced().is_none() && !is_ours && !attempt.form {
            self.inbound.lock().note(attempt, decision.at);
        }
        self.counters.count(attempt, &decision, began.elapsed(), !self.privacy.is_on());
        if decision.reason == Reason::New && !decision.dry_run && !self.privacy.is_on() {
            silent::note(self, &config, attempt, decision.at);
        }
        log::info!("{}", LogLine(attempt, &decision));
        decision
    }

    async fn judge(&self, config: &Config, attempt: &Attempt<'_>) -> Decision {
        let now = self.now();
        if attempt.form {
            return Box::pin(self.judge_form(config, attempt, now)).await;
        }
        let assessment = self.assess(config, attempt, now).await;
        if !matches!(assessment, Assessment::Outbound(_)) && visit::is_trapped(config, attempt, now)
        {
            Box::pin(self.spring_trap(config, attempt, now)).await;
        }
        match assessment {
            Assessment::Outbound(reason) => {
                Box::pin(self.learn(config, attempt, now)).await;
                Decision::pass(reason, now)
            }
            Assessment::Listed(reason, _) => Decision::pass(reason, now),
            Assessment::ExemptBounce => Decision::pass(Reason::Bounce, now),
            Assessment::Ruled(choice) if choice.passes() => conclude(config, &choice, None, now),
            Assessment::Ruled(choice) => {
                let (visit, policy) = self.question(config, attempt, &choice, now);
                let details = self.details(config, attempt.sender);
                let outcome = self.store.check_with(&visit, &details, &policy, now).await;
                conclude(config, &choice, outcome.ok(), now)
            }
        }
    }

    async fn assess<'a>(
        &self,
        config: &'a Config,
        attempt: &Attempt<'_>,
        now: Time,
    ) -> Assessment<'a> {
        let settings = &config.settings.greylist;
        if attempt.authenticated {
            return Assessment::Outbound(Reason::Authenticated);
        }
        let Some(ip) =
            attempt.client.ip.filter(|&ip| !Network::any_contains(&settings.local_networks, ip))
        else {
            return Assessment::Outbound(Reason::Local);
        };
        if let Some((reason, entry)) = self.listed(config, attempt, now) {
            return Assessment::Listed(reason, entry);
        }
        if attempt.sender.is_null() && settings.bounces == Bounces::Never {
            return Assessment::ExemptBounce;
        }
        Assessment::Ruled(config.rules.choose(attempt, ip, now).await)
    }

    pub(crate) fn listed(
        &self,
        config: &Config,
        attempt: &Attempt<'_>,
        now: Time,
    ) -> Option<(Reason, Match)> {
        config
            .whitelists
            .find(attempt, now)
            .or_else(|| self.entries.read().whitelists.find(attempt, now))
    }

    pub(crate) fn listed_client(
        &self,
        config: &Config,
        client: &Client,
        now: Time,
    ) -> Option<Match> {
        config
            .whitelists
            .clients
            .find_client(client, now)
            .or_else(|| self.entries.read().whitelists.clients.find_client(client, now))
    }

    /// Whoever writes to a spam trap starts again as a stranger.
    async fn spring_trap(&self, config: &Config, attempt: &Attempt<'_>, now: Time) {
        let (visit, policy) = self.question(config, attempt, &Choice::default(), now);
        let details = self.details(config, attempt.sender);
        let withdrawn =
            self.store.withdraw_with(&visit, &details, &policy, now).await.unwrap_or_default();
        if let Some(ip) =
            attempt.client.ip.filter(|_| withdrawn.iter().any(|row| row.key.kind.is_trust()))
        {
            log::info!(
                "spam trap: revoked the trust in {}[{ip}], which wrote to {}",
                attempt.client.name_or_unknown(),
                attempt.recipient
            );
        }
    }

    /// Remembers whom our user wrote to. Mail to oneself would only vouch for its forgers.
    async fn learn(&self, config: &Config, attempt: &Attempt<'_>, now: Time) {
        let Attempt { sender, recipient, .. } = *attempt;
        let (user, correspondent) =
            [sender, recipient].map(|address| self.privacy.stored(folded(config, address))).into();
        let is_ours = attempt.authenticated || !self.inbound.lock().has(attempt);
        if config.settings.greylist.learn_outbound
            && is_ours
            && !sender.is_null()
            && user != correspondent
        {
            // The store reports its own faults, and our user's mail passes regardless.
            let (details, policy) = (self.details(config, recipient), visit::policy(config));
            let _ =
                self.store.learn_reply_with(&user, &correspondent, &details, &policy, now).await;
        }
    }
}

/// The decision that follows from the rule and the store's answer, or its failure to give one.
fn conclude(config: &Config, choice: &Choice<'_>, outcome: Option<Outcome>, now: Time) -> Decision {
    let decision = match outcome {
        _ if choice.passes() => Decision::pass(Reason::Rule, now),
        Some(outcome) => Decision {
            defer: (!outcome.passes()).then_some(outcome.wait),
            waiting_since: outcome.came_back.map(|(first, _)| first),
            tarpit: choice
                .rule
                .and_then(|rule| rule.settings.tarpit)
                .unwrap_or(config.settings.greylist.tarpit)
                .0,
            ..Decision::pass(outcome.finding.into(), now)
        },
        None => Decision {
            defer: (config.settings.store.on_error == OnError::Defer)
                .then_some(Duration::from_secs(60)),
            ..Decision::pass(Reason::StoreError, now)
        },
    };
    Decision { rule: choice.rule.map(|rule| rule.label.clone()), ..decision }
}
