//! Joins facts, in the order of time, into messages.
//!
//! Sendmail logs no end of a message, and a filter's verdict may come after Postfix's last line. So
//! a message is complete only when its queue id is used again, or when memory runs short.

use anyhow::Result;

use super::fact::{Fact, LoggedEnvelope, Peer, Status};
use super::links::MessageLinks;
use super::message::{QueuedMessage, Recipient, Submitter};
use super::recent::{Recent, key};
use super::reply::{self, Replies, ReplyMeaning};
use super::retries::Attempts;
use super::syslog::SyslogLine;
use crate::config::settings::{Network, Settings};

/// The size of each of the two generations of `messages`: some ten thousand messages.
const GENERATION_BYTES: usize = 8 << 20;
/// A session is found by its process id, which after this long probably belongs to another.
const SESSION_SECONDS: u64 = 3600;
/// An MTA tries a deferred delivery again within this time.
const BACKOFF_SECONDS: u64 = 6 * 3600;

#[derive(Default)]
pub(super) struct Queue {
    our_networks: Vec<Network>,
    replies: Replies,
    messages: Recent<Box<QueuedMessage>>,
    sessions: Recent<(u64, Submitter)>,
    links: MessageLinks,
    attempts: Attempts,
    /// The input, time and hashed host of the line that is being read.
    input: usize,
    time: u64,
    host: u64,
}

impl Queue {
    pub fn new(settings: &Settings) -> Self {
        let our_networks =
            [&settings.greylist.local_networks[..], &settings.report.relays].concat();
        Self { our_networks, replies: Replies::new(settings), ..Self::default() }
    }

    pub fn take(
        &mut self,
        input: usize,
        time: u64,
        line: &SyslogLine<'_>,
        fact: Fact<'_>,
    ) -> Result<()> {
        (self.input, self.time, self.host) = (input, time, key(line.host));
        // Queue ids are reused: a message that already has a sender here is an earlier one.
        if let Fact::MessageId { id, .. } | Fact::Received { id, .. } = fact
            && self.messages.get(self.key(id)).is_some_and(|old| old.sender.is_some())
        {
            self.end(id)?;
        }
        match fact {
            Fact::Session(peer) => {
                let session = (time, self.submitter(peer));
                self.sessions.insert(self.key(line.pid), session, peer.name.len());
                self.sessions.trim(GENERATION_BYTES / 8);
            }
            Fact::Opened { id, peer, is_copy } => {
                self.end(id)?;
                let submitter = Some(self.submitter(peer));
                self.update(id, |message, _| {
                    (message.submitter, message.is_copy) = (submitter, is_copy)
                });
            }
            Fact::MessageId { id, message_id } => {
                self.update(id, |message, _| message.message_id = hashed(message_id));
            }
            Fact::Sender { id, sender } => {
                self.update(id, |message, links| set_sender(message, sender, links));
            }
            Fact::Received { id, mut peer, sender, message_id } => {
                peer.authenticated |= self.session(line).is_some_and(|known| known.ip == peer.ip);
                let submitter = Some(self.submitter(peer));
                self.update(id, |message, links| {
                    (message.submitter, message.message_id) = (submitter, hashed(message_id));
                    message.hides_aliases = true;
                    set_sender(message, sender, links);
                });
            }
            Fact::Delivery { id, recipients, is_expanded, status } => {
                self.update(id, |message, _| {
                    for address in recipients {
                        message.add(address, Recipient { stopped: None, is_expanded });
                    }
                    message.deferred = matches!(status, Status::Deferred).then_some(time);
                });
                if reply::is_spam_verdict(status) {
                    self.mark_spam(id, "");
                }
                if let Status::Sent(reply) = status
                    && let Some(copy) = reply::queued_as(reply).filter(|copy| *copy != id)
                    && let Some(copy) = self.messages.get_mut(self.key(copy))
                {
                    copy.is_copy = true;
                }
            }
            Fact::Refusal { id, peer, envelope, stop } => {
                let known = self.messages.get(self.key(id)).and_then(|open| open.submitter.clone());
                let submitter = known.unwrap_or_else(|| self.submitter(peer));
                self.add_unqueued(submitter, &envelope, self.replies.outcome(stop))?;
            }
            Fact::RecipientStopped { id, recipient, stop } => {
                let stopped = Some(self.replies.outcome(stop));
                let how = Recipient { stopped, is_expanded: false };
                self.update(id, |message, _| message.add(recipient, how));
            }
            Fact::MessageStopped { id, envelope, stop } => {
                let outcome = self.replies.outcome(stop);
                self.update(id, |message, _| {
                    message.outcome = outcome;
                    if let Some(LoggedEnvelope { sender, recipient, helo }) = envelope {
                        (message.sender, message.helo) = (Some(sender.into()), helo.into());
                        message.add(recipient, Recipient::default());
                    }
                });
                if outcome == ReplyMeaning::Spam {
                    self.mark_spam(id, "");
                }
            }
            Fact::Proxied { queued_as, envelope, stop } => {
                let Some(submitter) = self.session(line).cloned() else { return Ok(()) };
                let outcome =
                    stop.map_or(ReplyMeaning::Accepted, |stop| self.replies.outcome(stop));
                match queued_as.filter(|id| self.messages.get(self.key(id)).is_some()) {
                    // Only the filter's copy has all the recipients: count it as the original.
                    Some(id) => self.update(id, |message, links| {
                        (message.submitter, message.is_copy) = (Some(submitter), false);
                        links.arrived(message);
                    }),
                    None => self.add_unqueued(submitter, &envelope, outcome)?,
                }
            }
            Fact::Marked { id, message_id } => self.mark_spam(id, message_id),
            Fact::Nothing => {}
        }
        self.evict(GENERATION_BYTES)
    }

