//! What a reply in the log means for the mail that got it.

use super::fact::{Status, Stop, between};
use crate::config::settings::Settings;

/// What came of one attempt. Attempts in the same second are sorted in the order of these variants.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum ReplyMeaning {
    Greylisted,
    Refused,
    Spam,
    #[default]
    Accepted,
}

#[derive(Default)]
pub(super) struct Replies {
    /// Parts of greylisters' replies, in lower case.
    greylisting: Vec<String>,
}

impl Replies {
    pub fn new(settings: &Settings) -> Self {
        // The last two are rspamd's and iRedAPD's.
        let known = [
            "greylist",
            "graylist",
            "grey-list",
            "gray-list",
            "4.7.1 try again later",
            "intentional policy rejection",
        ];
        let mut greylisting = Vec::from(known.map(String::from));
        let ours = settings.greylist.reply.to_string().to_ascii_lowercase();
        let text = ours.splitn(3, ' ').last().unwrap_or_default();
        let fixed = text.split(['{', '}']).step_by(2).max_by_key(|part| part.len());
        greylisting.extend(fixed.filter(|part| part.len() >= 8).map(String::from));
        Self { greylisting }
    }

    pub fn outcome(&self, stop: Stop<'_>) -> ReplyMeaning {
        match stop {
            Stop::Envelope(reply) | Stop::Content(reply) if reply.starts_with('4') => {
                let reply = wording(reply);
                // Address verification quotes another server, whose greylisting is not ours.
                let ours = reply.split(" said: ").next().unwrap_or_default();
                let is_greylisting = self.greylisting.iter().any(|part| ours.contains(part));
                if is_greylisting { ReplyMeaning::Greylisted } else { ReplyMeaning::Refused }
            }
            Stop::Envelope(_) => ReplyMeaning::Refused,
            // A message that is too big need not be spam.
            Stop::Content(reply) if reply.starts_with("552") || reply.contains("5.3.4") => {
                ReplyMeaning::Refused
            }
            // Wanted mail from mailing lists fails DMARC too.
            Stop::Content(reply) if wording(reply).contains("dmarc") => ReplyMeaning::Refused,
            Stop::Content(_) | Stop::Dropped => ReplyMeaning::Spam,
        }
    }
}

/// The reply in lower case and without its `<addresses>`, in which a sender could put any word.
fn wording(reply: &str) -> String {
    let parts = reply.split('<').map(|part| part.split_once('>').map_or(part, |(_, after)| after));
    let mut wording: String = parts.collect();
    wording.make_ascii_lowercase();
    wording
}

/// Whether the next hop, a filter after the queue, discarded or refused the message as spam.
pub(super) fn is_spam_verdict(status: Status<'_>) -> bool {
    match status {
        Status::Sent(reply) => reply.contains("Ok, discarded"),
        Status::Failed(reply) => wording(reply).split([' ', ',', ':', '(', ')']).any(|word| {
            matches!(word.trim_end_matches('.'), "spam" | "ube" | "virus" | "infected")
        }),
        Status::Deferred => false,
    }
}

/// The queue id that the next hop gave the message.
pub(super) fn queued_as(reply: &str) -> Option<&str> {
    let sendmail = || reply.split_once(" Message accepted")?.0.rsplit([' ', '(']).next();
    let postfix = between(reply, "queued as ", ')');
    postfix.or_else(sendmail)?.split(|c: char| !c.is_ascii_alphanumeric()).next()
}
