//! A daemon's background work on Redis. Commands do none of it, so one that reads writes nothing.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use redis::cmd;
use tokio::task::JoinSet;
use tokio::time::sleep;

use super::link::sum_of;
use super::server::Server;
use super::{coverage, entries};
use crate::backend::Losses;
use crate::{Result, Time};

const ASK_SENTINELS: Duration = Duration::from_millis(500);
const LONGEST_REST: Duration = Duration::from_secs(60);
/// Rounds between sweeps of ended entries: about an hour.
const SWEEP: u64 = 3600;

#[derive(Default)]
pub(super) struct Upkeep {
    /// The background tasks, which also end when this is dropped.
    pub tasks: Mutex<JoinSet<()>>,
    /// The time of the latest round.
    pub now: Arc<Mutex<Option<Time>>>,
    pub losses: Mutex<Losses>,
    /// The servers' own count of evictions when it was last read.
    evicted: Mutex<Option<u64>>,
    entries: tokio::sync::Mutex<EntriesUpkeep>,
}

#[derive(Default)]
struct EntriesUpkeep {
    rounds: u64,
    last_sweep: Time,
    /// The entries' version when `entries::adopt` last ran.
    adopted: Option<u64>,
    risk: Option<String>,
    has_logged_denial: bool,
}

impl Upkeep {
    pub async fn round(&self, server: &Arc<Server>, now: Time) {
        let previous_round = self.now.lock().replace(now);
        if previous_round.is_none() {
            // Separate tasks, since a round may be stuck on a primary that does not answer.
            let mut tasks = self.tasks.lock();
            tasks.spawn(follow_sentinels(server.clone()));
            tasks.spawn(keep_indexes_complete(server.clone(), self.now.clone()));
        }
        if server.health.fault().is_some() {
            return server.connect().await;
        }
        // The result is ignored: it is no fault if the Redis user may not run INFO.
        self.count_evictions(server).await;
        let mut entries = self.entries.lock().await;
        let Err(error) = entries.tend(server, now).await else { return };
        let is_denied = server.health.fault().is_none() && error.to_string().contains("ACL");
        if is_denied && !entries.has_logged_denial {
            entries.has_logged_denial = true;
            log::error!("cannot look after the whitelist entries: {error}");
        }
    }

    /// Adds new evictions to `losses`. A full Redis drops keys silently, except under `noeviction`.
    async fn count_evictions(&self, server: &Server) -> Option<()> {
        let mut link = server.link().ok()?;
        let evicted = sum_of(&link.info("stats").await.ok()??, "evicted_keys");
        let before = self.evicted.lock().replace(evicted)?;
        if evicted > before {
            let capacity = link.size().await.ok()?.records;
            let mut losses = self.losses.lock();
            (losses.records, losses.capacity) = (losses.records + (evicted - before), capacity);
        }
        Some(())
    }
}

impl EntriesUpkeep {
    async fn tend(&mut self, server: &Server, now: Time) -> Result<()> {
        let round = self.rounds;
        self.rounds += 1;
        if round.is_multiple_of(10) {
            let risk = entries::eviction_risk(server).await;
            risk.iter().filter(|_| risk != self.risk).for_each(|risk| log::warn!("{risk}"));
            self.risk = risk;
        }
        let command = cmd("GET").arg(&server.keys.entries_version).clone();
        let version = server.ask::<Option<u64>>(command).await?.unwrap_or_default();
        // The first release's version key may expire before its entries, so adopt without one too.
        if self.adopted != Some(version) {
            entries::adopt(server).await?;
            self.adopted = Some(version);
        }
        if round.is_multiple_of(SWEEP) {
            // Delete only what had ended by the previous sweep too, in case the clock has jumped.
            let then = std::mem::replace(&mut self.last_sweep, now).min(now);
            if round > 0 {
                entries::sweep(server, then).await?;
            }
        }
        Ok(())
    }
}

async fn follow_sentinels(server: Arc<Server>) {
    loop {
        // If no Sentinel answers, stay with the present primary.
        let _ = server.follow().await;
        sleep(ASK_SENTINELS).await;
    }
}

async fn keep_indexes_complete(server: Arc<Server>, now: Arc<Mutex<Option<Time>>>) {
    let mut rest = Duration::ZERO;
    loop {
        let (now, began) = (now.lock().unwrap_or_default(), tokio::time::Instant::now());
        let outcome = match server.health.check() {
            Ok(()) => coverage::rebuild(&server, now).await,
            Err(fault) => Err(fault),
        };
        rest = if matches!(outcome, Ok(false)) { rest * 2 } else { Duration::ZERO };
        rest = rest.clamp(Duration::from_secs(1), LONGEST_REST);
        // Rest at least as long as the work took: evictions or the first release soon undo it.
        sleep(rest + began.elapsed()).await;
    }
}
