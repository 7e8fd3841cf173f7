//! The one shape in which every kind of record is stored and exported. `records` says what each
//! field means for each kind.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::key::{Key, Kind, is_default};
use crate::Time;

/// Starts the names of a day's counts by client. Only the largest of those are kept.
pub const BUSY_CLIENT: &str = "client/";
const MAX_BUSY_CLIENTS: usize = 200;

/// Who a client is, from the narrowest view to the widest. What is not known is empty.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Origin {
    #[serde(skip_serializing_if = "is_default")]
    pub address: String,
    /// The /64 of an IPv6 address, since one machine may use all of it.
    #[serde(skip_serializing_if = "is_default")]
    pub block: String,
    /// The forward-confirmed host name.
    #[serde(skip_serializing_if = "is_default")]
    pub name: String,
    #[serde(skip_serializing_if = "is_default")]
    pub network: String,
    /// The registrable domain of `name`.
    #[serde(skip_serializing_if = "is_default")]
    pub pool: String,
    /// If the client passes SPF, a name for all hosts that do so for the sender's domain.
    #[serde(skip_serializing_if = "is_default")]
    pub spf: String,
}

impl Origin {
    /// What the auto-whitelist counts as one client.
    pub fn machine(&self) -> &str {
        if self.block.is_empty() { &self.address } else { &self.block }
    }

    /// The pools and the network that the client belongs to.
    pub fn groups(&self) -> impl Iterator<Item = &str> {
        [&self.pool, &self.spf, &self.network]
            .into_iter()
            .map(String::as_str)
            .filter(|g| !g.is_empty())
    }

    pub fn shares_a_group_with(&self, other: &Self) -> bool {
        self.groups().any(|mine| other.groups().any(|theirs| mine == theirs))
    }
}

/// One shape serves every kind, so that the code that stores and exports records exists once.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Record {
    pub first: Time,
    pub last: Time,
    /// `None` is for ever, which only an operator's entry may be.
    pub expires: Option<Time>,
    pub passed: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub proven: u32,
    #[serde(default, skip_serializing_if = "is_default")]
    pub deferred: u32,
    #[serde(default, skip_serializing_if = "is_default")]
    pub revoked: Option<Time>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub origin: Origin,
    #[serde(default, skip_serializing_if = "is_default")]
    pub note: String,
    #[serde(default, skip_serializing_if = "is_default")]
    pub counts: BTreeMap<String, u64>,
}

impl Record {
    pub fn new(now: Time, expires: Option<Time>) -> Self {
        Self { first: now, last: now, expires, ..Self::default() }
    }

    pub fn is_live(&self, now: Time) -> bool {
        self.expires.is_none_or(|expires| now <= expires)
    }

    pub fn class(&self, kind: Kind) -> Class {
        match kind {
            _ if kind.is_operators() => Class::Operator,
            Kind::Day => Class::Counters,
            _ if self.passed || self.proven > 0 => Class::Kept,
            _ => Class::Pending,
        }
    }

    /// Adds what was counted since this record was written.
    pub(crate) fn add(&mut self, more: &Self) {
        self.last = self.last.max(more.last);
        self.expires = self.expires.max(more.expires);
        self.deferred = self.deferred.saturating_add(more.deferred);
        if self.proven == 0 {
            self.origin = more.origin.clone();
            self.note = more.note.clone();
        }
        for (name, &count) in &more.counts {
            let total = self.counts.entry(name.clone()).or_default();
            *total = total.saturating_add(count);
        }
        let clients = self.counts.iter().filter(|(name, _)| name.starts_with(BUSY_CLIENT));
        let mut clients: Vec<(u64, &String)> =
            clients.map(|(name, &count)| (count, name)).collect();
        clients.sort_unstable_by(|a, b| b.cmp(a));
        let quiet: Vec<String> =
            clients.into_iter().skip(MAX_BUSY_CLIENTS).map(|(_, name)| name.clone()).collect();
        quiet.iter().for_each(|name| _ = self.counts.remove(name));
    }
}

/// A record with its key: one line of an export.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Row {
    pub key: Key,
    pub record: Record,
}

/// Records from the most valuable to the least. A full store drops `Pending` records first and then
/// `Kept` ones, which are passes and trust. It never drops the other two.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Class {
    Operator = 0,
    Counters = 1,
    Kept = 2,
    Pending = 3,
}

impl Class {
    pub const ALL: std::ops::RangeInclusive<Self> = Self::Operator..=Self::Pending;
}
