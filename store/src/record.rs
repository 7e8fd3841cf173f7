//! Keys and records. Their text is opaque here: the caller normalises, escapes or hashes it.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::Time;

/// Starts the names of a day's counts by client. Only the largest of those are kept.
pub const BUSY_CLIENT: &str = "client/";
const MAX_BUSY_CLIENTS: usize = 200;

/// What a record is about. The numbers are part of the stored format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Kind {
    /// A sender and a recipient, with as much of the client as the key mode asks for.
    Tuple = 0,
    /// A client address on its way to the auto-whitelist, or on it.
    Client = 1,
    /// A sender's domain, trusted from one pool or network.
    Domain = 2,
    /// A pool's history of deferrals and retries.
    Pool = 3,
    /// Someone whom one of our users wrote to.
    Reply = 4,
    /// An operator's whitelist entry, in whichever field of the key is not empty.
    Whitelist = 5,
    /// One day's counters. The key's `client` is the date.
    Day = 6,
    /// A client that looks like a mail server and has not come back.
    Silent = 7,
    /// A note that tuples of the program named in the key's `client` were imported.
    Import = 8,
    /// A tuple whose sender postgrey had already folded.
    PostgreyTuple = 9,
    /// A tuple whose sender milter-greylist had already folded.
    MilterGreylistTuple = 10,
    /// As `Tuple`, for a web form.
    FormTuple = 11,
    /// As `Client`, for a web form.
    FormClient = 12,
}

impl Kind {
    pub const ALL: &[Self] = &[
        Self::Tuple,
        Self::Client,
        Self::Domain,
        Self::Pool,
        Self::Reply,
        Self::Whitelist,
        Self::Day,
        Self::Silent,
        Self::Import,
        Self::PostgreyTuple,
        Self::MilterGreylistTuple,
        Self::FormTuple,
        Self::FormClient,
    ];

    pub fn is_tuple(self) -> bool {
        matches!(self, Self::Tuple | Self::FormTuple) || self.is_imported()
    }

    pub fn is_imported(self) -> bool {
        matches!(self, Self::PostgreyTuple | Self::MilterGreylistTuple)
    }

    pub fn is_trust(self) -> bool {
        matches!(self, Self::Client | Self::FormClient | Self::Domain | Self::Pool)
    }

    pub(crate) fn is_operators(self) -> bool {
        matches!(self, Self::Whitelist | Self::Import)
    }
}

/// Fields that a kind does not use are empty.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Key {
    pub kind: Kind,
    #[serde(default, skip_serializing_if = "is_default")]
    pub client: String,
    #[serde(default, skip_serializing_if = "is_default")]
    pub sender: String,
    #[serde(default, skip_serializing_if = "is_default")]
    pub recipient: String,
}

impl Key {
    pub fn new(kind: Kind, client: &str, sender: &str, recipient: &str) -> Self {
        Self { kind, client: client.into(), sender: sender.into(), recipient: recipient.into() }
    }

    pub fn of_client(kind: Kind, client: &str) -> Self {
        Self::new(kind, client, "", "")
    }
}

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
    /// Stands for all the hosts that pass SPF for the sender's domain, if this one does.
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

    pub(crate) fn shares_a_group_with(&self, other: &Self) -> bool {
        self.groups().any(|mine| other.groups().any(|theirs| mine == theirs))
    }
}

/// One shape serves every kind, so that storage, export and merging exist once.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Record {
    /// The first sighting; for domains and pools, when trust was earned.
    pub first: Time,
    /// The last use; for a client that is not yet trusted, the last pass that counted; for
    /// a day, its last new tuple.
    pub last: Time,
    /// `None` is for ever, which only an operator's entry may be.
    pub expires: Option<Time>,
    /// Whether this record lets mail through.
    pub passed: bool,
    /// Proven retries; for a client, the passes that count towards promotion.
    #[serde(default, skip_serializing_if = "is_default")]
    pub proven: u32,
    /// Tuples that a pool or a silent client was deferred on.
    #[serde(default, skip_serializing_if = "is_default")]
    pub deferred: u32,
    /// Domain and pool trust earned before this time does not cover this client. For a bounce's
    /// tuple, when its pass ends.
    #[serde(default, skip_serializing_if = "is_default")]
    pub revoked: Option<Time>,
    /// The client that proved the retry, or else the first one seen.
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

    /// Whether this is the tuple of a bounce whose pass has ended.
    pub fn has_lapsed(&self, now: Time) -> bool {
        self.passed && self.revoked.is_some_and(|ends| ends < now)
    }

    pub fn class(&self, kind: Kind) -> Class {
        match kind {
            _ if kind.is_operators() => Class::Operator,
            Kind::Day => Class::Counters,
            _ if self.passed || self.proven > 0 => Class::Kept,
            _ => Class::Pending,
        }
    }

    /// Joins two accounts of one key. Joining the same account twice changes nothing, the first
    /// sighting stays the first, and a pass is never undone.
    pub(crate) fn merged(&self, other: &Self) -> Self {
        let rank = |record: &Self| (record.passed, record.last);
        let (mut merged, older) =
            if rank(other) > rank(self) { (other.clone(), self) } else { (self.clone(), other) };
        merged.first = merged.first.min(older.first);
        merged.proven = merged.proven.max(older.proven);
        merged.deferred = merged.deferred.max(older.deferred);
        merged.revoked = merged.revoked.max(older.revoked);
        if merged.passed == older.passed {
            merged.expires = merged.expires.zip(older.expires).map(|(a, b)| a.max(b));
        }
        for (name, &count) in &older.counts {
            let total = merged.counts.entry(name.clone()).or_default();
            *total = count.max(*total);
        }
        merged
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

/// Records in order of worth. A full store gives up the last class first, and never the first two.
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

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}
