//! Mail that came in lately. A content filter hands it back from a local address, where it would
//! pass for our own user's, and its sender is whoever a stranger claimed to be.

use std::collections::HashSet;
use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

use greygate_store::Time;

use crate::mail::{Attempt, registrable, split};

/// As long as an MTA queues mail for a filter that is down.
pub(super) const KEPT: Duration = Duration::from_secs(5 * 86_400);
const MOST: usize = 100_000;

#[derive(Default)]
pub(super) struct RecentInboundSenders {
    hasher: RandomState,
    newer: HashSet<u64>,
    older: HashSet<u64>,
    since: Time,
}

impl RecentInboundSenders {
    pub fn remember(&mut self, attempt: &Attempt<'_>, now: Time) {
        if self.newer.len() >= MOST || now > self.since + KEPT {
            (self.older, self.since) = (std::mem::take(&mut self.newer), now);
        }
        self.newer.insert(self.hash(attempt));
    }

    pub fn has(&self, attempt: &Attempt<'_>) -> bool {
        let hash = self.hash(attempt);
        self.newer.contains(&hash) || self.older.contains(&hash)
    }

    /// Leaves out what the MTA may change before the mail comes back: the recipient's name, which
    /// may be an alias, and subdomains, which may be masqueraded.
    fn hash(&self, attempt: &Attempt<'_>) -> u64 {
        let (local, domain) = split(attempt.sender.as_str());
        let domain = Some(registrable(domain)).filter(|name| !name.is_empty()).unwrap_or(domain);
        self.hasher.hash_one((local, domain, registrable(attempt.recipient.domain())))
    }
}
