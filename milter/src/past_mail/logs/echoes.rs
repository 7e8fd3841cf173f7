//! What ties a message to others that have another queue id: filters' marks, copies and retries.

use std::collections::BTreeMap;

use super::message::{Message, Recipient};
use super::recent::{Recent, key};
use super::reply::Outcome;

const MEMORY: usize = 4 << 20;
/// How long a filter may keep a message that has no Message-ID.
const FILTER_SECONDS: u64 = 600;

#[derive(Hash)]
enum Note<'a> {
    Spam(u64),
    FromOutside(u64),
    /// A Message-ID, or none, and a sender from outside.
    Sender(Option<u64>, &'a str),
    /// A Message-ID and a sender of ours.
    Submitted(u64, &'a str),
}

#[derive(Default)]
pub(super) struct Echoes {
    /// The time, the host, and whether it came over the network.
    notes: Recent<(u64, u64, bool)>,
    /// The recipients that Sendmail greylisted, by client and sender.
    greylisted: Recent<Vec<String>>,
}

impl Echoes {
    fn note(&mut self, note: Note<'_>, value: (u64, u64, bool)) {
        self.notes.insert(key(note), value, 0);
        self.notes.trim(MEMORY);
    }

    fn find(&self, note: Note<'_>) -> Option<(u64, u64, bool)> {
        self.notes.get(key(note)).copied()
    }

    pub fn mark(&mut self, message_id: u64, time: u64) {
        self.note(Note::Spam(message_id), (time, 0, false));
    }

    /// A message that is sent again later gets a verdict of its own.
    pub fn is_marked(&self, message: &Message) -> bool {
        let mark = message.message_id.and_then(|id| self.find(Note::Spam(id)));
        mark.is_some_and(|(time, ..)| message.time <= time + FILTER_SECONDS)
    }

    /// Call it once the sender is known.
    pub fn arrived(&mut self, message: &mut Message) {
        let (Some(source), Some(sender)) = (&message.source, &message.sender) else { return };
        let here = (message.time, message.host, source.ip.is_some());
        if !source.is_ours {
            self.note(Note::Sender(message.message_id, sender), here);
            if let Some(id) = message.message_id
                && self.find(Note::FromOutside(id)).is_none()
            {
                self.note(Note::FromOutside(id), here);
            }
            return;
        }
        if !source.authenticated {
            let unnamed = self.find(Note::Sender(None, sender));
            message.is_copy |= unnamed.is_some_and(|(time, ..)| here.0 <= time + FILTER_SECONDS);
        }
        if let Some(id) = message.message_id {
            match self.find(Note::Submitted(id, sender)) {
                // The same way in again is the same letter to more people.
                Some((_, host, remote)) => message.is_copy |= (host, remote) != (here.1, here.2),
                None => self.note(Note::Submitted(id, sender), here),
            }
        }
    }

    /// Whether a message of ours came from outside first. Ask late: hosts' clocks differ.
    pub fn came_from_outside(&self, message: &Message) -> bool {
        let (Some(id), Some(sender)) = (message.message_id, &message.sender) else { return false };
        // Our user's post to a list comes back later, and from another sender.
        self.find(Note::FromOutside(id)).is_some_and(|(time, ..)| time <= message.time)
            || self.find(Note::Sender(Some(id), sender)).is_some()
    }

    /// Puts the recipients that were greylisted in the place of what their aliases stand for, so
    /// that the retry is seen as one. Call it in the order of arrival.
    pub fn restore_aliases(&mut self, message: &mut Message) {
        let key = key((message.source.as_ref().map(|source| source.ip), &message.sender));
        let outcome = message.outcome;
        let recipients: &mut BTreeMap<_, _> = &mut message.recipients;
        let mut waiting = self.greylisted.remove(key).unwrap_or_default();
        waiting.retain(|address| !recipients.contains_key(address));
        if !waiting.is_empty() && recipients.values().any(|recipient| recipient.is_expanded) {
            recipients.retain(|_, recipient| !recipient.is_expanded);
            recipients.extend(waiting.drain(..).map(|address| (address, Recipient::default())));
        }
        let greylisted = recipients
            .iter()
            .filter(|(_, to)| to.stopped.unwrap_or(outcome) == Outcome::Greylisted);
        waiting.extend(greylisted.map(|(address, _)| address.clone()));
        waiting.truncate(100);
        if !waiting.is_empty() {
            let weight = waiting.iter().map(|address| address.len() + 40).sum();
            self.greylisted.insert(key, waiting, weight);
            self.greylisted.trim(MEMORY);
        }
    }
}
