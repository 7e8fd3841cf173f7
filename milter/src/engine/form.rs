//! Comments on web forms. What mail has earned, and the rules and address lists written for mail,
//! say nothing about them.

use greygate_store::{KeyMode, Policy, Time, Visit};

use super::rules::Choice;
use super::{Attempt, Decision, Engine, Reason, conclude, visit};
use crate::config::{Config, Network};

impl Engine {
    pub(super) async fn judge_form(
        &self,
        config: &Config,
        attempt: &Attempt<'_>,
        now: Time,
    ) -> Decision {
        let (greylist, http) = (&config.settings.greylist, &config.settings.http);
        if attempt.client.ip.is_some_and(|ip| Network::any_contains(&greylist.local_networks, ip)) {
            return Decision::pass(Reason::Local, now);
        }
        if self.listed_client(config, attempt.client, now).is_some() {
            return Decision::pass(Reason::ClientWhitelist, now);
        }
        let barred = config.barred.find_client(attempt.client, now).is_some();
        let policy = Policy {
            key: KeyMode::Host,
            delay: http.delay.unwrap_or(greylist.delay).0,
            sender_domains: false,
            pools: false,
            replies: false,
            ignore_trust: barred,
            may_earn: !barred,
            ..visit::policy(config)
        };
        let (sender, recipient) =
            (attempt.sender.as_str().into(), attempt.recipient.as_str().into());
        let mut visit = Visit {
            origin: attempt.client.origin(greylist),
            sender,
            recipient,
            form: true,
            ..Visit::default()
        };
        self.privacy.conceal_visit(&mut visit);
        let decision = conclude(
            config,
            &Choice::default(),
            self.store.check(&visit, &policy, now).await.ok(),
            now,
        );
        Decision {
            tarpit: http
                .tarpit
                .filter(|_| decision.reason != Reason::StoreError)
                .map_or(decision.tarpit, |tarpit| tarpit.0),
            ..decision
        }
    }
}
