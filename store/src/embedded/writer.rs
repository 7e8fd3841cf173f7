//! The one thread that changes the database: it commits drafts, sweeps, and recovers from faults.

use std::sync::Arc;
use std::time::{Duration, Instant};

use redb::{ReadableTable, ReadableTableMetadata};

use super::disk::{self, Disk, ROWS};
use super::fault::{Fault, guarded};
use super::index::{ByHash, Index};
use super::row::{self, Place, RowKey};
use super::shared::{Draft, FULL_BATCH, Shared};
use super::sweep::{self, Sweeper};
use crate::Time;
use crate::pace::Pace;

/// Rows swept with one commit. Few when answers wait for that commit.
const SWEEP_STEP: usize = 16_384;
const URGENT_SWEEP_STEP: usize = 64;
/// A sweep of this many rows is worth a line in the log.
const LARGE_SWEEP: usize = 100_000;
/// Rows read before they are added to the index together.
const LOAD_STEP: usize = 1 << 16;
/// Index entries changed under one hold of the lock that mail also needs.
const LOCK_STEP: usize = 16;

pub(super) struct Writer {
    shared: Arc<Shared>,
    sweeper: Sweeper,
    /// The time up to which nothing is left to sweep.
    swept: Time,
    /// Rows dropped since then.
    dropped: usize,
    warned_full: Option<Instant>,
}

/// What the writer took on in one round.
struct Batch {
    drafts: Arc<ByHash<Draft>>,
    now: Time,
    clock: Time,
    urgent: bool,
    last: bool,
}

impl Writer {
    pub fn new(shared: Arc<Shared>) -> Self {
        let sweeper = Sweeper::new(shared.options.max_records);
        Self { shared, sweeper, swept: Time::default(), dropped: 0, warned_full: None }
    }

    pub fn run(mut self) {
        let mut pause = Duration::from_secs(1);
        loop {
            let broken = self.shared.health.fault().is_some();
            let batch = self.next_batch(broken.then_some(pause));
            let began = Instant::now();
            // A reader may have met a fault meanwhile.
            let recovering = self.shared.health.fault().is_some();
            match if recovering {
                self.recover(&batch)
            } else {
                guarded(|| self.commit(&batch, false))
            } {
                Ok(()) if recovering => self.shared.health.recover(),
                Ok(()) => {}
                Err(fault) => drop(self.shared.fail(&fault)),
            }
            if self.shared.health.fault().is_none() {
                self.shared.committed.send_replace(self.shared.state.lock().batches);
            }
            // Reading a large database again takes a while, and must not be all that we do.
            pause = Duration::from_secs(1).max(began.elapsed() * 4);
            if batch.last {
                let disk = self.shared.state.lock().disk.take();
                let _ = guarded(|| {
                    drop(disk);
                    Ok(())
                });
                return;
            }
        }
    }

    /// Waits until there is work, or for `retry_in` after a fault.
    fn next_batch(&self, retry_in: Option<Duration>) -> Batch {
        let shared = &self.shared;
        let mut state = shared.state.lock();
        let mut due = retry_in.map(|pause| Instant::now() + pause);
        loop {
            if due.is_none() && !state.drafts.is_empty() {
                // Half, so that the commit is over when the whole interval is.
                due = Some(Instant::now() + shared.options.flush_interval / 2);
            }
            let work = state.urgent
                || state.drafts.len() >= FULL_BATCH
                || self.sweeper.is_over_full()
                || self.swept.secs() != state.now.secs()
                || shared.health.fault().is_some();
            if state.closing
                || due.is_some_and(|due| due <= Instant::now())
                || (work && retry_in.is_none())
            {
                break;
            }
            match due {
                Some(due) => drop(shared.wake_writer.wait_until(&mut state, due)),
                None => shared.wake_writer.wait(&mut state),
            }
        }
        if !state.drafts.is_empty() {
            state.batches += 1;
            let room = ByHash::with_capacity_and_hasher(state.drafts.len(), <_>::default());
            let drafts = std::mem::replace(&mut state.drafts, room);
            // What a failed commit left behind goes with this one.
            if state.committing.is_empty() {
                state.committing = Arc::new(drafts);
            } else {
                Arc::make_mut(&mut state.committing).extend(drafts);
            }
        }
        let urgent = std::mem::take(&mut state.urgent) || state.closing;
        Batch {
            drafts: state.committing.clone(),
            now: state.now,
            clock: state.clock,
            urgent,
            last: state.closing,
        }
    }

