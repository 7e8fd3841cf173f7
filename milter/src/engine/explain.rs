//! What would be decided for an attempt, step by step, without changing anything.

use greygate_store::{Kind, Policy, Row, Time};
use serde::{Deserialize, Serialize};

use super::rules::Choice;
use super::spelling::Clarity;
use super::visit::is_trapped;
use super::{Assessment, Attempt, Decision, Engine, Reason, conclude};
use crate::config::{Config, Span, Spf};
use crate::text;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Explanation {
    /// `pass` or `defer`.
    pub action: String,
    pub reason: String,
    /// When a retry will pass, if the action is `defer`.
    pub passes_at: Option<Time>,
    pub dry_run: bool,
    pub steps: Vec<Step>,
    pub records: Vec<Row>,
    pub hints: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Step {
    pub step: String,
    pub detail: String,
}

fn step(step: &str, detail: impl ToString) -> Step {
    Step { step: step.into(), detail: detail.to_string() }
}

impl Engine {
    pub(crate) async fn explain(&self, attempt: &Attempt<'_>) -> Explanation {
        let (config, now) = (self.config(), self.now());
        let mut steps = identity(&config, attempt);
        let mut records = Vec::new();
        let decision = match self.assess(&config, attempt, now).await {
            Assessment::Outbound(reason) => {
                steps.push(step(
                    "exempt",
                    "our own users and greylist.local_networks are never greylisted",
                ));
                Decision::pass(reason, now)
            }
            Assessment::Listed(reason, entry) => {
                steps.push(step("whitelist", entry));
                Decision::pass(reason, now)
            }
            Assessment::ExemptBounce => {
                steps.push(step("exempt", "greylist.bounces is \"never\""));
                Decision::pass(Reason::Bounce, now)
            }
            Assessment::Ruled(choice) if choice.passes() => {
                steps.extend(ruled(&config, attempt, &choice, now));
                conclude(&config, &choice, None, now)
            }
            Assessment::Ruled(choice) => {
                steps.extend(ruled(&config, attempt, &choice, now));
                let (visit, policy) = &self.question(&config, attempt, &choice, now);
                let found = self
                    .store
                    .peek_with(visit, &self.details(&config, attempt.sender), policy, now)
                    .await;
                let outcome = found.map_err(|error| steps.push(step("store", error))).ok().map(
                    |(outcome, rows)| {
                        steps.extend(stored(&rows, policy));
                        records = rows;
                        outcome
                    },
                );
                conclude(&config, &choice, outcome, now)
            }
        };
        let passes_at =
            decision.defer.filter(|_| decision.reason != Reason::StoreError).map(|wait| now + wait);
        if let Some(at) = passes_at {
            let tried = if decision.reason == Reason::New { "if first tried now, " } else { "" };
            steps.push(step(
                "passes",
                format!("{tried}on a retry in {}, at {at}", text::spoken(at.since(now))),
            ));
        }
        Explanation {
            action: if decision.defer.is_some() { "defer" } else { "pass" }.into(),
            reason: decision.reason.phrase().into(),
            passes_at,
            dry_run: config.settings.greylist.dry_run,
            steps,
            records,
            hints: if decision.defer.is_some() {
                self.hints(&config, attempt, now)
            } else {
                Vec::new()
            },
        }
    }

    fn hints(&self, config: &Config, attempt: &Attempt<'_>, now: Time) -> Vec<String> {
        let entries = self.entries.read().clone();
        let lists = [&config.whitelists.clients, &entries.whitelists.clients];
        let domain = attempt.sender.domain();
        let mistaken = lists.into_iter().find_map(|list| list.find_name(domain, now)).map(|entry| {
            format!(
                "the client entry {entry} tests the client's confirmed host name ({}), not the sender's \
                 address; for a sender entry, run: greygate whitelist add sender {domain}",
                attempt.client.name_or_unknown()
            )
        });
        let unnamed = attempt.client.name.is_empty().then(|| {
            "without a confirmed host name (--name), no pool and no client entry by name can match".to_string()
        });
        let doubts = [attempt.sender, attempt.recipient].into_iter().filter_map(|address| {
            let effect = match address.clarity() {
                Clarity::Clear => return None,
                Clarity::Partial => "in full, so it",
                Clarity::Unclear => "at all, so it matches no whitelist and",
            };
            Some(format!("{address} cannot be understood {effect} escapes no greylisting rule"))
        });
        mistaken.into_iter().chain(doubts).chain(unnamed).collect()
    }
}

fn identity(config: &Config, attempt: &Attempt<'_>) -> Vec<Step> {
    let origin = attempt.client.origin(&config.settings.greylist);
    let folded = super::folded(config, attempt.sender);
    let folded = if folded == attempt.sender.as_str() {
        String::new()
    } else {
        format!(", folded to {folded}")
    };
    vec![
        step(
            "client",
            format!(
                "{}[{}], in {}",
                attempt.client.name_or_unknown(),
                origin.address,
                origin.network
            ),
        ),
        step("pool", if origin.pool.is_empty() { "none" } else { &origin.pool }),
        step("sender", format!("{}{folded}", attempt.sender)),
        step("recipient", attempt.recipient),
    ]
}

fn ruled(config: &Config, attempt: &Attempt<'_>, choice: &Choice<'_>, now: Time) -> Vec<Step> {
    let mut steps = vec![step("whitelist", "no entry matches")];
    steps.extend(choice.answers.spf.map(|result| match result {
        Spf::Pass => step("spf", "pass, so the hosts that this domain allows are one pool"),
        result => step("spf", format!("{result:?}").to_lowercase()),
    }));
    steps.extend(choice.answers.listings.iter().map(|(zone, listing)| match listing {
        Ok(answers) if answers.is_empty() => step("dns list", format!("not in {zone}")),
        Ok(answers) => step("dns list", format!("in {zone}, as {answers:?}")),
        Err(why) => step("dns list", format!("{zone} failed: {why}")),
    }));
    if !config.rules.is_empty() {
        steps.push(
            choice.rule.map_or_else(|| step("rule", "none matches"), |rule| step("rule", rule)),
        );
    }
    if is_trapped(config, attempt, now) {
        steps
            .push(step("trap", "the recipient is a spam trap, so the client would lose its trust"));
    }
    steps
}

fn stored(rows: &[Row], policy: &Policy) -> Vec<Step> {
    let mut steps = Vec::new();
    if policy.ignore_trust {
        steps.push(step("trust", "earned trust does not count for this attempt"));
    }
    if !policy.may_earn {
        steps.push(step("trust", "this attempt cannot earn trust"));
    }
    for Row { key, record } in rows {
        let until = record.expires.map(|time| format!(", until {time}")).unwrap_or_default();
        let from =
            if key.client.is_empty() { String::new() } else { format!(" from {}", key.client) };
        let (name, state) = match (key.kind, record.passed) {
            (Kind::Reply, _) => ("reply", "the recipient has written to this sender".into()),
            (Kind::Client, true) => {
                ("trust", format!("client {} is on the auto-whitelist", key.client))
            }
            (Kind::Client, false) => {
                let revoked = record
                    .revoked
                    .map(|at| format!("; its trust was revoked at {at}"))
                    .unwrap_or_default();
                (
                    "trust",
                    format!(
                        "client {} has {} of {} passes{revoked}",
                        key.client, record.proven, policy.after
                    ),
                )
            }
            (Kind::Domain, _) => ("trust", format!("{} is trusted{from}", key.sender)),
            (Kind::Pool, trusted) => {
                let state = if trusted { "is trusted" } else { "is not trusted" };
                (
                    "trust",
                    format!(
                        "pool {} {state}: it retried {} of {}",
                        key.client, record.proven, record.deferred
                    ),
                )
            }
            (_, true) => ("record", format!("passed{from}, last used at {}", record.last)),
            (_, false) => ("record", format!("pending{from}, first seen at {}", record.first)),
        };
        steps.push(step(name, state + &until));
    }
    if !rows.iter().any(|row| row.key.kind.is_tuple()) {
        steps.push(step("record", format!("none; the delay is {}", Span(policy.delay))));
    }
    steps
}
