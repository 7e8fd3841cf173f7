//! Release 1's way to ask the store, kept for the programs that use it. It only translates: nothing
//! in Greygate uses it, and nothing is to be added to it.

use std::time::Duration;

use crate::greylist::{KeyMode, Query, Reason, Terms, Verdict};
use crate::{Key, Origin, Result, Row, Store, Time};

/// As `Terms`.
#[derive(Clone, Copy, Debug)]
pub struct Policy {
    pub key: KeyMode,
    pub delay: Duration,
    pub retry_window: Duration,
    pub lifetime: Duration,
    pub after: u32,
    pub spacing: Duration,
    pub count_repeats: bool,
    pub sender_domains: bool,
    pub pools: bool,
    pub replies: bool,
    pub ignore_trust: bool,
    pub may_earn: bool,
}

/// As `Query`.
#[derive(Clone, Debug, Default)]
pub struct Visit {
    pub origin: Origin,
    pub sender: String,
    pub domain: String,
    pub recipient: String,
    pub user: String,
    pub imported: Vec<Key>,
    pub form: bool,
}

/// As `Reason`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Finding {
    New,
    Early,
    Tuple,
    Reply,
    Client,
    Domain,
    Pool,
}

/// As `Verdict`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Outcome {
    pub finding: Finding,
    /// How long until the mail will pass; zero if it does.
    pub wait: Duration,
    pub came_back: Option<(Time, Origin)>,
}

impl Outcome {
    pub fn passes(&self) -> bool {
        !matches!(self.finding, Finding::New | Finding::Early)
    }
}

fn query(visit: &Visit, policy: &Policy, now: Time) -> Query {
    let Visit { origin, sender, domain, recipient, user, imported, form } = visit.clone();
    let terms = Terms {
        key: policy.key,
        delay: policy.delay,
        retry_window: policy.retry_window,
        lifetime: policy.lifetime,
        trust_lifetime: policy.lifetime,
        after: policy.after,
        spacing: policy.spacing,
        count_repeats: policy.count_repeats,
        sender_domains: policy.sender_domains,
        pools: policy.pools,
        replies: policy.replies,
        ignore_trust: policy.ignore_trust,
        may_earn: policy.may_earn,
        ..Terms::default()
    };
    Query {
        now,
        terms,
        origin,
        sender,
        domain,
        recipient,
        user,
        imported,
        form,
        ..Query::default()
    }
}

fn outcome(verdict: Verdict) -> Outcome {
    let finding = match verdict.reason {
        Reason::New => Finding::New,
        Reason::EarlyRetry => Finding::Early,
        Reason::Reply => Finding::Reply,
        Reason::TrustedClient => Finding::Client,
        Reason::TrustedDomain => Finding::Domain,
        Reason::TrustedPool => Finding::Pool,
        _ => Finding::Tuple,
    };
    Outcome { finding, wait: verdict.defer.unwrap_or_default(), came_back: verdict.came_back }
}

impl Store {
    /// As `judge`.
    pub async fn check(&self, visit: &Visit, policy: &Policy, now: Time) -> Result<Outcome> {
        self.judge(&query(visit, policy, now)).await.map(outcome)
    }

    /// As `preview`.
    pub async fn peek(
        &self,
        visit: &Visit,
        policy: &Policy,
        now: Time,
    ) -> Result<(Outcome, Vec<Row>)> {
        let (verdict, rows) = self.preview(&query(visit, policy, now)).await?;
        Ok((outcome(verdict), rows))
    }

    /// As `expect_reply`.
    pub async fn learn_reply(
        &self,
        user: &str,
        correspondent: &str,
        policy: &Policy,
        now: Time,
    ) -> Result<()> {
        let visit = Visit { sender: correspondent.into(), user: user.into(), ..Visit::default() };
        self.expect_reply(&query(&visit, policy, now)).await
    }

    /// As `revoke`.
    pub async fn withdraw(&self, visit: &Visit, policy: &Policy, now: Time) -> Result<Vec<Row>> {
        self.revoke(query(visit, policy, now)).await
    }

    /// Removes the visit's own tuples.
    pub async fn forget_tuple(&self, visit: &Visit, policy: &Policy, now: Time) -> Result<()> {
        let keys = query(visit, policy, now).tuple_keys(&visit.origin);
        self.for_mail(self.update(keys, now, |_, _| None)).await.map(drop)
    }
}
