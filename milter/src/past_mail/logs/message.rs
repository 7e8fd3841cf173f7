//! What the lines of one queue id add up to.

use std::collections::BTreeMap;
use std::net::IpAddr;

use super::reply::ReplyMeaning;

/// Keeps one queue id from taking all memory. Thousands of recipients fit.
const MAX_WEIGHT: usize = 1 << 20;

#[derive(Clone, Default)]
pub(super) struct Submitter {
    pub ip: Option<IpAddr>,
    pub name: String,
    /// Authenticated, local, or one of our own hosts.
    pub is_ours: bool,
    pub authenticated: bool,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Recipient {
    /// Set if it was stopped on its own.
    pub stopped: Option<ReplyMeaning>,
    /// It is what an alias stands for, not what the client gave.
    pub is_expanded: bool,
}

#[derive(Default)]
pub(super) struct QueuedMessage {
    pub input: usize,
    pub time: u64,
    pub host: u64,
    /// `None` for the MTA's own notices, and for what came before the log begins.
    pub submitter: Option<Submitter>,
    pub sender: Option<String>,
    /// Hashed.
    pub message_id: Option<u64>,
    pub recipients: BTreeMap<String, Recipient>,
    pub outcome: ReplyMeaning,
    /// It was in a queue of ours before, and counts there.
    pub is_copy: bool,
    /// When its last delivery was deferred, unless one has ended since.
    pub deferred: Option<u64>,
    /// Sendmail does not log which alias a delivery is for.
    pub hides_aliases: bool,
    recipients_weight: usize,
}

impl QueuedMessage {
    pub fn new(input: usize, time: u64, host: u64) -> Self {
        Self { input, time, host, ..Self::default() }
    }

    pub fn add(&mut self, address: &str, recipient: Recipient) {
        if self.recipients_weight < MAX_WEIGHT {
            let is_new = self.recipients.insert(address.to_ascii_lowercase(), recipient).is_none();
            self.recipients_weight += if is_new { address.len() + 80 } else { 0 };
        }
    }

    /// Its bytes in memory, roughly.
    pub fn weight(&self) -> usize {
        let name = self.submitter.as_ref().map_or(0, |submitter| submitter.name.len());
        512 + name + self.sender.as_ref().map_or(0, String::len) + self.recipients_weight
    }
}
