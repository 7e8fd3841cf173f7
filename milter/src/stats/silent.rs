//! Clients that look like real mail servers and never retried: where mail may be getting lost.

use std::net::IpAddr;
use std::time::Duration;

use anyhow::Result;
use greygate_store::records::{self, Typed};
use greygate_store::{Key, Kind, Store, Tag, Time};
use serde::{Deserialize, Serialize};

use crate::mail::{Attempt, Client, registrable, split};
use crate::settings::{Greylist, Span};
use crate::system::parse_ip;

/// Longer than pending tuples, since people notice missing mail late.
const KEPT: Span = Span::days(14);
/// Nearly every real server has retried by then.
const OVERDUE: Duration = Duration::from_secs(3600);
const LISTED: usize = 1000;

/// What a word of a host's name starts with.
const SERVER_WORDS: [&str; 8] = ["mail", "mx", "smtp", "mta", "relay", "out", "mout", "exchange"];
const SUBSCRIBER_WORDS: [&str; 10] =
    ["dsl", "adsl", "vdsl", "dyn", "dhcp", "dial", "ppp", "cable", "broadband", "pool"];

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Overdue {
    pub client: String,
    pub client_name: String,
    pub deferred: u32,
    pub last_sender: String,
    pub first_seen: Time,
    pub last_seen: Time,
    /// What would whitelist it.
    pub command: String,
}

/// Notes a new tuple. The store drops the note when the client, or another for it, retries.
pub(crate) fn note(store: &Store, settings: &Greylist, attempt: &Attempt<'_>, now: Time) {
    let Client { name, ip, .. } = attempt.client;
    if !name.is_empty()
        && (!is_subscribers(name, *ip) || is_senders_own(name, attempt.sender.domain()))
    {
        let mut note = records::Silent::default();
        (note.first_seen, note.last_seen, note.expires) = (now, now, now + KEPT.0);
        (note.deferrals, note.last_sender) = (1, attempt.sender.to_string());
        note.origin = attempt.client.origin(settings);
        store.tally(Key::of_client(Kind::Silent, note.origin.machine()), note.into());
    }
}

/// Whether it is the kind of name that an ISP gives to every address.
fn is_subscribers(name: &str, ip: Option<IpAddr>) -> bool {
    let host = name.strip_suffix(registrable(name)).unwrap_or(name);
    let has = |starts: &[&str]| {
        let mut words = host.split(|c: char| !c.is_ascii_alphabetic());
        words.any(|word| starts.iter().any(|start| word.starts_with(start)))
    };
    let spells_address = || {
        let Some(IpAddr::V4(ip)) = ip else { return false };
        let numbers = || host.split(|c: char| !c.is_ascii_digit()).flat_map(str::parse::<u8>);
        ip.octets().iter().filter(|&&octet| numbers().any(|number| number == octet)).count() >= 3
    };
    !has(&SERVER_WORDS) && (has(&SUBSCRIBER_WORDS) || spells_address())
}

fn is_senders_own(name: &str, sender_domain: &str) -> bool {
    Some(registrable(name))
        .is_some_and(|pool| !pool.is_empty() && pool == registrable(sender_domain))
}

/// First those whose pool is known to retry, and last those that send only for their own domain, as
/// spammers do too. Within each, those with the most mail first.
pub(crate) async fn list(
    store: &Store,
    settings: &Greylist,
    since: Option<Time>,
    now: Time,
    is_listed: impl Fn(&Client) -> bool,
) -> Result<Vec<Overdue>> {
    let overdue = OVERDUE.max(settings.delay.0 * 2);
    let (mut scan, mut found) = (store.find(&Tag::Silent).await?, Vec::new());
    let keep_most = |found: &mut Vec<(Key, Overdue)>| {
        found.sort_by_cached_key(|(_, client)| {
            let is_own = is_senders_own(&client.client_name, split(&client.last_sender).1);
            (is_own, std::cmp::Reverse((client.deferred, client.last_seen)))
        });
        found.truncate(LISTED);
    };
    while let Some(rows) = scan.next().await? {
        for row in rows {
            if let Typed::Silent(note) = Typed::of(row.key.kind, row.record)
                && (note.first_seen + overdue..=note.expires).contains(&now)
                && Some(note.last_seen) >= since
                && let Some(ip) = parse_ip(note.origin.address.as_bytes())
                && !is_listed(&Client::new(Some(ip), note.origin.name.as_bytes()))
            {
                let client = Overdue {
                    client: ip.to_string(),
                    client_name: note.origin.name,
                    deferred: note.deferrals,
                    last_sender: note.last_sender,
                    first_seen: note.first_seen,
                    last_seen: note.last_seen,
                    // By address: a name is the client's own choice, and this is for pasting into a shell.
                    command: format!("greygate whitelist add client {ip}"),
                };
                found.push((Key::of_client(Kind::Client, &row.key.client), client));
            }
        }
        if found.len() > 2 * LISTED {
            keep_most(&mut found);
        }
    }
    keep_most(&mut found);
    for earlier in store.get(found.iter().map(|(key, _)| key.clone()).collect(), now).await? {
        if records::Client::from(earlier.record).passes > 0 {
            found.retain(|(key, _)| *key != earlier.key);
        }
    }
    let pool_of = |client: &Overdue| Key::of_client(Kind::Pool, registrable(&client.client_name));
    let mut retrying =
        store.get(found.iter().map(|(_, client)| pool_of(client)).collect(), now).await?;
    retrying.retain(|pool| records::Pool::from(pool.record.clone()).retried > 0);
    found.sort_by_cached_key(|(_, client)| {
        let key = pool_of(client);
        !retrying.iter().any(|pool| pool.key == key)
    });
    Ok(found.into_iter().map(|(_, client)| client).collect())
}