    pub fn finish(mut self) -> Result<Attempts> {
        // Evict both generations, at a time so late that no message is kept as deferred.
        self.time = u64::MAX;
        self.evict(0)?;
        self.evict(0)?;
        Ok(self.attempts)
    }

    fn key(&self, id: &str) -> u64 {
        key((self.host, id))
    }

    fn submitter(&self, Peer { ip, name, authenticated }: Peer<'_>) -> Submitter {
        let is_inside = ip.is_none_or(|ip| Network::any_contains(&self.our_networks, ip));
        Submitter { ip, name: name.into(), is_ours: authenticated || is_inside, authenticated }
    }

    fn session(&self, line: &SyslogLine<'_>) -> Option<&Submitter> {
        let (since, submitter) = self.sessions.get(self.key(line.pid))?;
        (self.time <= since + SESSION_SECONDS).then_some(submitter)
    }

    fn update(&mut self, id: &str, update: impl FnOnce(&mut QueuedMessage, &mut MessageLinks)) {
        let key = self.key(id);
        if let Some(message) = self.messages.get_mut(key) {
            let before = message.weight();
            update(message, &mut self.links);
            let growth = message.weight().saturating_sub(before);
            self.messages.grow(growth);
        } else {
            let mut message = Box::new(QueuedMessage::new(self.input, self.time, self.host));
            update(&mut message, &mut self.links);
            let weight = message.weight();
            self.messages.insert(key, message, weight);
        }
    }

    /// Marks a message as spam. Its Message-ID is marked too, because the verdict may be on a copy
    /// with another queue id, or on another host, while it is the original that counts.
    fn mark_spam(&mut self, id: &str, message_id: &str) {
        let mut message_id = hashed(message_id);
        if let Some(message) = self.messages.get_mut(self.key(id)) {
            message.outcome = ReplyMeaning::Spam;
            message_id = message.message_id.or(message_id);
        }
        if let Some(message_id) = message_id {
            self.links.mark_spam(message_id, self.time);
        }
    }

    /// Adds mail that has no queue id to follow, such as a refused RCPT: one line tells all of it.
    fn add_unqueued(
        &mut self,
        submitter: Submitter,
        to: &LoggedEnvelope<'_>,
        outcome: ReplyMeaning,
    ) -> Result<()> {
        let mut message = QueuedMessage::new(self.input, self.time, self.host);
        (message.submitter, message.outcome) = (Some(submitter), outcome);
        (message.sender, message.helo) = (Some(to.sender.into()), to.helo.into());
        message.add(to.recipient, Recipient::default());
        if outcome == ReplyMeaning::Accepted {
            self.links.arrived(&mut message);
        }
        self.attempts.add(&message)
    }

    fn evict(&mut self, limit: usize) -> Result<()> {
        let mut oldest = Vec::from_iter(self.messages.trim(limit));
        oldest.sort_by_key(|(_, message)| (message.time, message.message_id.is_some()));
        let mut kept = 0;
        for (key, message) in oldest {
            // Keep deferred mail: it may wait for a filter that is down, and yet be called spam.
            let is_waiting = message.submitter.is_some()
                && message.deferred.is_some_and(|at| self.time < at + BACKOFF_SECONDS);
            if is_waiting && message.outcome == ReplyMeaning::Accepted && kept < limit / 2 {
                let weight = message.weight();
                kept += weight;
                self.messages.insert(key, message, weight);
            } else {
                self.emit(message)?;
            }
        }
        Ok(())
    }

    fn end(&mut self, id: &str) -> Result<()> {
        self.messages.remove(self.key(id)).map_or(Ok(()), |message| self.emit(message))
    }

    fn emit(&mut self, mut message: Box<QueuedMessage>) -> Result<()> {
        let Some(is_ours) = message.submitter.as_ref().map(|submitter| submitter.is_ours) else {
            return Ok(());
        };
        if message.is_copy || (is_ours && self.links.came_from_outside(&message)) {
            return Ok(());
        }
        if message.outcome == ReplyMeaning::Accepted && self.links.is_marked(&message) {
            message.outcome = ReplyMeaning::Spam;
        }
        if message.hides_aliases && !is_ours {
            self.links.restore_aliases(&mut message);
        }
        self.attempts.add(&message)
    }
}

fn hashed(message_id: &str) -> Option<u64> {
    (!message_id.is_empty()).then(|| key(message_id))
}

/// Postfix repeats the sender with every attempt to deliver.
fn set_sender(message: &mut QueuedMessage, sender: &str, links: &mut MessageLinks) {
    if message.sender.is_none() {
        message.sender = Some(sender.into());
        links.arrived(message);
    }
}
