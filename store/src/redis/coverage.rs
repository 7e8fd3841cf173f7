//! Checks whether the tags' indexes list every record, and rebuilds them if not.
//!
//! They may be incomplete after Redis restarts or evicts a key, so the marker in the key `indexed`
//! holds Redis's run id and count of evictions, and is valid only while those stay the same. The
//! first release also writes records without indexing them. It is detected because it rewrites the
//! day's counts without the `SIGNATURE` that later releases append.

use std::time::Duration;

use futures_util::future::try_join_all;
use redis::{Cmd, cmd};

use super::index::IndexUpdates;
use super::keys::bytes_of;
use super::scan::RedisScan;
use super::server::{Server, swap_command};
use crate::backend::{Change, Scan};
use crate::{Class, Key, Kind, Result, Time, codec};

/// Every release ignores bytes after a record. No record ends with these, which are not UTF-8.
pub(super) const SIGNATURE: &[u8] = b"\xffindexed";
/// How long a daemon's claim to the rebuild lasts unless it is renewed, in milliseconds.
const CLAIM_TTL: u64 = 15_000;
const BUILDING: &str = "building";
const DAY: Duration = Duration::from_secs(86_400);

/// The command that deletes the marker, if `change` overwrites an unsigned day. It must be sent
/// first, since the change erases the only sign that the first release has written.
pub(super) fn reset(server: &Server, change: &Change<'_>) -> Option<Cmd> {
    let old = bytes_of(change.based_on);
    (change.key.kind == Kind::Day && !old.is_empty() && !old.ends_with(SIGNATURE))
        .then(|| cmd("DEL").arg(&server.keys.indexed).clone())
}

pub(super) async fn is_complete(server: &Server, now: Time) -> Result<bool> {
    // Check the days first: the marker is withdrawn before a day is signed, so one check will fail.
    Ok(unsigned_days(server, now).await?.is_empty()
        && valid_marker(server).await? == Some(read_marker(server).await?))
}

/// Indexes all records, unless that is done or another daemon is at it. Returns false if the
/// indexes could not be completed, so that the caller backs off.
pub(super) async fn rebuild(server: &Server, now: Time) -> Result<bool> {
    let Some(valid) = valid_marker(server).await? else { return Ok(false) };
    let (days, found) = (unsigned_days(server, now).await?, read_marker(server).await?);
    if found.starts_with(BUILDING) || (found == valid && days.is_empty()) {
        return Ok(true);
    }
    let claim = format!("{BUILDING} {}", getrandom::u64().unwrap_or_default());
    let is_claimed = replace_marker(server, &found, &claim, CLAIM_TTL).await?;
    if !is_claimed {
        return Ok(true);
    }
    for (name, old) in days {
        let day = codec::read_record(&old).unwrap_or_default();
        // Count from the record's last change at the latest, so a fast clock cannot cut the TTL.
        let ttl = day.expires.unwrap_or(now).since(now.min(day.last));
        let signed = [&old, SIGNATURE].concat();
        server.ask::<()>(swap_command(&name, &old, &signed, ttl.as_millis() as u64 + 1000)).await?;
    }
    let done = index_all(server, &claim, &valid).await;
    let is_done = matches!(done, Ok(true));
    let marked = replace_marker(server, &claim, if is_done { &valid } else { "" }, 0).await?;
    Ok(done? && marked)
}

async fn index_all(server: &Server, claim: &str, valid: &str) -> Result<bool> {
    let mut scan = RedisScan::start(server, Class::Kept..=Class::Pending).await?;
    while let Some(rows) = scan.next().await? {
        let mut updates = IndexUpdates::default();
        rows.iter()
            .for_each(|row| updates.add(&server.keys, &row.key, &row.record, row.record.last));
        let commands = updates.commands(&server.keys);
        try_join_all(commands.into_iter().map(|command| server.ask::<()>(command))).await?;
        // Stop if the claim is lost, or if Redis has restarted or evicted a key meanwhile.
        let is_renewed = replace_marker(server, claim, claim, CLAIM_TTL).await?;
        if !is_renewed || valid_marker(server).await?.as_deref() != Some(valid) {
            return Ok(false);
        }
        // Give way to mail, which shares this thread and this connection.
        tokio::time::sleep(Duration::from_millis(2)).await;
    }
    Ok(true)
}

async fn read_marker(server: &Server) -> Result<String> {
    let marker: Option<String> = server.ask(cmd("GET").arg(&server.keys.indexed).clone()).await?;
    Ok(marker.unwrap_or_default())
}

async fn replace_marker(server: &Server, old: &str, new: &str, ttl: u64) -> Result<bool> {
    let command = swap_command(&server.keys.indexed, old.as_bytes(), new.as_bytes(), ttl);
    Ok(server.ask::<Option<()>>(command).await?.is_some())
}

/// What the marker holds if the indexes were completed since Redis last restarted or evicted a key.
/// `None` if the Redis user may not run INFO.
async fn valid_marker(server: &Server) -> Result<Option<String>> {
    let (mut link, mut marker) = (server.link()?, String::from("complete"));
    for (section, name) in [("server", "run_id"), ("stats", "evicted_keys")] {
        let servers = link.info(section).await.map_err(|error| server.refusal(&error))?;
        let Some(servers) = servers else { return Ok(None) };
        let mut values: Vec<String> = servers.iter().filter_map(|info| info.get(name)).collect();
        values.sort_unstable();
        marker = format!("{marker} {}", values.join(" "));
    }
    Ok(Some(marker))
}

/// The names and bytes of yesterday's, today's and tomorrow's counts, if they lack `SIGNATURE`.
async fn unsigned_days(server: &Server, now: Time) -> Result<Vec<(String, Vec<u8>)>> {
    let name = |time: Time| {
        let text = time.to_string();
        server.keys.of(&Key::of_client(Kind::Day, text.split('T').next().unwrap_or_default()))
    };
    let names = [now - DAY, now, now + DAY].map(name);
    let values: Vec<Option<Vec<u8>>> = server.ask(cmd("MGET").arg(&names[..]).clone()).await?;
    let days = names.into_iter().zip(values).filter_map(|(name, bytes)| Some((name, bytes?)));
    let is_unsigned =
        |bytes: &[u8]| !bytes.ends_with(SIGNATURE) && codec::read_record(bytes).is_some();
    Ok(days.filter(|(_, bytes)| is_unsigned(bytes)).collect())
}
