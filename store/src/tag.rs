//! What a command can ask for without reading the whole store.

use std::fmt;
use std::ops::RangeInclusive;

use crate::records::{HostState, Pool};
use crate::{Class, Key, Kind, Record};

/// A group of records, which Redis keeps an index of. Waiting tuples have no tag, so that a flood
/// of strangers adds nothing to that index.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Tag {
    /// The passes and the trust of one machine, and the domains that are trusted from one network.
    Client(String),
    /// The passes of one sender, as folded.
    Sender(String),
    /// All trust, and the pools on their way to it.
    Trust,
    /// The clients that never came back.
    Silent,
}

impl Tag {
    /// The groups that a record is in.
    pub(crate) fn of(key: &Key, record: &Record) -> Vec<Self> {
        if key.kind == Kind::Silent {
            return vec![Self::Silent];
        }
        if record.class(key.kind) != Class::Kept || key.kind == Kind::Reply {
            return Vec::new();
        }
        let mut clients = vec![record.origin.machine().to_string()];
        match key.kind {
            Kind::Pool => {
                let hosts = Pool::from(record.clone()).hosts.into_iter();
                clients.extend(
                    hosts.filter(|host| host.state == HostState::Retried).map(|host| host.machine),
                );
            }
            Kind::Domain if key.client != record.origin.network => {}
            kind if kind.is_trust() => clients.push(key.client.clone()),
            _ => {}
        }
        clients.sort_unstable();
        clients.dedup();
        let clients = clients.into_iter().filter(|client| !client.is_empty()).map(Self::Client);
        // A bounce's pass is found by its client.
        let sender = (!key.sender.is_empty()).then(|| Self::Sender(key.sender.clone()));
        clients.chain(if key.kind.is_trust() { Some(Self::Trust) } else { sender }).collect()
    }

    /// Where its records are.
    pub(crate) fn classes(&self) -> RangeInclusive<Class> {
        if *self == Self::Silent {
            Class::Pending..=Class::Pending
        } else {
            Class::Kept..=Class::Kept
        }
    }
}

/// Part of the name of the tag's index in Redis.
impl fmt::Display for Tag {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Client(client) => write!(f, "client {client}"),
            Self::Sender(sender) => write!(f, "sender {sender}"),
            Self::Trust => f.write_str("trust"),
            Self::Silent => f.write_str("silent"),
        }
    }
}
