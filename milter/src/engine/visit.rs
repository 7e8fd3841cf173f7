//! Puts an attempt and the settings in the store's terms.

use greygate_store::{Details, Policy, Time, Visit};

use super::fold::fold;
use super::imported::Program;
use super::rules::Choice;
use super::spelling::Clarity;
use super::{Address, Attempt, Engine, registrable};
use crate::config::{Bounces, Config, Folding, Spf};

pub(crate) fn policy(config: &Config) -> Policy {
    let (greylist, trust) = (&config.settings.greylist, &config.settings.auto_whitelist);
    Policy {
        key: greylist.key,
        delay: greylist.delay.0,
        retry_window: greylist.retry_window.0,
        lifetime: greylist.lifetime.0,
        after: trust.after,
        spacing: trust.spacing.0,
        count_repeats: trust.count_repeats,
        sender_domains: trust.sender_domains,
        pools: trust.pools,
        replies: greylist.learn_outbound,
        ignore_trust: false,
        may_earn: true,
    }
}

pub(super) fn is_trapped(config: &Config, attempt: &Attempt<'_>, now: Time) -> bool {
    config.spam_traps.find_address(attempt.recipient.as_str(), now).is_some()
}

impl Engine {
    /// What to ask the store about an attempt.
    pub(crate) fn question(
        &self,
        config: &Config,
        attempt: &Attempt<'_>,
        choice: &Choice<'_>,
        now: Time,
    ) -> (Visit, Policy) {
        let mut policy = policy(config);
        if let Some(rule) = choice.rule {
            policy.delay = rule.settings.delay.map_or(policy.delay, |delay| delay.0);
            policy.ignore_trust = rule.settings.ignore_trust;
        }
        if config.barred.find_client(attempt.client, now).is_some()
            || is_trapped(config, attempt, now)
        {
            (policy.may_earn, policy.ignore_trust) = (false, true);
        } else if config.barred.find_name(attempt.sender.domain(), now).is_some() {
            (policy.may_earn, policy.sender_domains) = (false, false);
        }
        let domain = registrable(attempt.sender.domain());
        let mut origin = attempt.client.origin(&config.settings.greylist);
        if choice.answers.spf == Some(Spf::Pass) && !domain.is_empty() {
            origin.spf = format!("spf:{domain}");
        }
        let tuple_key = |program: Program| {
            program.tuple_key(&origin.network, &program.fold(attempt.sender), attempt.recipient)
        };
        let imported = self.entries.read().imported(now).map(tuple_key).collect();
        let mut visit = Visit {
            origin,
            sender: folded(config, attempt.sender),
            domain: domain.into(),
            recipient: attempt.recipient.as_str().into(),
            // Folding could make any user of it.
            user: if attempt.recipient.clarity() == Clarity::Unclear {
                attempt.recipient.as_str().into()
            } else {
                folded(config, attempt.recipient)
            },
            imported,
            form: false,
        };
        self.privacy.conceal_visit(&mut visit);
        (visit, policy)
    }

    pub(crate) fn details(&self, config: &Config, sender: &Address) -> Details {
        let (folded, mut details) = (folded(config, sender), Details::default());
        details.had_token = folded.contains('#');
        // A sender may also be given as folding would have written it.
        if folded != sender.as_str() || details.had_token || folded.starts_with("srs=") {
            details.spelling = self.privacy.stored(format!("from:{sender}"));
        }
        details.brief = sender.is_null() && config.settings.greylist.bounces == Bounces::Data;
        details
    }
}

/// What counts of an address when it is the sender.
pub(crate) fn folded(config: &Config, address: &Address) -> String {
    match config.settings.greylist.fold_senders {
        Folding::Tokens => fold(address.as_str()).into(),
        Folding::Postgrey => Program::Postgrey.fold(address),
        Folding::None => address.as_str().into(),
    }
}
