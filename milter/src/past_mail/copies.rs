//! Makes a delivery count once when several folders hold it, or a folder and a log.

use std::collections::HashSet;
use std::hash::{BuildHasher, RandomState};

use super::past::{Fate, Past};
use crate::mail::Address;

/// How far the time in a Received header may be from the log's.
const SLACK_SECONDS: u64 = 10;

/// Give it the folders of spam first, and the logs last.
#[derive(Default)]
pub(super) struct Copies {
    hasher: RandomState,
    /// The deliveries in mailboxes, and those of them that were spam once more without a recipient.
    seen: HashSet<u64>,
}

impl Copies {
    /// Notes a mailbox's message. False if it was noted before.
    pub fn insert(&mut self, past: &Past) -> bool {
        if past.fate == Fate::Spam {
            self.seen.insert(self.key(past, None, arrival(past)));
        }
        self.seen.insert(self.key(past, Some(&past.recipient), arrival(past)))
    }

    /// What is left to count of a log's delivery. The mailbox has the last word on it.
    pub fn reconcile(&self, past: Past) -> Option<Past> {
        if self.seen.is_empty() || matches!(past.fate, Fate::Refused | Fate::NeverRetried) {
            return Some(past);
        }
        let has = |recipient: Option<&Address>| {
            let mut near =
                arrival(&past).saturating_sub(SLACK_SECONDS)..=arrival(&past) + SLACK_SECONDS;
            near.any(|second| self.seen.contains(&self.key(&past, recipient, second)))
        };
        if has(Some(&past.recipient)) {
            return None;
        }
        // The log may name an alias.
        let fate = if past.fate == Fate::Accepted && has(None) { Fate::Spam } else { past.fate };
        Some(Past { fate, ..past })
    }

    fn key(&self, past: &Past, recipient: Option<&Address>, second: u64) -> u64 {
        let client = past.client.ip.filter(|_| past.fate != Fate::Outbound);
        self.hasher.hash_one((client, past.sender.as_str(), recipient.map(Address::as_str), second))
    }
}

fn arrival(past: &Past) -> u64 {
    (past.time + past.waited).secs()
}
