//! Clients that look like real mail servers and never retried: where mail may be getting lost.

use std::time::Duration;

use anyhow::Result;
use greygate_store::{Class, Key, Kind, Record, Row, Time};
use serde::{Deserialize, Serialize};

use super::Since;
use crate::config::{Config, Span};
use crate::engine::{Attempt, Client, Engine, parse_ip, registrable};

/// Longer than pending tuples, since people notice missing mail late.
const KEPT: Span = Span::days(14);
/// Nearly every real server has retried by then.
const OVERDUE: Duration = Duration::from_secs(3600);
const LISTED: usize = 1000;

const SERVER_NAMES: [&str; 8] = ["mail", "mx", "smtp", "mta", "relay", "out", "mout", "exchange"];

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Silent {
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
pub(crate) fn note(engine: &Engine, config: &Config, attempt: &Attempt<'_>, now: Time) {
    let name = &attempt.client.name;
    let is_senders_own = || {
        Some(registrable(name))
            .is_some_and(|pool| !pool.is_empty() && pool == registrable(attempt.sender.domain()))
    };
    if !name.is_empty()
        && (SERVER_NAMES.iter().any(|start| name.starts_with(start)) || is_senders_own())
    {
        let origin = attempt.client.origin(&config.settings.greylist);
        let key = Key::of_client(Kind::Silent, origin.machine());
        let record = Record::new(now, Some(now + KEPT.0));
        engine
            .store()
            .tally(key, Record { deferred: 1, origin, note: attempt.sender.to_string(), ..record });
    }
}

/// Those with the most mail first.
pub(crate) async fn list(engine: &Engine, since: Option<Since>) -> Result<Vec<Silent>> {
    let (now, config) = (engine.now(), engine.config());
    let (since, overdue) =
        (since.map(|since| since.time(now)), OVERDUE.max(config.settings.greylist.delay.0 * 2));
    let is_wanted = |Row { key, record }: &Row| {
        let client = || {
            Client::new(parse_ip(record.origin.address.as_bytes()), record.origin.name.as_bytes())
        };
        key.kind == Kind::Silent
            && record.is_live(now)
            && record.first + overdue <= now
            && Some(record.last) >= since
            && client().ip.is_some()
            && engine.listed_client(&config, &client(), now).is_none()
    };
    engine.write_counts().await?;
    let (mut scan, mut rows) =
        (engine.store().scan(Class::Pending..=Class::Pending).await?, Vec::new());
    let keep_most = |rows: &mut Vec<Row>| {
        rows.sort_by_key(|row| std::cmp::Reverse((row.record.deferred, row.record.last)));
        rows.truncate(LISTED);
    };
    while let Some(more) = scan.next().await? {
        rows.extend(more.into_iter().filter(is_wanted));
        if rows.len() > 2 * LISTED {
            keep_most(&mut rows);
        }
    }
    keep_most(&mut rows);
    let earlier = engine
        .store()
        .get(rows.iter().map(|row| Key::of_client(Kind::Client, &row.key.client)).collect(), now)
        .await?;
    rows.retain(|row| {
        !earlier
            .iter()
            .any(|client| client.key.client == row.key.client && client.record.proven > 0)
    });
    Ok(rows.into_iter().filter_map(|row| Silent::of(row.record)).collect())
}

impl Silent {
    fn of(record: Record) -> Option<Self> {
        // By address: a name is the client's own choice, and this is for pasting into a shell.
        let client = parse_ip(record.origin.address.as_bytes())?;
        Some(Self {
            client: client.to_string(),
            client_name: record.origin.name,
            deferred: record.deferred,
            last_sender: record.note,
            first_seen: record.first,
            last_seen: record.last,
            command: format!("greygate whitelist add client {client}"),
        })
    }
}
