//! Puts an attempt and the settings in the store's terms.

use greygate_store::{Policy, Time, Visit};

use super::{Address, Attempt, Engine, registrable};
use crate::config::Config;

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

impl Engine {
    /// What to ask the store about an attempt.
    pub(crate) fn question(
        &self,
        config: &Config,
        attempt: &Attempt<'_>,
        now: Time,
    ) -> (Visit, Policy) {
        let mut policy = policy(config);
        if config.barred.find_client(attempt.client, now).is_some() {
            (policy.may_earn, policy.ignore_trust) = (false, true);
        } else if config.barred.find_name(attempt.sender.domain(), now).is_some() {
            (policy.may_earn, policy.sender_domains) = (false, false);
        }
        let visit = Visit {
            origin: attempt.client.origin(&config.settings.greylist),
            sender: self.sender_key(config, attempt.sender),
            domain: registrable(attempt.sender.domain()).into(),
            recipient: attempt.recipient.as_str().into(),
            user: self.sender_key(config, attempt.recipient),
            imported: Vec::new(),
            form: false,
        };
        (visit, policy)
    }

    /// An address as it is stored when it is the sender.
    pub(crate) fn sender_key(&self, _config: &Config, address: &Address) -> String {
        address.as_str().into()
    }
}
