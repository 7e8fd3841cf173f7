//! Opening, creating and reading the redb database.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::ops::RangeInclusive;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use redb::{Database, ReadOnlyTable, ReadableDatabase, ReadableTable, TableDefinition};

use super::fault::{Fault, guarded};
use super::file::GuardedFile;
use super::row::{Hasher, Place, RowKey};
use super::snapshot::{Readers, Snapshot};
use crate::codec::FORMAT;
use crate::{Class, Error};

const META: TableDefinition<&str, u64> = TableDefinition::new("meta");
pub(super) const ROWS: TableDefinition<RowKey, &[u8]> = TableDefinition::new("rows");

/// Writes go to the ends of the table and the kernel caches the rest, so little is needed.
const CACHE_BYTES: usize = 4 << 20;

pub(super) struct Disk {
    pub database: Database,
    pub file: GuardedFile,
    pub hasher: Hasher,
    pub readers: Readers,
    inode: u64,
}

impl Disk {
    /// Opens the database, checks every page, and writes nothing to it.
    pub fn open(path: &Path) -> Result<Self, Fault> {
        let refuse = |error: io::Error| {
            let remedy = "the daemon's user must be able to read and write it and its directory";
            match error.kind() {
                ErrorKind::IsADirectory => Fault::Refused(Error::Setup(format!(
                    "cannot open {}: {error}; move it away",
                    path.display()
                ))),
                // These can be mended while the daemon runs.
                ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem => {
                    Fault::Io(format!("{error}; {remedy}"))
                }
                _ => Fault::from(error),
            }
        };
        check_directory(path).map_err(refuse)?;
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
        let database = builder.create_with_backend(file.clone()).map_err(|error| {
            let remedy = "upgrade Greygate, or point store.path at another directory";
            match Fault::from(error) {
                Fault::Damaged(how) if is_of_newer_redb(&how) => Fault::Refused(Error::Setup(
                    format!("{} was written by a newer version of redb; {remedy}", path.display()),
                )),
                fault => fault,
            }
        })?;
        let meta = database.begin_read()?.open_table(META)?;
        let read = |name: &str| -> Result<u64, Fault> {
            Ok(meta.get(name)?.ok_or_else(|| Fault::Damaged(format!("no {name}")))?.value())
        };
        match read("format")? {
            found if found > u64::from(FORMAT) => Err(newer(found)),
            _ => {
                let hasher = Hasher::new([read("secret0")?, read("secret1")?]);
                Ok(Self {
                    database,
                    file,
                    hasher,
                    inode: metadata.ino(),
                    readers: Readers::default(),
                })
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
        guarded(|| Ok(self.readers.add(self.rows()?.range_owned(range)?, self.file.clone())))
    }
}

/// In a directory that we may not write to, a damaged database could not be replaced, and the
/// caller could not keep what the records depend on, such as a secret.
fn check_directory(path: &Path) -> io::Result<()> {
    let probe = path.with_extension("probe");
    // Other faults, such as a full disk, need not keep the database from being read.
    match File::create_new(&probe).map(drop).and(fs::remove_file(&probe)) {
        Err(error) if error.kind() == ErrorKind::PermissionDenied => Err(error),
        _ => Ok(()),
    }
}

/// redb reports a later file format as damage. Real damage seldom gives the next few numbers.
fn is_of_newer_redb(complaint: &str) -> bool {
    let found =
        complaint.split_once("file format version").and_then(|(_, rest)| rest.rsplit(' ').next());
    found.and_then(|found| found.parse::<u8>().ok()).is_some_and(|found| (4..16).contains(&found))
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
