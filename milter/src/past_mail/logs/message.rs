//! What the lines of one queue id add up to.

use std::collections::BTreeMap;
use std::net::IpAddr;

use super::reply::ReplyMeaning;

/// A limit in bytes, so that one queue id cannot take all memory. Thousands of recipients fit.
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
    /// Set if this recipient alone was stopped. It then overrides the message's `outcome`.
    pub stopped: Option<ReplyMeaning>,
    /// The address is what an alias expanded to, not what the client gave at RCPT.
    pub is_expanded: bool,
}

#[derive(Default)]
pub(super) struct QueuedMessage {
    pub input: usize,
    pub time: u64,
    pub host: u64,
    /// `None` for the MTA's own bounces, and for mail that arrived before the log begins.
    pub submitter: Option<Submitter>,
    pub sender: Option<String>,
    /// Postfix logs the HELO only when it refuses or defers, and Sendmail never does.
    pub helo: String,
    /// A hash of the Message-ID header.
    pub message_id: Option<u64>,
    pub recipients: BTreeMap<String, Recipient>,
    pub outcome: ReplyMeaning,
    /// A filter or another of our hosts queued this mail again. Only the original is counted.
    pub is_copy: bool,
    /// The time of the latest attempt to deliver, if that attempt was deferred.
    pub deferred: Option<u64>,
    /// Set for Sendmail, which logs what an alias expands to, but not the alias itself.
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
        512 + name
            + self.helo.len()
            + self.sender.as_ref().map_or(0, String::len)
            + self.recipients_weight
    }
}
