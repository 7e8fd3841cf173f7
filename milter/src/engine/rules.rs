//! The operator's `[[rule]]` tables. The first rule whose conditions all hold is the one that applies.

use std::fmt;
use std::net::IpAddr;

use anyhow::Result;
use greygate_store::Time;

use super::dns::{self, Answers, Inquiry, Resolvers};
use super::lists::{Field, List, Loader};
use super::{Attempt, parse_ip};
use crate::config::{Action, Many, RuleSettings, Settings};

pub(crate) struct Rules {
    rules: Vec<Rule>,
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

/// The rule that applies, and what was looked up to find it.
#[derive(Default)]
pub(crate) struct Choice<'a> {
    pub rule: Option<&'a Rule>,
    pub answers: Answers<'a>,
}

impl Choice<'_> {
    pub fn passes(&self) -> bool {
        self.rule.is_some_and(Rule::passes)
    }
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
        Ok(Self { rules, dns })
    }

    pub fn need_helo(&self) -> bool {
        self.rules.iter().any(|rule| rule.helo.is_some() || rule.settings.spf.is_some())
    }

    pub fn is_empty(&self) -> bool {
        self.rules.is_empty()
    }

    pub async fn choose(&self, attempt: &Attempt<'_>, ip: IpAddr, now: Time) -> Choice<'_> {
        // No rule after one that matches without DNS can apply, so none is looked up for.
        let mut candidates = Vec::new();
        for rule in self.rules.iter().filter(|rule| rule.matches_envelope(attempt, now)) {
            candidates.push(rule);
            if !rule.settings.needs_dns() {
                break;
            }
        }
        let Some(dns) = self
            .dns
            .as_ref()
            .filter(|_| candidates.first().is_some_and(|rule| rule.settings.needs_dns()))
        else {
            return Choice { rule: candidates.first().copied(), answers: Answers::default() };
        };
        let settings: Vec<_> = candidates.iter().map(|rule| &rule.settings).collect();
        let wants_spf = candidates.iter().any(|rule| rule.settings.spf.is_some());
        let mut inquiry = Inquiry::new(dns, attempt, ip, &settings);
        let mut rule = None;
        for candidate in candidates {
            if candidate.matches_dns(&mut inquiry).await {
                rule = Some(candidate);
                break;
            }
        }
        // The store needs the same pool on every attempt, whichever rule won.
        if wants_spf && rule.is_none_or(|rule| !rule.passes()) {
            inquiry.spf().await;
        }
        Choice { rule, answers: inquiry.answers }
    }
}

impl Rule {
    pub fn passes(&self) -> bool {
        self.settings.action == Some(Action::Pass)
    }

    fn matches_envelope(&self, attempt: &Attempt<'_>, now: Time) -> bool {
        let Attempt { client, sender, recipient, .. } = *attempt;
        let helo_is_in = |list: &List| {
            let literal = parse_ip(client.helo.as_bytes()).and_then(|ip| list.find_ip(ip, now));
            literal.or_else(|| list.find_name(&client.helo, now)).is_some()
        };
        // Doubt about an address counts against the mail.
        let holds = |address: &super::Address, listed: bool| {
            use super::spelling::Clarity;
            match address.clarity() {
                Clarity::Clear => listed,
                Clarity::Partial => listed || !self.passes(),
                Clarity::Unclear => !self.passes(),
            }
        };
        self.settings.named.is_none_or(|named| named != client.name.is_empty())
            && self.client.as_ref().is_none_or(|list| list.find_client(client, now).is_some())
            && self.helo.as_ref().is_none_or(helo_is_in)
            && self
                .sender
                .as_ref()
                .is_none_or(|list| holds(sender, list.find_sender(sender, now).is_some()))
            && self.recipient.as_ref().is_none_or(|list| {
                holds(recipient, list.find_address(recipient.as_str(), now).is_some())
            })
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
