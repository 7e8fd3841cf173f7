//! The place of every row on disk, by the hash of its key.

use std::collections::HashMap;
use std::hash::{BuildHasherDefault, Hasher};

use super::row::SortKey;

/// A single table would stop all mail, and need twice its memory, each time it grew.
const SHARDS: usize = 1024;

/// A map whose keys are already keyed hashes.
pub(super) type ByHash<T> = HashMap<u64, T, BuildHasherDefault<AsIs>>;

#[derive(Default)]
pub(super) struct AsIs(u64);

impl Hasher for AsIs {
    fn finish(&self) -> u64 {
        self.0
    }

    fn write(&mut self, bytes: &[u8]) {
        self.0 = bytes.iter().fold(self.0, |hash, &byte| hash << 8 | u64::from(byte));
    }

    fn write_u64(&mut self, hash: u64) {
        self.0 = hash;
    }
}

pub(super) struct Index(Vec<ByHash<SortKey>>);

impl Default for Index {
    fn default() -> Self {
        Self::with_capacity(0)
    }
}

/// Uses the bits that the shards' own tables do not.
fn shard(hash: u64) -> usize {
    (hash >> 32) as usize % SHARDS
}

impl Index {
    pub fn with_capacity(rows: usize) -> Self {
        Self(
            (0..SHARDS)
                .map(|_| ByHash::with_capacity_and_hasher(rows / SHARDS, <_>::default()))
                .collect(),
        )
    }

    pub fn len(&self) -> u64 {
        self.0.iter().map(|shard| shard.len() as u64).sum()
    }

    pub fn get(&self, hash: u64) -> Option<SortKey> {
        self.0[shard(hash)].get(&hash).copied()
    }

    /// Moves `places` into the index. Shard by shard, this waits far less for memory.
    pub fn extend(&mut self, places: &mut Vec<(u64, SortKey)>) {
        places.sort_unstable_by_key(|&(hash, _)| shard(hash));
        for (hash, place) in places.drain(..) {
            self.0[shard(hash)].insert(hash, place);
        }
    }

    pub fn set(&mut self, hash: u64, place: Option<SortKey>) {
        let shard = &mut self.0[shard(hash)];
        match place {
            Some(place) => drop(shard.insert(hash, place)),
            None => {
                shard.remove(&hash);
                if shard.len() < shard.capacity() / 8 {
                    shard.shrink_to(shard.len() * 2);
                }
            }
        }
    }
}
