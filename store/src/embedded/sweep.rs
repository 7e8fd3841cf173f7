//! Chooses the rows to drop: expired ones, and the least valuable ones when the store is full.

use redb::ReadableTable;

use super::disk::Fault;
use super::row::{self, Place, RowKey};
use crate::pace::Pace;
use crate::{Class, Time};

/// Counts the rows on disk, to know what must go.
pub(super) struct Sweeper {
    max_records: u64,
    kept: u64,
    pending: u64,
    /// Pending rows, by their network's share.
    shares: Vec<u32>,
    /// Where the search for a greedy network's rows goes on.
    cursor: RowKey,
}

impl Sweeper {
    pub fn new(max_records: u64) -> Self {
        let cursor = Place::start_of(Class::Pending);
        Self { max_records, kept: 0, pending: 0, shares: vec![0; 1 << 16], cursor }
    }

    /// Notes a row that was added (1) or removed (-1).
    pub fn count(&mut self, place: Place, bytes: &[u8], change: i8) {
        if place.is_in(Class::Kept) {
            self.kept = self.kept.saturating_add_signed(change.into());
        } else if place.is_in(Class::Pending) {
            self.pending = self.pending.saturating_add_signed(change.into());
            let share = &mut self.shares[row::share_of(bytes)];
            *share = share.saturating_add_signed(change.into());
        }
    }

    /// New mail could never pass if its records had no room, so they always get a tenth.
    fn kept_room(&self) -> u64 {
        self.max_records - self.max_records.div_ceil(10)
    }

    fn pending_room(&self) -> u64 {
        self.max_records - self.kept.min(self.kept_room())
    }

    pub fn is_over_full(&self) -> bool {
        self.kept > self.kept_room() || self.pending > self.pending_room()
    }

    /// Up to `most` rows that should go. Expired ones go first, since that may make room enough.
    pub fn choose(
        &mut self,
        rows: &impl ReadableTable<RowKey, &'static [u8]>,
        now: Time,
        most: usize,
    ) -> Result<Vec<RowKey>, Fault> {
        let mut chosen = Vec::new();
        let mut pace = Pace::default();
        let mut take = |from: RowKey, to: RowKey, count: u64, chosen: &mut Vec<RowKey>| {
            let count = usize::try_from(count).unwrap_or(most).min(most - chosen.len());
            for entry in rows.range(from..to)?.take(count) {
                chosen.push(entry?.0.value());
                pace.step();
            }
            Ok::<(), Fault>(())
        };
        for class in [Class::Pending, Class::Kept, Class::Counters, Class::Operator] {
            take(Place::start_of(class), Place::first_live(class, now), u64::MAX, &mut chosen)?;
        }
        if chosen.is_empty() {
            let excess = self.kept.saturating_sub(self.kept_room());
            take(Place::start_of(Class::Kept), Place::end_of(Class::Kept), excess, &mut chosen)?;
        }
        let excess = self.pending.saturating_sub(self.pending_room());
        if !chosen.is_empty() || excess == 0 {
            return Ok(chosen);
        }
        let fair = u32::try_from(self.pending_room() / 10).unwrap_or(u32::MAX).max(1);
        if self.shares.iter().any(|&share| share > fair) {
            return self.oldest_of_greedy(
                rows,
                fair,
                most.min(usize::try_from(excess).unwrap_or(most)),
            );
        }
        take(Place::start_of(Class::Pending), Place::end_of(Class::Pending), excess, &mut chosen)?;
        Ok(chosen)
    }

    /// A network that holds more than its `fair` share pays for its own flood.
    fn oldest_of_greedy(
        &mut self,
        rows: &impl ReadableTable<RowKey, &'static [u8]>,
        fair: u32,
        most: usize,
    ) -> Result<Vec<RowKey>, Fault> {
        /// Rows to look at in one go, so that commits are not held up.
        const REACH: usize = 50_000;

        let mut chosen = Vec::new();
        let mut pace = Pace::default();
        let from = std::mem::replace(&mut self.cursor, Place::start_of(Class::Pending));
        for (seen, entry) in rows.range(from..=Place::end_of(Class::Pending))?.enumerate() {
            let (key, bytes) = entry?;
            if chosen.len() == most || seen == REACH {
                self.cursor = key.value();
                break;
            }
            if self.shares[row::share_of(bytes.value())] > fair {
                chosen.push(key.value());
            }
            pace.step();
        }
        Ok(chosen)
    }
}
