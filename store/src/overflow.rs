//! Keeps a store that drops records for lack of room from deferring the same mail for ever.
//!
//! While records are being dropped, deferred mail is also remembered in a Bloom filter. Mail that
//! is new to the store but not to the filter has lost its record, so it follows `store.on_error`.

use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

use crate::backend::Losses;
use crate::greylist::Reason;
use crate::{Error, Key, Result, Time};

/// How long all new mail follows `store.on_error` after a turnover, which is when a flood replaces
/// every waiting tuple within an hour.
const FLOOD: Duration = Duration::from_secs(15 * 60);
const FLOODED: &str = "a flood turns it over faster than servers retry";
const DROPPED: &str = "it is full, and has dropped this mail's record";
const BITS_A_KEY: u64 = 4;

/// What the filter remembers of a key: its mail was deferred, or its record was found to be lost.
#[derive(Clone, Copy, Hash)]
enum Marker {
    Tried,
    Lost,
}

#[derive(Default)]
pub(crate) struct Overflow {
    losses: Losses,
    last_loss: Option<Time>,
    flooded_at: Option<Time>,
    hasher: RandomState,
    /// At most two, the newer last. Each takes keys for one retry window, and is kept for another.
    filters: Vec<BloomFilter>,
}

struct BloomFilter {
    bits: Vec<u8>,
    since: Time,
}

impl BloomFilter {
    /// Takes eight bytes for each record that the store can hold, from 512 KiB to 64 MiB.
    fn new(capacity: u64, since: Time) -> Self {
        Self { bits: vec![0; capacity.clamp(1 << 16, 1 << 23) as usize * 8], since }
    }

    fn positions(&self, hash: u64) -> impl Iterator<Item = (usize, u8)> + use<> {
        let size = self.bits.len() as u64 * 8;
        (0..BITS_A_KEY)
            .map(move |turn| hash.wrapping_add((hash >> 32) * turn) % size)
            .map(|bit| ((bit / 8) as usize, 1 << (bit % 8)))
    }

    fn has(&self, hash: u64) -> bool {
        self.positions(hash).all(|(byte, mask)| self.bits[byte] & mask != 0)
    }

    fn add(&mut self, hash: u64) {
        self.positions(hash).for_each(|(byte, mask)| self.bits[byte] |= mask);
    }
}

/// Whether `time` is within `span` of `now`, before or after, since the clock may be set back.
fn is_within(span: Duration, time: Time, now: Time) -> bool {
    now.since(time).max(time.since(now)) <= span
}

impl Overflow {
    pub fn watch(&mut self, losses: Losses, now: Time) {
        let before = std::mem::replace(&mut self.losses, losses);
        if losses.records > before.records {
            if self.last_loss.is_none() {
                log::warn!(
                    "store full: it drops records of mail that still waits; such mail follows \
                     store.on_error when it comes back"
                );
            }
            self.last_loss = Some(now);
        }
        if losses.turnovers > before.turnovers {
            if self.flooded_at.is_none() {
                log::error!(
                    "store failed: {FLOODED}; new mail follows store.on_error until it ends; \
                     raise store.max_records"
                );
            }
            self.flooded_at = Some(now);
        } else if self.flooded_at.is_some_and(|at| !is_within(FLOOD, at, now)) {
            self.flooded_at = None;
            log::warn!("store recovered: the flood has ended");
        }
    }

    pub fn fault(&self) -> Option<String> {
        self.flooded_at.map(|_| FLOODED.into())
    }

    /// Fails if this mail could be deferred for ever, since its record was or would be dropped.
    pub fn check(&self, keys: &[Key], reason: Reason, now: Time) -> Result<()> {
        let has = |marker: Marker| {
            let hashes = || keys.iter().map(|key| self.hasher.hash_one((marker, key)));
            self.filters.iter().any(|filter| hashes().any(|hash| filter.has(hash)))
        };
        match reason {
            Reason::New if self.flooded_at.is_some_and(|at| is_within(FLOOD, at, now)) => {
                Err(Error::unavailable(FLOODED))
            }
            Reason::New if has(Marker::Tried) => Err(Error::unavailable(DROPPED)),
            // This record replaced a lost one, so it understates how long the message has waited.
            Reason::EarlyRetry | Reason::LateRetry if has(Marker::Lost) => {
                Err(Error::unavailable(DROPPED))
            }
            _ => Ok(()),
        }
    }

    /// As `check`, and also remembers the attempt in the filter if records are being dropped.
    pub fn admit(
        &mut self,
        keys: &[Key],
        reason: Reason,
        window: Duration,
        now: Time,
    ) -> Result<()> {
        self.filters.retain(|filter| is_within(window * 2, filter.since, now));
        self.last_loss = self.last_loss.filter(|&at| is_within(window, at, now));
        let checked = self.check(keys, reason, now);
        let marker = match checked {
            Ok(()) if self.last_loss.is_some() => Marker::Tried,
            Err(_) if self.flooded_at.is_none() => Marker::Lost,
            _ => return checked,
        };
        if self.filters.last().is_none_or(|newer| !is_within(window, newer.since, now)) {
            self.filters.drain(..self.filters.len().saturating_sub(1));
            self.filters.push(BloomFilter::new(self.losses.capacity, now));
        }
        if let Some(newer) = self.filters.last_mut() {
            keys.iter().for_each(|key| newer.add(self.hasher.hash_one((marker, key))));
        }
        checked
    }
}
