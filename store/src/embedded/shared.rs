//! What those who answer mail share with the writer.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use tokio::sync::{oneshot, watch};

use super::disk::Disk;
use super::fault::Fault;
use super::horizon::Horizon;
use super::index::{ByHash, Index};
use super::load::Loaded;
use super::row::{Hasher, RowKey, SortKey};
use crate::backend::Losses;
use crate::health::Health;
use crate::{Error, Result, Time};

/// This many drafts are committed without waiting for the flush interval.
pub(super) const FULL_BATCH: usize = 8192;
const SLOW_READ: Duration = Duration::from_millis(4);

#[derive(Clone, Copy, Debug)]
pub struct Options {
    pub flush_interval: Duration,
    pub max_records: u64,
}

pub(super) struct Shared {
    pub path: PathBuf,
    pub options: Options,
    pub state: Mutex<State>,
    pub wake_writer: Condvar,
    /// The number of the last batch on disk. It is also sent when a commit fails.
    pub committed: watch::Sender<u64>,
    pub health: Health,
    pub losses: Mutex<Losses>,
    /// After a slow read, rows are read on other threads until this time.
    pub slow_until: Mutex<Option<Instant>>,
    /// What is read during a fault. The writer holds this while it recovers.
    pub standby: Mutex<Option<Arc<Loaded>>>,
    /// There is no writer.
    pub read_only: bool,
}

/// An operator's change. It is tried only once, so that it cannot take effect after the operator
/// was told that it failed.
pub(super) struct CommitRequest {
    pub hashes: Vec<u64>,
    pub outcome: oneshot::Sender<Result<()>>,
}

/// A key's value is its draft, or else the draft being committed, or else its row in the index.
#[derive(Default)]
pub(super) struct State {
    pub drafts: ByHash<Draft>,
    /// When the oldest of them was made.
    pub drafted: Option<Instant>,
    pub requests: Vec<CommitRequest>,
    pub committing: Arc<ByHash<Draft>>,
    pub index: Index,
    pub disk: Option<Arc<Disk>>,
    pub hasher: Hasher,
    pub serial: u64,
    /// Batches that the writer has taken.
    pub batches: u64,
    pub entries_version: u64,
    /// Rows that expired before this time are to be swept.
    pub sweep_until: Time,
    pub horizon: Horizon,
    /// The latest reading of the wall clock. After a jump, `sweep_until` lags behind it for a
    /// while.
    pub clock: Time,
    /// Someone waits for the drafts.
    pub urgent: bool,
    /// The writer is to look after the files, even if nothing has expired.
    pub tended: bool,
    pub closing: bool,
}

/// A row that is not yet on disk. `None` is a removal.
pub(super) type Draft = Option<(SortKey, Vec<u8>)>;

impl State {
    pub fn draft(&self, hash: u64) -> Option<&Draft> {
        self.drafts.get(&hash).or_else(|| self.committing.get(&hash))
    }

    pub fn sort_key(&self, hash: u64) -> Option<SortKey> {
        self.draft(hash)
            .map_or_else(|| self.index.get(hash), |draft| draft.as_ref().map(|row| row.0))
    }
}

impl Shared {
    pub fn fail(&self, fault: &Fault) -> Error {
        if self.read_only {
            return self.unreadable(fault);
        }
        let error = self.health.fail(format_args!("{}: {fault}", self.path.display()));
        self.committed.send_modify(|_| ());
        self.wake_writer.notify_one();
        error
    }

    pub fn unreadable(&self, fault: &Fault) -> Error {
        let remedy = match fault {
            Fault::Refused(error) => return error.clone(),
            Fault::Damaged(_) => "; the daemon, when it starts, keeps what is sound in it",
            Fault::Io(_) => "",
        };
        Error::Setup(format!("cannot read {}: {fault}{remedy}", self.path.display()))
    }

    /// A row is nearly always in the kernel's cache, and then reading it here is far cheaper than
    /// waking another thread. But other mail must not wait for a slow disk.
    pub async fn read(&self, rows: Vec<RowKey>) -> Result<Vec<Option<Vec<u8>>>> {
        let (disk, began) = (self.disk()?, Instant::now());
        let is_slow = self.slow_until.lock().is_some_and(|until| began < until);
        let read = if is_slow || disk.database.is_locked_exclusive() {
            tokio::task::spawn_blocking(move || disk.read(&rows))
                .await
                .map_err(Error::unavailable)?
        } else {
            let read = disk.read(&rows);
            if began.elapsed() > SLOW_READ {
                *self.slow_until.lock() = Some(Instant::now() + began.elapsed() * 100);
            }
            read
        };
        read.map_err(|fault| self.fail(&fault))
    }

    pub fn disk(&self) -> Result<Arc<Disk>> {
        self.health.check()?;
        self.state.lock().disk.clone().ok_or_else(|| Error::unavailable("it is closed"))
    }
}
