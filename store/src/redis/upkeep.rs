//! What a daemon does for Redis besides mail. Commands do none of it, so reading writes nothing.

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
    /// They end when this is dropped.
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
    /// Their version when they were last adopted.
    adopted: Option<u64>,
    risk: Option<String>,
    has_logged_denial: bool,
}

impl Upkeep {
    pub async fn round(&self, server: &Arc<Server>, now: Time) {
        let previous_round = self.now.lock().replace(now);
        if previous_round.is_none() {
            // On their own, since a round may be stuck on a primary that does not answer.
            let mut tasks = self.tasks.lock();
            tasks.spawn(follow_sentinels(server.clone()));
            tasks.spawn(keep_indexes_complete(server.clone(), self.now.clone()));
        }
        if server.health.fault().is_some() {
            return server.connect().await;
        }
        // A login that may not ask is no fault.
        self.count_evictions(server).await;
        let mut entries = self.entries.lock().await;
        let Err(error) = entries.tend(server, now).await else { return };
        let is_denied = server.health.fault().is_none() && error.to_string().contains("ACL");
        if is_denied && !entries.has_logged_denial {
            entries.has_logged_denial = true;
            log::error!("cannot look after the whitelist entries: {error}");
        }
    }

    /// Under any policy but `noeviction`, a full Redis drops keys without a word.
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
        // Release 1's version lapses after a day, and its entries may not.
        if self.adopted != Some(version) {
            entries::adopt(server).await?;
            self.adopted = Some(version);
        }
        if round.is_multiple_of(SWEEP) {
            // An entry must have ended at two sweeps, so a clock that jumps deletes none.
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
        // Without Sentinels, the primary is the best there is.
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
        // Beside release 1, or while Redis evicts, the work is soon undone.
        sleep(rest + began.elapsed()).await;
    }
}
