//! The rows as they stood at one commit.
//!
//! While a snapshot is open, redb reuses no page, so the file grows by all that is written. A
//! listing that waits in a pager must not fill the disk, so it loses its snapshot.

use std::sync::{Arc, Weak};

use async_trait::async_trait;
use parking_lot::Mutex;
use redb::OwnedRange;

use super::fault::{Fault, guarded};
use super::file::GuardedFile;
use super::row::{self, RowKey, TagFilter};
use crate::backend::{Scan, Sieve};
use crate::pace::Pace;
use crate::{Error, Result, Row, Tag};

/// Bytes that may be written while a snapshot is not read.
const MAX_UNREAD: u64 = 64 << 20;

/// Rows read at a time.
const STEP: usize = 32;

type RowRange = OwnedRange<RowKey, &'static [u8]>;

struct Reader {
    rows: Option<RowRange>,
    /// The file's count of written bytes when it last read.
    written: u64,
}

#[derive(Default)]
pub(super) struct Readers(Mutex<Vec<Weak<Mutex<Reader>>>>);

impl Readers {
    pub fn add(&self, rows: RowRange, file: GuardedFile) -> Snapshot {
        let reader = Arc::new(Mutex::new(Reader { rows: Some(rows), written: file.written() }));
        let mut readers = self.0.lock();
        readers.retain(|reader| reader.strong_count() > 0);
        readers.push(Arc::downgrade(&reader));
        Snapshot { reader, file, pace: Pace::default(), only: None, owned: None }
    }

    pub fn end_paused(&self, file: &GuardedFile) {
        for reader in self.0.lock().iter().filter_map(Weak::upgrade) {
            if let Some(mut reader) = reader.try_lock()
                && file.written() - reader.written > MAX_UNREAD
                && reader.rows.take().is_some()
            {
                log::warn!(
                    "ended a listing or export that was paused, since the database grew meanwhile"
                );
            }
        }
    }
}

pub(super) struct Snapshot {
    reader: Arc<Mutex<Reader>>,
    file: GuardedFile,
    pace: Pace,
    only: Option<TagFilter>,
    /// Keeps open a database that was opened only for this snapshot, during a fault.
    pub owned: Option<Arc<dyn Send + Sync>>,
}

impl Snapshot {
    /// Skips the rows that do not have the tag.
    pub fn only(self, tag: &Tag) -> Self {
        Self { only: Some(TagFilter::new(tag)), ..self }
    }

    /// With a sieve it reads from the end, where the newest rows are.
    fn read(&mut self, sieve: Option<Sieve<'_>>) -> Result<Option<Vec<Row>>> {
        let mut reader = self.reader.lock();
        reader.written = self.file.written();
        let unread = reader.rows.as_mut().ok_or_else(|| {
            Error::Setup("the output was paused for too long; send it to a file".into())
        })?;
        let read = || {
            let mut rows = Vec::new();
            for _ in 0..STEP {
                let Some(entry) =
                    (if sieve.is_some() { unread.next_back() } else { unread.next() })
                else {
                    return Ok((!rows.is_empty()).then_some(rows));
                };
                let (_, bytes) = entry?;
                let bytes = bytes.value();
                let only = self.only.as_ref();
                if only.is_none_or(|only| only.may_match(bytes))
                    && sieve.is_none_or(|wanted| row::glimpse(bytes).is_none_or(|row| wanted(&row)))
                {
                    let row = row::decode(bytes).ok_or_else(Fault::unreadable_record)?;
                    rows.extend(Some(row).filter(|row| only.is_none_or(|only| only.matches(row))));
                }
                self.pace.step();
            }
            Ok(Some(rows))
        };
        guarded(read).map_err(|fault| {
            Error::unavailable(format_args!(
                "cannot read all of the database: {fault}; run this again, since a daemon may have started or be mending it"
            ))
        })
    }
}

#[async_trait]
impl Scan for Snapshot {
    async fn next(&mut self) -> Result<Option<Vec<Row>>> {
        self.read(None)
    }

    async fn next_where(&mut self, wanted: Sieve<'_>) -> Result<Option<Vec<Row>>> {
        self.read(Some(wanted))
    }
}
