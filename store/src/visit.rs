//! What the rules are told: one delivery attempt, and the policy to judge it by.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{Key, Kind, Origin};

/// How much of the client is part of a tuple.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum KeyMode {
    #[default]
    Pair,
    Subnet,
    Host,
    Pool,
}

#[derive(Clone, Copy, Debug)]
pub struct Policy {
    pub key: KeyMode,
    pub delay: Duration,
    pub retry_window: Duration,
    pub lifetime: Duration,
    /// Passes that promote a client; 0 is never.
    pub after: u32,
    pub spacing: Duration,
    /// Whether later passes of mail that a client proved count too, or only the retries.
    pub count_repeats: bool,
    pub sender_domains: bool,
    pub pools: bool,
    pub replies: bool,
    /// Greylist in spite of trust that was earned.
    pub ignore_trust: bool,
    /// Whether a proven retry earns anything.
    pub may_earn: bool,
}

#[derive(Clone, Debug, Default)]
pub struct Visit {
    pub origin: Origin,
    /// Folded; empty for a bounce.
    pub sender: String,
    /// The sender's registrable domain.
    pub domain: String,
    pub recipient: String,
    /// The recipient, folded as their own mail's sender would be.
    pub user: String,
    /// Where an imported database would hold this mail.
    pub imported: Vec<Key>,
    /// From a web form, whose records are kept apart from mail.
    pub form: bool,
}

/// More about a visit.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Details {
    /// Stands for the sender as it was given, unless that is the same as folded.
    pub spelling: String,
    /// Folding took a token from the sender, so that nobody need know an address to match it.
    pub had_token: bool,
    /// A bounce's pass is to last only a short while.
    pub brief: bool,
}

impl Visit {
    pub(crate) fn is_bounce(&self) -> bool {
        self.sender.is_empty() && !self.form
    }

    /// The keys of this mail when it comes from `origin`. A retry may match any of them.
    pub(crate) fn tuple_keys(&self, details: &Details, origin: &Origin, mode: KeyMode) -> Vec<Key> {
        let kind = if self.form { Kind::FormTuple } else { Kind::Tuple };
        let key = |client: &str| Key::new(kind, client, &self.sender, &self.recipient);
        match mode {
            // All bounces have one sender, so a pair would let any client use another's wait.
            KeyMode::Pair if self.is_bounce() => origin.groups().map(key).collect(),
            KeyMode::Pair if details.spelling.is_empty() => vec![key("")],
            // Anyone can make up a sender that folds the same.
            KeyMode::Pair => {
                [&*details.spelling].into_iter().chain(origin.groups()).map(key).collect()
            }
            KeyMode::Pool => origin.groups().map(key).collect(),
            KeyMode::Subnet => vec![key(&origin.network)],
            KeyMode::Host => vec![key(&origin.address)],
        }
    }

    /// Where other spellings of the sender have left their tuples, under the pair key.
    pub(crate) fn folded_keys(&self, details: &Details, mode: KeyMode) -> Vec<Key> {
        let key = |client: &str| Key::new(Kind::Tuple, client, &self.sender, &self.recipient);
        match mode {
            KeyMode::Pair if self.is_bounce() => Vec::new(),
            KeyMode::Pair if details.spelling.is_empty() => self.origin.groups().map(key).collect(),
            KeyMode::Pair => vec![key("")],
            _ => Vec::new(),
        }
    }

    pub(crate) fn client_key(&self) -> Key {
        let kind = if self.form { Kind::FormClient } else { Kind::Client };
        Key::of_client(kind, self.origin.machine())
    }

    pub(crate) fn pool_key(&self) -> Option<Key> {
        let pool = &self.origin.pool;
        (!pool.is_empty()).then(|| Key::of_client(Kind::Pool, pool))
    }

    /// The keys of trust in the sender's domain, the first being the one that a retry earns.
    pub(crate) fn domain_keys(&self, mode: KeyMode) -> Vec<Key> {
        let Origin { address, network, pool, spf, .. } = &self.origin;
        // A bounce speaks for the domain that its server is named in.
        let domain = if self.is_bounce() { pool } else { &self.domain };
        let nearby = if mode == KeyMode::Host { address } else { network };
        [spf, pool, nearby]
            .into_iter()
            .filter(|group| !group.is_empty() && !domain.is_empty())
            .map(|group| Key::new(Kind::Domain, group, domain, ""))
            .collect()
    }

    pub(crate) fn reply_keys(&self, details: &Details) -> Vec<Key> {
        let scopes = details.had_token.then_some(&*details.spelling).into_iter().chain([""]);
        scopes.map(|scope| Key::new(Kind::Reply, scope, &self.sender, &self.user)).collect()
    }
}
