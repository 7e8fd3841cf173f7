//! Opening, creating and reading the redb database, and telling its faults apart.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::ops::RangeInclusive;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};

use async_trait::async_trait;
use redb::{Database, OwnedRange, ReadOnlyTable, ReadableDatabase, ReadableTable, TableDefinition};

use super::file::GuardedFile;
use super::row::{self, Hasher, Place, RowKey};
use crate::backend::Scan;
use crate::codec::FORMAT;
use crate::pace::Pace;
use crate::{Class, Error, Row};

const META: TableDefinition<&str, u64> = TableDefinition::new("meta");
pub(super) const ROWS: TableDefinition<RowKey, &[u8]> = TableDefinition::new("rows");

/// Writes go to the ends of the table and the kernel caches the rest, so little is needed.
const CACHE_BYTES: usize = 4 << 20;

#[derive(Debug, thiserror::Error)]
pub(super) enum Fault {
    #[error("{0}")]
    Io(String),
    #[error("it is damaged ({0})")]
    Damaged(String),
    #[error("{0}")]
    Refused(Error),
}

impl<E: Into<redb::Error>> From<E> for Fault {
    fn from(error: E) -> Self {
        match error.into() {
            redb::Error::Io(error) => match error.kind() {
                ErrorKind::InvalidData | ErrorKind::UnexpectedEof => {
                    Self::Damaged(error.to_string())
                }
                _ => Self::Io(error.to_string()),
            },
            error @ (redb::Error::PreviousIo | redb::Error::DatabaseClosed) => {
                Self::Io(error.to_string())
            }
            error => Self::Damaged(error.to_string()),
        }
    }
}

/// redb may panic on a file that has changed under it.
pub(super) fn guarded<T>(work: impl FnOnce() -> Result<T, Fault>) -> Result<T, Fault> {
    catch_unwind(AssertUnwindSafe(work))
        .unwrap_or_else(|_| Err(Fault::Damaged("unreadable pages".into())))
}

pub(super) struct Disk {
    pub database: Database,
    pub file: GuardedFile,
    pub hasher: Hasher,
    inode: u64,
}

impl Disk {
    /// Opens the database, checks every page, and writes nothing to it.
    pub fn open(path: &Path) -> Result<Self, Fault> {
        let refuse = |error: io::Error| match error.kind() {
            ErrorKind::PermissionDenied | ErrorKind::IsADirectory => {
                let remedy = "the daemon's user must be able to read and write it";
                Fault::Refused(Error::Setup(format!(
                    "cannot open {}: {error}; {remedy}",
                    path.display()
                )))
            }
            _ => Fault::from(error),
        };
        if !path.try_exists().map_err(refuse)? {
            create(path)?;
        }
        let file = File::options().read(true).write(true).open(path).map_err(refuse)?;
        let metadata = file.metadata()?;
        if metadata.len() == 0 {
            return Err(Fault::Damaged("the file is empty".into()));
        }
        let file = GuardedFile::new(file, metadata.len());
        let newer = |found: u64| Fault::Refused(Error::Newer { path: path.into(), found });
        let mut builder = Database::builder();
        builder.set_cache_size(CACHE_BYTES).set_check_integrity_on_open(true);
        let database = builder.create_with_backend(file.clone())?;
        let meta = database.begin_read()?.open_table(META)?;
        let read = |name: &str| -> Result<u64, Fault> {
            Ok(meta.get(name)?.ok_or_else(|| Fault::Damaged(format!("no {name}")))?.value())
        };
        match read("format")? {
            found if found > u64::from(FORMAT) => Err(newer(found)),
            _ => {
                let hasher = Hasher::new([read("secret0")?, read("secret1")?]);
                Ok(Self { database, file, hasher, inode: metadata.ino() })
            }
        }
    }

    /// Writes to a file that was deleted, replaced or overwritten would succeed, and be lost.
    pub fn check_still_at(&self, path: &Path) -> Result<(), Fault> {
        if path.metadata()?.ino() == self.inode && self.file.is_intact()? {
            Ok(())
        } else {
            Err(Fault::Io("something else has changed it".into()))
        }
    }

    pub fn rows(&self) -> Result<ReadOnlyTable<RowKey, &'static [u8]>, Fault> {
        Ok(self.database.begin_read()?.open_table(ROWS)?)
    }

    pub fn read(&self, keys: &[RowKey]) -> Result<Vec<Option<Vec<u8>>>, Fault> {
        guarded(|| {
            let rows = self.rows()?;
            keys.iter().map(|key| Ok(rows.get(key)?.map(|row| row.value().to_vec()))).collect()
        })
    }

    pub fn snapshot(&self, classes: RangeInclusive<Class>) -> Result<Snapshot, Fault> {
        let range = Place::start_of(*classes.start())..=Place::end_of(*classes.end());
        guarded(|| Ok(Snapshot { rows: self.rows()?.range_owned(range)?, pace: Pace::default() }))
    }
}

/// Builds the database under another name, so that a crash cannot leave half of one.
fn create(path: &Path) -> Result<(), Fault> {
    let draft = path.with_extension("new");
    let file = File::options()
        .read(true)
        .write(true)
        .create(true)
        .truncate(true)
        .mode(0o600)
        .open(&draft)?;
    let file = GuardedFile::new(file, 0);
    file.release()?;
    let database = Database::builder().create_with_backend(file)?;
    let transaction = database.begin_write()?;
    transaction.open_table(ROWS)?;
    let mut meta = transaction.open_table(META)?;
    meta.insert("format", u64::from(FORMAT))?;
    for name in ["secret0", "secret1"] {
        meta.insert(name, getrandom::u64().map_err(|error| Fault::Io(error.to_string()))?)?;
    }
    drop(meta);
    transaction.commit()?;
    database.close()?;
    fs::rename(draft, path)?;
    Ok(path.parent().map_or(Ok(()), |directory| File::open(directory)?.sync_all())?)
}

/// Renames a damaged database to a name that no other file has.
pub(super) fn keep_aside(path: &Path) -> io::Result<PathBuf> {
    let mut number = 1;
    loop {
        let aside = path.with_added_extension(format!("damaged-{number}"));
        if !aside.try_exists()? {
            fs::rename(path, &aside)?;
            return Ok(aside);
        }
        number += 1;
    }
}

/// The rows as they stood at one commit.
pub(super) struct Snapshot {
    rows: OwnedRange<RowKey, &'static [u8]>,
    pace: Pace,
}

#[async_trait]
impl Scan for Snapshot {
    async fn next(&mut self) -> crate::Result<Option<Vec<Row>>> {
        let read = || {
            let mut rows = Vec::new();
            for entry in self.rows.by_ref().take(32) {
                let row = row::decode(entry?.1.value());
                rows.push(row.ok_or_else(|| Fault::Damaged("an unreadable record".into()))?);
                self.pace.step();
            }
            Ok(rows)
        };
        let rows = guarded(read).map_err(Error::unavailable)?;
        Ok((!rows.is_empty()).then_some(rows))
    }
}
