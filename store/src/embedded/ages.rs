//! Finds the least recently used rows of a class.
//!
//! Rows are ordered by expiry, which is the order of use only among those that last equally long.
//! So they are counted in cohorts, of rows that were used and that expire at about the same times.

use std::collections::BTreeMap;

use super::row::{RowKey, SortKey};
use crate::codec::EvictionFacts;
use crate::{Class, Time};

/// The seconds that count as about the same time.
const PERIOD: u64 = 1024;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Cohort {
    /// The period of last use, or zero for disposable rows, so that they sort first.
    used: u64,
    expires: u64,
}

impl Cohort {
    pub fn of(sort_key: SortKey, row: EvictionFacts) -> Self {
        let used = if row.is_disposable { 0 } else { period_of(row.last_use) };
        Self { used, expires: sort_key.expires().secs() / PERIOD }
    }

    /// The range of keys that holds this cohort's rows, among those of other cohorts.
    pub fn rows(self, class: Class) -> std::ops::RangeInclusive<RowKey> {
        let start = |period: u64| SortKey::first_live(class, Time::from_secs(period * PERIOD));
        start(self.expires)..=(start(self.expires + 1).0 | SortKey::LAST_SERIAL, u64::MAX)
    }
}

fn period_of(time: Time) -> u64 {
    1 + time.secs() / PERIOD
}

#[derive(Default)]
pub(super) struct Ages {
    /// Each cohort's rows, and the number of its last addition.
    cohorts: BTreeMap<Cohort, (u64, u64)>,
    additions: u64,
    pub rows: u64,
    pub disposable: u64,
}

impl Ages {
    /// Counts a row that was added or removed, by its weight.
    pub fn count(&mut self, cohort: Cohort, change: i32) {
        self.rows = self.rows.saturating_add_signed(change.into());
        if cohort.used == 0 {
            self.disposable = self.disposable.saturating_add_signed(change.into());
        }
        let (rows, last_addition) = self.cohorts.entry(cohort).or_default();
        *rows = rows.saturating_add_signed(change.into());
        if change > 0 {
            self.additions += 1;
            *last_addition = self.additions;
        } else if *rows == 0 {
            self.cohorts.remove(&cohort);
        }
    }

    /// The cohorts to drop, enough for `wanted` rows: first disposable rows, then those that a
    /// wrong clock dated in the future, and then the least recently used.
    pub fn least_worth(&self, wanted: usize, now: Time) -> Vec<Cohort> {
        let from = |used: u64| Cohort { used, expires: 0 };
        let (first, future) = (from(1), from(period_of(now) + 2));
        let parts = [
            self.cohorts.range(..first),
            self.cohorts.range(future..),
            self.cohorts.range(first..future),
        ];
        let (mut chosen, mut rows) = (Vec::<(Cohort, u64)>::new(), 0);
        for (&cohort, &(count, last_addition)) in parts.into_iter().flatten() {
            if rows >= wanted as u64 && chosen.last().is_none_or(|last| last.0.used != cohort.used)
            {
                break;
            }
            chosen.push((cohort, last_addition));
            rows += count;
        }
        // Within a period, the order of writing tells which is older.
        for period in chosen.chunk_by_mut(|a, b| a.0.used == b.0.used) {
            period.sort_by_key(|&(_, last_addition)| last_addition);
        }
        chosen.into_iter().map(|(cohort, _)| cohort).collect()
    }
}
