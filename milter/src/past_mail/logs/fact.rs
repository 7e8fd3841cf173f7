//! What one line tells, whichever program wrote it.

use std::net::IpAddr;

use crate::base::system::parse_ip;

#[derive(Clone, Copy)]
pub(super) struct Peer<'a> {
    /// `None` for local submission.
    pub ip: Option<IpAddr>,
    /// Confirmed, or else empty or `unknown`.
    pub name: &'a str,
    pub authenticated: bool,
}

impl<'a> Peer<'a> {
    pub const LOCAL: Self = Self { ip: None, name: "", authenticated: false };

    /// Reads `name[address]`, and returns what follows.
    pub fn parse(text: &'a str) -> Option<(Self, &'a str)> {
        let (name, rest) = text.split_once('[')?;
        let (address, rest) = rest.split_once(']')?;
        let ip = Some(parse_ip(address.as_bytes())?);
        Some((Self { ip, name: name.trim_end(), authenticated: false }, rest))
    }
}

/// Why mail went no further.
#[derive(Clone, Copy)]
pub(super) enum Stop<'a> {
    /// A reply to the envelope, starting with its code.
    Envelope(&'a str),
    /// A reply to the message itself.
    Content(&'a str),
    /// Discarded or quarantined.
    Dropped,
}

pub(super) struct LoggedEnvelope<'a> {
    pub sender: &'a str,
    pub recipient: &'a str,
}

/// `id` is the queue id.
pub(super) enum Fact<'a> {
    /// Who is talking to this process.
    Session(Peer<'a>),
    /// Postfix opens a queue file. It `is_copy` if it names an earlier one.
    Opened {
        id: &'a str,
        peer: Peer<'a>,
        is_copy: bool,
    },
    MessageId {
        id: &'a str,
        message_id: &'a str,
    },
    Sender {
        id: &'a str,
        sender: &'a str,
    },
    /// Sendmail's summary of a transaction.
    Received {
        id: &'a str,
        peer: Peer<'a>,
        sender: &'a str,
        message_id: &'a str,
    },
    /// An attempt to deliver. The recipient `is_expanded` if the client gave another.
    Delivery {
        id: &'a str,
        recipients: Vec<&'a str>,
        is_expanded: bool,
        status: Status<'a>,
    },
    /// Postfix stops one recipient, and says all there is to know.
    Refusal {
        id: &'a str,
        peer: Peer<'a>,
        envelope: LoggedEnvelope<'a>,
        stop: Stop<'a>,
    },
    /// Sendmail stops one recipient.
    RecipientStopped {
        id: &'a str,
        recipient: &'a str,
        stop: Stop<'a>,
    },
    MessageStopped {
        id: &'a str,
        envelope: Option<LoggedEnvelope<'a>>,
        stop: Stop<'a>,
    },
    /// A filter before Postfix's queue has answered, and perhaps queued the message.
    Proxied {
        queued_as: Option<&'a str>,
        envelope: LoggedEnvelope<'a>,
        stop: Option<Stop<'a>>,
    },
    /// A filter found spam or a virus. Either name may be empty.
    Marked {
        id: &'a str,
        message_id: &'a str,
    },
    /// The line says nothing of use.
    Nothing,
}

#[derive(Clone, Copy)]
pub(super) enum Status<'a> {
    /// With the next server's reply.
    Sent(&'a str),
    Failed(&'a str),
    Deferred,
}

/// The text between the first `start` and the next `end`.
pub(super) fn between<'a>(text: &'a str, start: &str, end: char) -> Option<&'a str> {
    let rest = text.split_once(start)?.1;
    Some(rest.split_once(end).map_or(rest, |(inside, _)| inside))
}

/// The queue id that starts a line, and the rest.
pub(super) fn queue_id(text: &str) -> Option<(&str, &str)> {
    let (id, rest) = text.split_at(text.bytes().position(|byte| !byte.is_ascii_alphanumeric())?);
    let is_word = id.bytes().all(|byte| byte.is_ascii_lowercase());
    Some((id, rest.strip_prefix(": ").filter(|_| !is_word)?))
}
