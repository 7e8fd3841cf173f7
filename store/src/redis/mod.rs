//! The shared back end: Redis or Valkey, as one server, behind Sentinel, or as a Cluster.
//!
//! Each record is one string key that Redis expires. A change is applied only if the key still
//! holds the bytes that it was based on, so the rules stay in Rust and daemons cannot undo each
//! other.

mod keys;
mod link;
mod scan;

use std::ops::RangeInclusive;
use std::time::Duration;

use async_trait::async_trait;
use futures_util::future::try_join_all;
use parking_lot::Mutex;
use redis::{Cmd, FromRedisValue, RedisError, cmd};

use self::keys::{Keys, decode};
use self::link::Link;
pub use self::link::{Address, Options, Tls};
use self::scan::RedisScan;
use crate::backend::{Backend, Change, Losses, Scan, Size, Slot, Version};
use crate::health::Health;
use crate::{Class, Error, Key, Result, Time, codec};

const SWAP: &str = include_str!("swap.lua");

pub struct Redis {
    options: Options,
    keys: Keys,
    /// `None` while unreachable, so that mail need not wait to find that out.
    link: Mutex<Option<Link>>,
    health: Health,
    /// The servers' own count of evictions when it was last read, and what that has added up to.
    losses: Mutex<(Option<u64>, Losses)>,
}

impl Redis {
    /// A server that cannot be reached is not an error: the back end starts as unavailable.
    pub async fn open(options: Options) -> Self {
        let redis = Self::new(options);
        redis.connect().await;
        redis
    }

    /// As `open`, but takes no longer than mail may wait, and leaves the rest to upkeep.
    pub async fn open_for_mail(options: Options) -> Self {
        let redis = Self::new(options);
        if tokio::time::timeout(redis.deadline(), redis.connect()).await.is_err() {
            redis.overdue();
        }
        redis
    }

    fn new(options: Options) -> Self {
        let keys = Keys::new(&options.prefix);
        Self {
            keys,
            options,
            link: Mutex::default(),
            health: Health::default(),
            losses: Mutex::default(),
        }
    }

    /// Finds the primary anew, since it may have changed. The addresses are tried in turn, until
    /// one leads to servers that take writes.
    async fn connect(&self) {
        let mut failure = None;
        for address in &self.options.addresses {
            let (link, error) = match Link::open(address, &self.options).await {
                Err(error) => (None, error),
                Ok(mut link) => match link.probe(&self.keys.probe()).await {
                    Err(error) => (Some(link), error),
                    Ok(()) => {
                        *self.link.lock() = Some(link);
                        return self.health.recover();
                    }
                },
            };
            if failure.as_ref().is_none_or(|(earlier, _): &(Option<Link>, _)| earlier.is_none()) {
                failure = Some((link, error));
            }
        }
        if let Some((link, error)) = failure {
            *self.link.lock() = link;
            self.fail(&error);
        }
    }

    /// Under any policy but `noeviction`, a full Redis drops keys without a word.
    async fn count_evictions(&self) -> Option<()> {
        let mut link = self.link().ok()?;
        let evicted = link.total("stats", "evicted_keys").await.ok()?;
        let before = self.losses.lock().0.replace(evicted)?;
        if evicted > before {
            let capacity = link.size().await.ok()?.records;
            let losses = &mut self.losses.lock().1;
            (losses.records, losses.capacity) = (losses.records + (evicted - before), capacity);
        }
        Some(())
    }

    fn link(&self) -> Result<Link> {
        let link = self.link.lock().clone();
        link.ok_or_else(|| Error::Unavailable(self.health.fault().unwrap_or_default()))
    }

    async fn query<T: FromRedisValue>(&self, command: Cmd) -> Result<T> {
        self.link()?.query(command).await.map_err(|error| self.fail(&error))
    }

    /// A server that only refuses writes can still be read from, and have records removed.
    fn fail(&self, error: &RedisError) -> Error {
        if error.code().is_none() {
            self.link.lock().take();
        }
        self.health.fail(self.options.describe(error))
    }

