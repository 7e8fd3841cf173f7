//! This MX's copy of the operators' entries. It stands in for those that Redis has lost, and
//! remembers removals, so that no other MX's older copy brings one back.

use std::collections::{BTreeMap, HashSet};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use greygate_store::backend::{History, Ledger};
use greygate_store::{Key, Record, Row, Time};
use serde::{Deserialize, Serialize};

use crate::base::export_header::ExportHeader;
use crate::base::text;

const MAX_REMOVALS: usize = 10_000;

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct WhitelistReplica {
    history: Option<History>,
    /// As the store last had them.
    pub stored: Vec<Row>,
    /// Gone from the store, although nobody removed them.
    pub lost: Vec<Row>,
    /// Each with the time of its last change.
    removed: Vec<(Key, Time)>,
}

/// Removals that the store has forgotten.
#[derive(Default)]
pub(crate) struct Forgotten {
    /// It has these again.
    pub revived: Vec<Key>,
    pub unnoted: Vec<(Key, Time)>,
}

impl WhitelistReplica {
    pub fn of(stored: Vec<Row>) -> Self {
        Self { stored, ..Self::default() }
    }

    pub fn load(file: &Path) -> Self {
        let Ok(json) = fs::read(file) else { return Self::default() };
        // Release 1 kept only keys and ends.
        let row = |(key, expires)| Row {
            key,
            record: Record { passed: true, ..Record::new(Time::default(), expires) },
        };
        let old = || serde_json::from_slice::<Vec<(Key, Option<Time>)>>(&json);
        (old().map(|rows| Self::of(rows.into_iter().map(row).collect())))
            .or_else(|_| serde_json::from_slice(&json))
            .unwrap_or_else(|error| {
                log::warn!("{} is damaged ({error}); it will be made anew", file.display());
                Self::default()
            })
    }

    /// The copy after a reading of the store.
    pub fn updated(
        &self,
        mut stored: Vec<Row>,
        ledger: &Ledger,
        is_blank: bool,
    ) -> (Self, Forgotten) {
        let is_whole = match self.history {
            Some(earlier) => ledger.history.is_some_and(|history| history.continues(earlier)),
            None => !is_blank,
        };
        let mut removed: BTreeMap<Key, Time> = self.removed.iter().cloned().collect();
        let mut forgotten = Forgotten::default();
        stored.retain(|Row { key, record }| {
            let is_revived = !is_whole && removed.get(key).is_some_and(|&last| record.last <= last);
            if is_revived {
                forgotten.revived.push(key.clone());
            } else {
                removed.remove(key);
            }
            !is_revived
        });
        let present: HashSet<&Key> = stored.iter().map(|row| &row.key).collect();
        let listed: HashSet<&Key> = ledger.listed.iter().collect();
        if !is_whole {
            forgotten.unnoted = removed.clone().into_iter().collect();
        }
        let mut note = |key: &Key, last: Time| {
            let known = removed.entry(key.clone()).or_default();
            *known = last.max(*known);
        };
        let absent = |key: &Key| !present.contains(key);
        ledger
            .removed
            .iter()
            .filter(|(key, _)| absent(key))
            .for_each(|(key, last)| note(key, *last));
        let mut lost: Vec<Row> = self.lost.iter().filter(|row| absent(&row.key)).cloned().collect();
        for row in self.stored.iter().filter(|row| absent(&row.key)) {
            // Release 1 notes no removal, but it does take the entry off the list.
            if is_whole && !listed.contains(&row.key) {
                note(&row.key, row.record.last);
            } else {
                lost.push(row.clone());
            }
        }
        lost.retain(|row| removed.get(&row.key).is_none_or(|&last| last < row.record.last));
        let mut removed: Vec<_> = removed.into_iter().collect();
        removed.sort_by_key(|&(_, last)| std::cmp::Reverse(last));
        removed.truncate(MAX_REMOVALS);
        (Self { history: ledger.history, stored, lost, removed }, forgotten)
    }

    /// Makes the next update find the same forgotten removals.
    pub fn stay_behind(&mut self, earlier: &Self) {
        self.history = earlier.history;
    }

    /// Also writes the lost entries beside it, as an export.
    pub fn save(&self, file: &Path) -> io::Result<()> {
        write(file, |out| Ok(serde_json::to_writer(out, self)?))?;
        if self.lost.is_empty() {
            return match fs::remove_file(file_of_lost(file)) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
                result => result,
            };
        }
        write(&file_of_lost(file), |out| {
            let header = ExportHeader::new(self.lost.len() as u64, None);
            writeln!(out, "{}", serde_json::to_string(&header)?)?;
            self.lost.iter().try_for_each(|row| writeln!(out, "{}", serde_json::to_string(row)?))
        })
    }
}

pub(crate) fn file_of_lost(replica: &Path) -> PathBuf {
    replica.with_file_name("whitelist-lost.jsonl")
}

fn write(
    file: &Path,
    content: impl FnOnce(&mut dyn io::Write) -> io::Result<()>,
) -> io::Result<()> {
    text::file::replace(file, content)?;
    // What root's command writes, the daemon must be able to read.
    let owner = fs::metadata(file.parent().unwrap_or(file))?.uid();
    if nix::unistd::Uid::effective().is_root() {
        std::os::unix::fs::lchown(file, Some(owner), None)?;
    }
    Ok(())
}
