//! What ties a message to others that have another queue id: filters' marks, copies and retries.

use super::message::{QueuedMessage, Recipient};
use super::recent::{Recent, key};
use super::reply::ReplyMeaning;

const GENERATION_BYTES: usize = 4 << 20;
/// How long a filter may keep a message that has no Message-ID.
const FILTER_SECONDS: u64 = 600;

#[derive(Hash)]
enum Link<'a> {
    Spam(u64),
    FromOutside(u64),
    /// A Message-ID, or none, and a sender from outside.
    Sender(Option<u64>, &'a str),
    /// A Message-ID and a sender of ours.
    Submitted(u64, &'a str),
}

#[derive(Default)]
pub(super) struct MessageLinks {
    /// The time, the host, and whether it came over the network.
    links: Recent<(u64, u64, bool)>,
    /// The recipients that Sendmail greylisted, by client and sender.
    greylisted: Recent<Vec<String>>,
}

impl MessageLinks {
    fn remember(&mut self, link: Link<'_>, value: (u64, u64, bool)) {
        self.links.insert(key(link), value, 0);
        self.links.trim(GENERATION_BYTES);
    }

    fn find(&self, link: Link<'_>) -> Option<(u64, u64, bool)> {
        self.links.get(key(link)).copied()
    }

    pub fn mark_spam(&mut self, message_id: u64, time: u64) {
        self.remember(Link::Spam(message_id), (time, 0, false));
    }

    /// A message that is sent again later gets a verdict of its own.
    pub fn is_marked(&self, message: &QueuedMessage) -> bool {
        let mark = message.message_id.and_then(|id| self.find(Link::Spam(id)));
        mark.is_some_and(|(time, ..)| message.time <= time + FILTER_SECONDS)
    }

    /// Call it once the sender is known.
    pub fn arrived(&mut self, message: &mut QueuedMessage) {
        let (Some(submitter), Some(sender)) = (&message.submitter, &message.sender) else { return };
        let here = (message.time, message.host, submitter.ip.is_some());
        if !submitter.is_ours {
            self.remember(Link::Sender(message.message_id, sender), here);
            if let Some(id) = message.message_id
                && self.find(Link::FromOutside(id)).is_none()
            {
                self.remember(Link::FromOutside(id), here);
            }
            return;
        }
        if !submitter.authenticated {
            let without_id = self.find(Link::Sender(None, sender));
            message.is_copy |= without_id.is_some_and(|(time, ..)| here.0 <= time + FILTER_SECONDS);
        }
        if let Some(id) = message.message_id {
            match self.find(Link::Submitted(id, sender)) {
                // The same way in again is the same letter to more people.
                Some((_, host, remote)) => message.is_copy |= (host, remote) != (here.1, here.2),
                None => self.remember(Link::Submitted(id, sender), here),
            }
        }
    }

    /// Whether a message of ours came from outside first. Ask late: hosts' clocks differ.
    pub fn came_from_outside(&self, message: &QueuedMessage) -> bool {
        let (Some(id), Some(sender)) = (message.message_id, &message.sender) else { return false };
        // Our user's post to a list comes back later, and from another sender.
        self.find(Link::FromOutside(id)).is_some_and(|(time, ..)| time <= message.time)
            || self.find(Link::Sender(Some(id), sender)).is_some()
    }

    /// Puts the recipients that were greylisted in the place of what their aliases stand for, so
    /// that the retry is seen as one. Call it in the order of arrival.
    pub fn restore_aliases(&mut self, message: &mut QueuedMessage) {
        let key = key((message.submitter.as_ref().map(|submitter| submitter.ip), &message.sender));
        let outcome = message.outcome;
        let recipients = &mut message.recipients;
        let mut waiting = self.greylisted.remove(key).unwrap_or_default();
        waiting.retain(|address| !recipients.contains_key(address));
        if !waiting.is_empty() && recipients.values().any(|recipient| recipient.is_expanded) {
            recipients.retain(|_, recipient| !recipient.is_expanded);
            recipients.extend(waiting.drain(..).map(|address| (address, Recipient::default())));
        }
        let greylisted = recipients
            .iter()
            .filter(|(_, to)| to.stopped.unwrap_or(outcome) == ReplyMeaning::Greylisted);
        waiting.extend(greylisted.map(|(address, _)| address.clone()));
        waiting.truncate(100);
        if !waiting.is_empty() {
            let weight = waiting.iter().map(|address| address.len() + 40).sum();
            self.greylisted.insert(key, waiting, weight);
            self.greylisted.trim(GENERATION_BYTES);
        }
    }
}
