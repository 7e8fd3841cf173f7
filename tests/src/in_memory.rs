//! A back end that keeps its records in a map, and misbehaves when a test tells it to.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use greygate_store::backend::{Backend, Change, Losses, Scan, Size, Slot, Version};
use greygate_store::{Class, Error, Key, Record, Result, Row, Time};
use parking_lot::{Mutex, MutexGuard};

use crate::PATIENCE;

/// Small, so that code which reads only the first batch of a scan fails its test.
const ROWS_PER_BATCH: usize = 3;

/// Clones share their records. A test can keep one to look behind the store, or give one to each
/// of two stores to play two daemons.
#[derive(Clone, Default)]
pub struct InMemory(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    records: BTreeMap<Key, Slot>,
    last_version: u64,
    entries_version: u64,
    has_unsynced_changes: bool,
    fault: Option<String>,
    is_stalled: bool,
    losses: Losses,
    races_to_lose: usize,
    lost_races: usize,
    missed_deadlines: usize,
}

impl InMemory {
    pub fn new() -> Self {
        Self::default()
    }

    /// While there is a fault, every request fails with it. The records are kept.
    pub fn set_fault(&self, fault: Option<String>) {
        self.0.lock().fault = fault;
    }

    /// A request that is made during a stall is never answered.
    pub fn set_stalled(&self, is_stalled: bool) {
        self.0.lock().is_stalled = is_stalled;
    }

    /// What it claims to have dropped for lack of room. It drops nothing by itself.
    pub fn set_losses(&self, losses: Losses) {
        self.0.lock().losses = losses;
    }

    /// Refuses the next so many changes, as if another daemon had been first each time.
    pub fn lose_races(&self, count: usize) {
        self.0.lock().races_to_lose = count;
    }

    /// How many changes it has refused.
    pub fn lost_races(&self) -> usize {
        self.0.lock().lost_races
    }

    /// How often the store has reported that mail waited too long for it.
    pub fn missed_deadlines(&self) -> usize {
        self.0.lock().missed_deadlines
    }

    /// Whether `sync` was called after the last change.
    pub fn is_synced(&self) -> bool {
        !self.0.lock().has_unsynced_changes
    }

    /// Every record in the order of the keys, including expired ones that are not yet swept.
    pub fn rows(&self) -> Vec<Row> {
        self.0.lock().rows().collect()
    }

    /// Starts a request. Other tasks get a turn first, as they would during real I/O, so that
    /// operations which a test runs side by side really do race.
    async fn request(&self) -> Result<MutexGuard<'_, State>> {
        tokio::task::yield_now().await;
        if self.0.lock().is_stalled {
            std::future::pending::<()>().await;
        }
        let state = self.0.lock();
        state.fault.clone().map_or(Ok(state), |fault| Err(Error::Unavailable(fault)))
    }
}

impl State {
    fn slot(&self, key: &Key) -> Slot {
        self.records.get(key).cloned().unwrap_or_default()
    }

    fn rows(&self) -> impl Iterator<Item = Row> {
        let records = self.records.iter();
        records
            .filter_map(|(key, slot)| Some(Row { key: key.clone(), record: slot.record.clone()? }))
    }

    fn apply(&mut self, &Change { key, based_on, ref record }: &Change<'_>) -> bool {
        if self.races_to_lose > 0 || self.slot(key).version != *based_on {
            self.races_to_lose = self.races_to_lose.saturating_sub(1);
            self.lost_races += 1;
            return false;
        }
        self.last_version += 1;
        self.has_unsynced_changes = true;
        // Whether a record is an operator's entry depends on its kind alone.
        if Record::default().class(key.kind) == Class::Operator {
            self.entries_version += 1;
        }
        let slot = Slot { record: record.clone(), version: Version::Number(self.last_version) };
        match record {
            Some(_) => self.records.insert(key.clone(), slot),
            None => self.records.remove(key),
        };
        true
    }
}

#[async_trait]
impl Backend for InMemory {
    async fn get(&self, keys: &[Key]) -> Result<Vec<Slot>> {
        let state = self.request().await?;
        Ok(keys.iter().map(|key| state.slot(key)).collect())
    }

    async fn swap(&self, changes: &[Change<'_>], _now: Time) -> Result<Vec<bool>> {
        let mut state = self.request().await?;
        Ok(changes.iter().map(|change| state.apply(change)).collect())
    }

    async fn settle(&self) -> Result<()> {
        self.request().await.map(drop)
    }

    async fn sync(&self) -> Result<()> {
        self.request().await?.has_unsynced_changes = false;
        Ok(())
    }

    async fn scan(&self, classes: RangeInclusive<Class>) -> Result<Box<dyn Scan>> {
        let state = self.request().await?;
        let rows = state.rows().filter(|row| classes.contains(&row.record.class(row.key.kind)));
        Ok(Box::new(Snapshot(rows.collect::<Vec<_>>().into_iter())))
    }

    async fn entries_version(&self) -> Result<u64> {
        Ok(self.request().await?.entries_version)
    }

    async fn size(&self) -> Result<Size> {
        Ok(Size { records: self.request().await?.records.len() as u64, bytes: 0 })
    }

    async fn tend(&self, now: Time) {
        self.0.lock().records.retain(|_, slot| slot.live(now).is_some());
    }

    fn fault(&self) -> Option<String> {
        self.0.lock().fault.clone()
    }

    fn losses(&self) -> Losses {
        self.0.lock().losses
    }

    /// Short only during a stall, so that no test depends on the machine's speed.
    fn deadline(&self) -> Duration {
        if self.0.lock().is_stalled { Duration::from_millis(10) } else { PATIENCE }
    }

    fn overdue(&self) {
        self.0.lock().missed_deadlines += 1;
    }

    async fn close(&self) -> Result<()> {
        self.sync().await
    }
}

struct Snapshot(std::vec::IntoIter<Row>);

#[async_trait]
impl Scan for Snapshot {
    async fn next(&mut self) -> Result<Option<Vec<Row>>> {
        let batch: Vec<Row> = self.0.by_ref().take(ROWS_PER_BATCH).collect();
        Ok((!batch.is_empty()).then_some(batch))
    }
}
