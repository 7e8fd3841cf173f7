//! The pauses that this daemon has stored since its last reload of the entries. A reload may take a
//! second, and a pause must hold for the very next mail.

use greygate_store::Time;

use crate::config::lists::{Place, Whitelists};

#[derive(Default)]
pub(super) struct PendingPauses {
    /// Each mailbox and its end, oldest first.
    added: Vec<(String, Time)>,
    pub whitelists: Whitelists,
}

impl PendingPauses {
    pub fn add(&mut self, mailbox: &str, until: Time) {
        self.whitelists.recipients.put_mailbox(mailbox, Place::command(Some(until)));
        self.added.push((mailbox.into(), until));
    }

    pub fn count(&self) -> usize {
        self.added.len()
    }

    pub fn drop_first(&mut self, count: usize) {
        for (mailbox, until) in std::mem::take(self).added.into_iter().skip(count) {
            self.add(&mailbox, until);
        }
    }
}
