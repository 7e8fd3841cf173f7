//! This MX's replica of the entries in Redis. Entries that Redis loses keep working from here. It
//! also remembers deletions, so that a Redis restored from an old backup cannot undo them.

use std::collections::{BTreeMap, HashSet};
use std::fs;
use std::path::Path;

use greygate_store::backend::{History, Ledger};
use greygate_store::{Error, Key, Record, Result, Row, Store, Time};
use serde::{Deserialize, Serialize};

use super::entries;

const MAX_DELETIONS: usize = 10_000;

/// The field names are those of whitelist.json.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct WhitelistReplica {
    /// How far Redis's changes had come at the last update.
    pub history: Option<History>,
    /// The entries that Redis had then.
    pub stored: Vec<Row>,
    /// Entries that are gone from Redis, although nobody deleted them.
    pub lost: Vec<Row>,
    /// Deleted entries, each with the time at which it had last been changed.
    pub removed: Vec<(Key, Time)>,
}

/// The entries as Redis has them now.
pub(super) struct RedisView {
    pub rows: Vec<Row>,
    pub ledger: Ledger,
    /// Redis shows no sign of ever having had an entry.
    pub is_blank: bool,
}

/// What a Redis that has lost data must be told again.
#[derive(Default)]
pub(super) struct Repairs {
    /// Deleted entries that have come back.
    pub delete_again: Vec<Key>,
    /// Deletions that its ledger may lack, and which other MXs need to hear of.
    pub deletions: Vec<(Key, Time)>,
}

/// What is known about one key.
#[derive(Default)]
struct Sightings {
    in_redis: Option<Row>,
    in_replica: Option<Row>,
    /// The versions of the entry up to this time were deleted.
    deleted_at: Option<Time>,
}

impl RedisView {
    /// `None` if the store is not Redis.
    pub async fn read(store: &Store) -> Result<Option<Self>> {
        let Some(before) = store.ledger().await? else { return Ok(None) };
        let (version, rows) = (store.entries_version().await?, entries::read(store).await?);
        let Some(ledger) = store.ledger().await? else { return Ok(None) };
        if before.history.is_some_and(|before| !has_kept(&ledger, before)) {
            return Err(Error::Unavailable("it lost its data while it was read; try again".into()));
        }
        Ok(Some(Self { is_blank: version == 0 && rows.is_empty(), rows, ledger }))
    }
}

/// Whether Redis still has every change up to `earlier`.
fn has_kept(ledger: &Ledger, earlier: History) -> bool {
    ledger.history.is_some_and(|history| history.continues(earlier))
}

impl WhitelistReplica {
    pub fn load(file: &Path) -> Self {
        let Ok(json) = fs::read(file) else { return Self::default() };
        // The first release wrote only each entry's key and end.
        let row = |(key, expires)| Row {
            key,
            record: Record { passed: true, ..Record::new(Time::default(), expires) },
        };
        let old = || serde_json::from_slice::<Vec<(Key, Option<Time>)>>(&json);
        (old().map(|rows| Self { stored: rows.into_iter().map(row).collect(), ..Self::default() }))
            .or_else(|_| serde_json::from_slice(&json))
            .unwrap_or_else(|error| {
                log::warn!("{} is damaged ({error}); it will be made anew", file.display());
                Self::default()
            })
    }

    /// The replica after a look at Redis, and what Redis must be told if it has lost data.
    pub fn updated(&self, redis: RedisView, now: Time) -> (Self, Repairs) {
        let is_whole = match self.history {
            Some(earlier) => has_kept(&redis.ledger, earlier),
            None => !redis.is_blank,
        };
        let mut next = Self { history: redis.ledger.history, ..Self::default() };
        let mut repairs = Repairs::default();
        for (key, seen) in self.sightings(redis, is_whole, now) {
            let is_deleted = |row: &Row| Some(row.record.last) <= seen.deleted_at;
            if seen.in_redis.as_ref().is_some_and(is_deleted) {
                repairs.delete_again.push(key.clone());
            }
            let undeleted = |row: Option<Row>| row.filter(|row| !is_deleted(row));
            let deletion = seen.deleted_at.map(|at| (key, at));
            match (undeleted(seen.in_redis), undeleted(seen.in_replica)) {
                // Redis's version holds, and any deletion was of an older one.
                (Some(row), _) => next.stored.push(row),
                // Redis has lost it. The deletion still guards against an older version's return.
                (None, Some(row)) => {
                    next.lost.push(row);
                    next.removed.extend(deletion);
                }
                (None, None) => next.removed.extend(deletion),
            }
        }
        next.removed.sort_by_key(|&(_, at)| std::cmp::Reverse(at));
        next.removed.truncate(MAX_DELETIONS);
        if !is_whole {
            repairs.deletions.clone_from(&next.removed);
        }
        (next, repairs)
    }

    /// Gathers what is known by key. `is_whole` says that Redis has lost no change since the last
    /// update.
    fn sightings(&self, redis: RedisView, is_whole: bool, now: Time) -> BTreeMap<Key, Sightings> {
        let mut all = BTreeMap::<Key, Sightings>::new();
        let present: HashSet<&Key> = redis.rows.iter().map(|row| &row.key).collect();
        let listed: HashSet<&Key> = redis.ledger.listed.iter().collect();
        // A pause that has run out is forgotten, and its user's address with it.
        let matters = |row: &&Row| !entries::is_ended_pause(row, now);

        // An entry that a whole Redis has was added again, whatever the clocks say.
        let ours = self.removed.iter().filter(|(key, _)| !(is_whole && present.contains(key)));
        let theirs = redis.ledger.removed.iter().filter(|(key, _)| !present.contains(key));
        // The first release records no deletion, but it does take the entry off Redis's list.
        let unlisted = (self.stored.iter().filter(matters))
            .filter(|row| is_whole && !present.contains(&row.key) && !listed.contains(&row.key))
            .map(|row| (row.key.clone(), row.record.last));
        for (key, at) in ours.chain(theirs).cloned().chain(unlisted) {
            let seen = all.entry(key).or_default();
            seen.deleted_at = seen.deleted_at.max(Some(at));
        }
        for row in self.stored.iter().chain(&self.lost).filter(matters) {
            all.entry(row.key.clone()).or_default().in_replica = Some(row.clone());
        }
        for row in redis.rows {
            let seen = all.entry(row.key.clone()).or_default();
            seen.in_redis = Some(row);
        }
        all
    }
}
