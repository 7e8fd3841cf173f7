//! Clients that look like real mail servers and never retried: where mail may be getting lost.

use std::net::IpAddr;

use greygate_store::{Key, Kind, Store, Time, records};

use crate::config::settings::{Greylist, Span};
use crate::mail::{Attempt, Client, has_server_word, has_subscriber_word, host_part, registrable};

/// A silent client's record outlasts its waiting tuples, since people notice missing mail late.
const KEPT: Span = Span::days(14);

/// Counts a first deferral if the client looks like a mail server. The store drops the record when
/// the mail is retried, by this client or by another host.
pub(crate) fn count_deferral(store: &Store, settings: &Greylist, attempt: &Attempt<'_>, now: Time) {
    let Client { name, ip, .. } = attempt.client;
    if !name.is_empty()
        && (!is_subscriber_name(name, *ip) || is_senders_own(name, attempt.sender.domain()))
    {
        let mut record = records::Silent::default();
        (record.first_seen, record.last_seen, record.expires) = (now, now, now + KEPT.0);
        (record.deferrals, record.last_sender) = (1, attempt.sender.to_string());
        record.origin = settings.origin_of(attempt.client);
        store.tally(Key::of_client(Kind::Silent, record.origin.machine()), record.into());
    }
}

/// Whether this is a name that an ISP gives to every address, such as `dsl-192-0-2-1.example.net`.
fn is_subscriber_name(name: &str, ip: Option<IpAddr>) -> bool {
    let host = host_part(name);
    let spells_address = || {
        let Some(IpAddr::V4(ip)) = ip else { return false };
        let numbers = || host.split(|c: char| !c.is_ascii_digit()).flat_map(str::parse::<u8>);
        ip.octets().iter().filter(|&&octet| numbers().any(|number| number == octet)).count() >= 3
    };
    !has_server_word(name) && (has_subscriber_word(name) || spells_address())
}

pub(crate) fn is_senders_own(name: &str, sender_domain: &str) -> bool {
    Some(registrable(name))
        .is_some_and(|pool| !pool.is_empty() && pool == registrable(sender_domain))
}