    fn swap_command(&self, change: &Change<'_>, now: Time) -> Cmd {
        let key = self.keys.of(change.key);
        let value = change
            .record
            .as_ref()
            .map(|record| codec::write_record(record, Vec::new()))
            .unwrap_or_default();
        // As a length of time, so that Redis's own clock does not matter.
        let expires = change.record.as_ref().and_then(|record| record.expires);
        let lasting =
            expires.map_or(0, |expires| expires.millis().saturating_sub(now.millis()) + 1000);
        let old: &[u8] = if let Version::Bytes(bytes) = change.based_on { bytes } else { &[] };
        let is_entry = change.key.kind.is_operators();
        let mut command;
        if *change.based_on == Version::Absent && lasting > 0 && !is_entry {
            // What nearly every write is, and cheaper than a script.
            command = cmd("SET");
            command.arg(key).arg(value).arg("NX").arg("PX").arg(lasting);
            return command;
        }
        command = cmd("EVAL");
        command.arg(SWAP);
        if is_entry {
            command.arg(3).arg(key).arg(self.keys.entries()).arg(self.keys.entries_version());
        } else {
            command.arg(1).arg(key);
        }
        command.arg(old).arg(value).arg(lasting);
        if is_entry {
            command.arg(now.millis()).arg(getrandom::u64().unwrap_or(now.millis()));
        }
        command
    }
}

#[async_trait]
impl Backend for Redis {
    async fn get(&self, keys: &[Key]) -> Result<Vec<Slot>> {
        if keys.is_empty() {
            return Ok(Vec::new());
        }
        let mut command = cmd("MGET");
        keys.iter().for_each(|key| _ = command.arg(self.keys.of(key)));
        let values: Vec<Option<Vec<u8>>> = self.query(command).await?;
        let slot =
            |bytes: Vec<u8>| Ok(Slot { record: decode(&bytes)?, version: Version::Bytes(bytes) });
        values.into_iter().map(|value| value.map_or_else(|| Ok(Slot::default()), slot)).collect()
    }

    /// The commands go out together, so this is one round trip.
    async fn swap(&self, changes: &[Change<'_>], now: Time) -> Result<Vec<bool>> {
        let replies =
            changes.iter().map(|change| self.query::<Option<()>>(self.swap_command(change, now)));
        Ok(try_join_all(replies).await?.iter().map(Option::is_some).collect())
    }

    /// How safe a write is, is up to Redis's own settings.
    async fn settle(&self) -> Result<()> {
        Ok(())
    }

    async fn sync(&self) -> Result<()> {
        Ok(())
    }

    async fn scan(&self, classes: RangeInclusive<Class>) -> Result<Box<dyn Scan>> {
        let scan = RedisScan::start(self.link()?, self.keys.clone(), classes).await;
        Ok(Box::new(scan.map_err(|error| self.fail(&error))?))
    }

    async fn entries_version(&self) -> Result<u64> {
        let mut command = cmd("GET");
        command.arg(self.keys.entries_version());
        Ok(self.query::<Option<u64>>(command).await?.unwrap_or_default())
    }

    /// Of the whole database, including any keys that are not ours.
    async fn size(&self) -> Result<Size> {
        self.link()?.size().await.map_err(Error::unavailable)
    }

    async fn tend(&self, _now: Time) {
        if self.health.fault().is_some() {
            self.connect().await;
        } else {
            // A login that may not ask is no fault.
            self.count_evictions().await;
        }
    }

    fn losses(&self) -> Losses {
        self.losses.lock().1
    }

    fn fault(&self) -> Option<String> {
        self.health.fault()
    }

    fn deadline(&self) -> Duration {
        self.options.timeout
    }

    fn overdue(&self) {
        self.fail(
            &std::io::Error::new(
                std::io::ErrorKind::TimedOut,
                "no answer within store.redis_timeout",
            )
            .into(),
        );
    }

    async fn close(&self) -> Result<()> {
        Ok(())
    }
}
