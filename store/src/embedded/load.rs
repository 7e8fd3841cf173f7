//! From the files in the store's directory to an open database with the right entries, and its
//! index.

use std::path::Path;

use redb::{ReadableTable, ReadableTableMetadata};

use super::disk::{self, Access, Disk, GENERATION, META, ROWS};
use super::fault::{Fault, guarded};
use super::index::Index;
use super::recovery::entries_file::EntriesFile;
use super::row::{self, SortKey};
use super::sweep::Sweeper;
use crate::Class;

/// Rows read before they are added to the index together.
const LOAD_STEP: usize = 1 << 16;

pub(super) struct Loaded {
    pub disk: Disk,
    pub index: Index,
    pub sweeper: Sweeper,
    pub entries: EntriesFile,
}

/// Replaces a database that is missing or damaged.
pub(super) fn to_write(path: &Path, max_records: u64) -> Result<Loaded, Fault> {
    disk::check_directory(path)?;
    let file = match EntriesFile::read(path) {
        Err(Fault::Damaged(how)) => {
            log::error!("store damaged: {how}; the whitelist entries of the database replace it");
            None
        }
        file => file?,
    };
    let secret = file.as_ref().map(|file| file.secret);
    if !path.try_exists()? {
        disk::create(path, secret)?;
    }
    let load = || {
        let disk = Disk::open(path, Access::Write)?;
        let (entries, restored) = reconcile(&disk, file.as_ref())?;
        if restored {
            log::warn!(
                "the whitelist entries in {} were not the last that were acknowledged; \
                 restored those from greygate.entries",
                path.display()
            );
        }
        index(disk, entries, max_records)
    };
    match guarded(load) {
        Err(Fault::Damaged(how)) => {
            let (aside, saved) = disk::replace_damaged(path, secret)?;
            log::error!(
                "store damaged: {}: {how}; kept it as {} and started one with the {saved} records \
                 that could be verified; `greygate import` restores an export",
                path.display(),
                aside.display()
            );
            guarded(load)
        }
        loaded => loaded,
    }
}

/// Changes nothing on disk. A store that was never written to is an empty one.
pub(super) fn to_read(path: &Path, max_records: u64) -> Result<Loaded, Fault> {
    guarded(|| {
        let file = EntriesFile::read(path).map_err(|fault| match fault {
            Fault::Damaged(how) => Fault::Io(format!("the file beside it is damaged: {how}; start the daemon, which writes that file anew")),
            fault => fault,
        })?;
        let disk = if path.try_exists()? {
            Disk::open(path, Access::Read)?
        } else {
            Disk::in_memory(file.as_ref().map(|file| file.secret))?
        };
        let (entries, _) = reconcile(&disk, file.as_ref())?;
        index(disk, entries, max_records)
    })
}

/// Brings the database's entries into line with the entries file, in writes that are still held in
/// memory. Also says whether that changed any.
fn reconcile(disk: &Disk, file: Option<&EntriesFile>) -> Result<(EntriesFile, bool), Fault> {
    let generation = disk.meta(GENERATION)?.unwrap_or(0);
    let mut stored = EntriesFile { secret: disk.secret, generation, ..EntriesFile::default() };
    let mut keys = Vec::new();
    let entries = SortKey::start_of(Class::Operator)..=SortKey::end_of(Class::Operator);
    for entry in disk.rows()?.range(entries)? {
        let (key, bytes) = entry?;
        let row = row::decode(bytes.value()).ok_or_else(Fault::unreadable_record)?;
        stored.rows.insert(row.key, bytes.value().into());
        keys.push(key.value());
    }
    let agreed = EntriesFile::agreed(&stored, file);
    let differs = agreed.rows != stored.rows;
    if agreed != stored {
        let transaction = disk.database.read().begin_write()?;
        if differs {
            let mut rows = transaction.open_table(ROWS)?;
            keys.iter().try_for_each(|key| rows.remove(key).map(drop))?;
            for bytes in agreed.rows.values() {
                let key = row::key_for(bytes, &disk.hasher).ok_or_else(Fault::unreadable_record)?;
                rows.insert(key, &bytes[..])?;
            }
        }
        transaction.open_table(META)?.insert(GENERATION, agreed.generation)?;
        transaction.commit()?;
    }
    Ok((agreed, differs))
}

fn index(disk: Disk, entries: EntriesFile, max_records: u64) -> Result<Loaded, Fault> {
    let rows = disk.rows()?;
    let mut index = Index::with_capacity(usize::try_from(rows.len()?).unwrap_or(0));
    let (mut sweeper, mut read) = (Sweeper::new(max_records), Vec::new());
    for entry in rows.iter()? {
        let (key, bytes) = entry?;
        let (sort_key, hash) = key.value();
        sweeper.count(SortKey(sort_key), bytes.value(), 1);
        read.push((hash, SortKey(sort_key)));
        if read.len() == LOAD_STEP {
            index.extend(&mut read);
        }
    }
    index.extend(&mut read);
    drop(rows);
    Ok(Loaded { disk, index, sweeper, entries })
}