    /// Writes the batch and one step of the sweep in a single transaction.
    fn commit(&mut self, batch: &Batch, even_if_empty: bool) -> Result<(), Fault> {
        let disk = self
            .shared
            .state
            .lock()
            .disk
            .clone()
            .ok_or_else(|| Fault::Io("it is closed".into()))?;
        disk.check_still_at(&self.shared.path)?;
        self.warn_if_full();
        // A sweep must outrun a flood, whatever else is waiting.
        let step = if batch.urgent { URGENT_SWEEP_STEP } else { SWEEP_STEP } + batch.drafts.len();
        let mut swept = sweep::expired(&disk.rows()?, batch.now, step)?;
        // Only then, since what has expired may make room enough.
        if swept.is_empty() {
            let mut losses = *self.shared.losses.lock();
            swept = self.sweeper.excess(&disk.rows()?, batch.clock, step, &mut losses)?;
            *self.shared.losses.lock() = losses;
        }
        self.dropped += swept.len();
        if swept.is_empty() {
            self.swept = batch.now;
            match std::mem::take(&mut self.dropped) {
                0 => {}
                few @ ..LARGE_SWEEP => log::debug!("swept {few} records"),
                many => log::info!("swept {many} records"),
            }
            if batch.drafts.is_empty() && !even_if_empty {
                return Ok(());
            }
        }
        let mut pace = Pace::default();
        let mut step = || {
            if !batch.urgent {
                pace.step();
            }
        };
        let drafts: Vec<(u64, &Draft)> =
            batch.drafts.iter().map(|(&hash, draft)| (hash, draft)).collect();
        let mut stale: Vec<RowKey> = swept.clone();
        for group in drafts.chunks(LOCK_STEP) {
            let state = self.shared.state.lock();
            stale.extend(
                group.iter().filter_map(|&(hash, _)| Some((state.index.get(hash)?.0, hash))),
            );
            drop(state);
            group.iter().for_each(|_| step());
        }
        let mut fresh: Vec<(RowKey, &[u8])> = drafts
            .iter()
            .filter_map(|&(hash, draft)| {
                draft.as_ref().map(|(place, bytes)| ((place.0, hash), &bytes[..]))
            })
            .collect();
        fresh.sort_unstable_by_key(|&(key, _)| key);

        disk.file.release()?;
        disk.readers.end_paused(&disk.file);
        let transaction = disk.database.begin_write()?;
        let mut rows = transaction.open_table(ROWS)?;
        for key in stale {
            if let Some(old) = rows.remove(key)? {
                self.sweeper.count(Place(key.0), old.value(), -1);
            }
            step();
        }
        for (key, bytes) in fresh {
            rows.insert(key, bytes)?;
            self.sweeper.count(Place(key.0), bytes, 1);
            step();
        }
        drop(rows);
        transaction.commit()?;

        let gone = swept.iter().map(|&(_, hash)| (hash, None));
        let written = drafts.iter().map(|&(hash, draft)| (hash, draft.as_ref().map(|row| row.0)));
        let places: Vec<(u64, Option<Place>)> = gone.chain(written).collect();
        for group in places.chunks(LOCK_STEP) {
            let mut state = self.shared.state.lock();
            group.iter().for_each(|&(hash, place)| state.index.set(hash, place));
            drop(state);
            group.iter().for_each(|_| step());
        }
        self.shared.state.lock().committing = Arc::default();
        Ok(())
    }

    fn warn_if_full(&mut self) {
        if self.sweeper.is_over_full()
            && self.warned_full.is_none_or(|at| at.elapsed().as_secs() >= 3600)
        {
            self.warned_full = Some(Instant::now());
            let max = self.shared.options.max_records;
            log::warn!(
                "store full: dropping the oldest records; raise store.max_records ({max}) unless this is a flood"
            );
        }
    }

    /// After an I/O error redb works again only once it is reopened.
    fn recover(&mut self, batch: &Batch) -> Result<(), Fault> {
        self.load()?;
        let drafts = self.shared.state.lock().committing.clone();
        guarded(|| self.commit(&Batch { drafts, urgent: true, last: false, ..*batch }, true))
    }

    /// Opens the database and builds its index, starting afresh if the file is damaged.
    pub fn load(&mut self) -> Result<(), Fault> {
        let old = {
            let mut state = self.shared.state.lock();
            (state.disk.take(), std::mem::take(&mut state.index))
        };
        old.0.iter().for_each(|disk| disk.file.shut());
        let _ = guarded(|| {
            drop(old);
            Ok(())
        });
        let path = self.shared.path.clone();
        let (disk, index) = match guarded(|| self.read_index()) {
            Err(Fault::Damaged(how)) => {
                let aside = disk::keep_aside(&path)?;
                log::error!(
                    "store damaged: {}: {how}; kept it as {} and started an empty one; \
                     `greygate import` restores an export",
                    path.display(),
                    aside.display()
                );
                guarded(|| self.read_index())?
            }
            loaded => loaded?,
        };
        let mut state = self.shared.state.lock();
        // Another file has another secret.
        let waiting = [&*state.committing, &state.drafts].into_iter().flatten();
        let waiting = waiting.map(|(&hash, draft)| {
            let key = draft.as_ref().and_then(|(_, bytes)| row::decode(bytes)).map(|row| row.key);
            (key.map_or(hash, |key| disk.hasher.of(&key)), draft.clone())
        });
        state.committing = Arc::new(waiting.collect());
        state.batches += u64::from(!state.drafts.is_empty());
        state.drafts.clear();
        state.hasher = disk.hasher;
        state.disk = Some(Arc::new(disk));
        state.index = index;
        state.entries_version += 1;
        Ok(())
    }

    fn read_index(&mut self) -> Result<(Disk, Index), Fault> {
        let disk = Disk::open(&self.shared.path)?;
        let rows = disk.rows()?;
        let mut index = Index::with_capacity(usize::try_from(rows.len()?).unwrap_or(0));
        self.sweeper = Sweeper::new(self.shared.options.max_records);
        let mut read = Vec::new();
        for entry in rows.iter()? {
            let (key, bytes) = entry?;
            let (place, hash) = key.value();
            self.sweeper.count(Place(place), bytes.value(), 1);
            read.push((hash, Place(place)));
            if read.len() == LOAD_STEP {
                index.extend(&mut read);
            }
        }
        index.extend(&mut read);
        drop(rows);
        Ok((disk, index))
    }
}
