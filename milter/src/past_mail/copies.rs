//! Makes a delivery count once when several folders hold it, or a folder and a log.

use std::collections::HashSet;
use std::hash::{BuildHasher, RandomState};

use super::past::{Fate, Past};
use crate::mail::Address;

/// How far the time in a Received header may be from the log's.
const SLACK_SECONDS: u64 = 10;

/// The first copy of a delivery wins, so read the spam folders first, and the logs last.
#[derive(Default)]
pub(super) struct Copies {
    hasher: RandomState,
    /// A hash of each delivery in a mailbox. Spam has a second hash, made without the recipient.
    seen: HashSet<u64>,
}

impl Copies {
    /// Remembers a delivery from a mailbox. False if a mailbox has had the same delivery before.
    pub fn insert(&mut self, past: &Past) -> bool {
        if past.fate == Fate::Spam {
            self.seen.insert(self.key(past, None, arrival(past)));
        }
        self.seen.insert(self.key(past, Some(&past.recipient), arrival(past)))
    }

    /// A delivery from a log or a trace, or `None` if it was already counted from a mailbox.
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
        // A log may name an alias and the mailbox its owner, so match spam for any recipient.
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
