//! The operator's `[[rule]]` tables. The first rule whose conditions all hold is the one that applies.

use std::fmt;
use std::net::IpAddr;
use std::time::Duration;

use anyhow::Result;
use greygate_store::Time;

use crate::dns;
use crate::dns::{Inquiry, Lookups, Resolvers};
use crate::lists::{Field, List, Loader, Match};
use crate::mail::{Address, Attempt, Clarity};
use crate::settings::{Action, Many, RuleSettings, Settings};
use crate::system::parse_ip;

pub(crate) struct Rules {
    rules: Vec<Rule>,
    /// For mail that no rule gives another.
    delay: Duration,
    /// Only if a rule needs it.
    dns: Option<Resolvers>,
}

pub(crate) struct Rule {
    /// Its name, or else its position.
    pub label: String,
    pub settings: RuleSettings,
    client: Option<List>,
    helo: Option<List>,
    sender: Option<List>,
    recipient: Option<List>,
}

impl Rules {
    pub fn new(settings: &Settings, loader: &mut Loader<'_>) -> Result<Self> {
        let mut rules = Vec::new();
        for (at, rule) in settings.rule.iter().enumerate() {
            let mut list = |field: Field, key: &str, entries: &Option<Many<String>>| {
                entries
                    .as_ref()
                    .map(|entries| {
                        loader.list(field, &format!("rule[{at}].{key}"), &entries.0, &[])
                    })
                    .transpose()
            };
            rules.push(Rule {
                label: rule.name.clone().unwrap_or_else(|| format!("rule[{at}]")),
                client: list(Field::Client, "client", &rule.client)?,
                helo: list(Field::Client, "helo", &rule.helo)?,
                sender: list(Field::Sender, "sender", &rule.sender)?,
                recipient: list(Field::Recipient, "recipient", &rule.recipient)?,
                settings: rule.clone(),
            });
        }
        let dns = settings
            .rule
            .iter()
            .any(RuleSettings::needs_dns)
            .then(|| Resolvers::new(&settings.dns, &mut loader.warnings))
            .transpose()?;
        Ok(Self { rules, dns, delay: settings.greylist.delay.0 })
    }

    pub fn need_helo(&self) -> bool {
        self.rules.iter().any(|rule| rule.helo.is_some() || rule.settings.spf.is_some())
    }

    pub fn is_empty(&self) -> bool {
        self.rules.is_empty()
    }

    /// The rule that applies, and what was looked up to find it.
    pub async fn choose(
        &self,
        attempt: &Attempt<'_>,
        ip: IpAddr,
        now: Time,
    ) -> (Option<&Rule>, Lookups<'_>) {
        // No rule after one that surely matches without DNS can apply, so none is looked up for.
        let mut candidates = Vec::new();
        for rule in &self.rules {
            let fit = rule.fit(attempt, now);
            candidates.extend((fit != Fit::No).then_some((rule, fit)));
            if fit == Fit::Yes && !rule.settings.needs_dns() {
                break;
            }
        }
        let settings: Vec<_> = candidates.iter().map(|(rule, _)| &rule.settings).collect();
        let dns = self.dns.as_ref().filter(|_| settings.iter().any(|rule| rule.needs_dns()));
        let mut inquiry = dns.map(|dns| Inquiry::new(dns, attempt, ip, &settings));
        let (mut sure, mut perhaps) = (None, Vec::new());
        for (rule, fit) in candidates {
            if let Some(inquiry) = &mut inquiry
                && !rule.matches_dns(inquiry).await
            {
                continue;
            }
            if fit == Fit::Yes {
                sure = Some(rule);
                break;
            }
            perhaps.push(Some(rule));
        }
        // Of equally strict ones, the first.
        let rule = perhaps
            .into_iter()
            .chain([sure])
            .rev()
            .max_by_key(|&rule| self.strictness(rule))
            .flatten();
        // The store needs the same pool on every attempt, whichever rule won.
        if let Some(inquiry) = &mut inquiry
            && settings.iter().any(|rule| rule.spf.is_some())
            && rule.is_none_or(|rule| !rule.passes())
        {
            inquiry.spf().await;
        }
        (rule, inquiry.map(|inquiry| inquiry.lookups).unwrap_or_default())
    }

    fn strictness(&self, rule: Option<&Rule>) -> (bool, bool, Duration) {
        rule.map_or((true, false, self.delay), |rule| {
            let delay = rule.settings.delay.map_or(self.delay, |delay| delay.0);
            (!rule.passes(), rule.settings.ignore_trust, delay)
        })
    }
}

/// Whether a rule's conditions hold, leaving DNS aside.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Fit {
    No,
    /// They would for some mailbox that an odd address may stand for.
    Perhaps,
    Yes,
}

impl Rule {
    pub fn passes(&self) -> bool {
        self.settings.action == Some(Action::Pass)
    }

    fn fit(&self, attempt: &Attempt<'_>, now: Time) -> Fit {
        let Attempt { client, sender, recipient, .. } = *attempt;
        let helo_is_in = |list: &List| {
            let literal = parse_ip(client.helo.as_bytes()).and_then(|ip| list.find_ip(ip, now));
            literal.or_else(|| list.find_name(&client.helo, now)).is_some()
        };
        let is_clients = self.settings.named.is_none_or(|named| named != client.name.is_empty())
            && self.client.as_ref().is_none_or(|list| list.find_client(client, now).is_some())
            && self.helo.as_ref().is_none_or(helo_is_in);
        if !is_clients {
            return Fit::No;
        }
        // Doubt about an address counts against the mail.
        let fit = |address: &Address, listed: Option<Match>| match (address.clarity(), listed) {
            (Clarity::Clear | Clarity::Partial, Some(_)) => Fit::Yes,
            (Clarity::Partial | Clarity::Unclear, _) if !self.passes() => Fit::Perhaps,
            _ => Fit::No,
        };
        let senders = self.sender.iter().map(|list| fit(sender, list.find_sender(sender, now)));
        let recipients = self
            .recipient
            .iter()
            .map(|list| fit(recipient, list.find_address(recipient.as_str(), now)));
        senders.chain(recipients).min().unwrap_or(Fit::Yes)
    }

    async fn matches_dns<'z: 'a, 'a>(&'z self, inquiry: &mut Inquiry<'z, 'a>) -> bool {
        if let Some(wanted) = &self.settings.spf
            && !wanted.0.contains(&inquiry.spf().await)
        {
            return false;
        }
        for zone in self.settings.zones() {
            if inquiry
                .listing(zone)
                .await
                .is_ok_and(|answers| dns::counts_for(&self.settings, &answers))
            {
                return true;
            }
        }
        self.settings.dns_list.is_none()
    }
}

impl fmt::Display for Rule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.label, if self.passes() { "pass" } else { "greylist" })?;
        self.settings.delay.iter().try_for_each(|delay| write!(f, " for {delay}"))?;
        self.settings.tarpit.iter().try_for_each(|tarpit| write!(f, ", with a tarpit of {tarpit}"))
    }
}
