//! Keeps the replica on disk and in step with Redis, and tells the operator of lost entries.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;
use std::{fs, io};

use greygate_store::{Result, Store, Time};

use super::replica::{RedisView, WhitelistReplica};
use crate::base::export_header::ExportHeader;
use crate::base::system::state_dir::DirLock;
use crate::base::text;

pub(super) struct ReplicaFile {
    pub replica: WhitelistReplica,
    path: PathBuf,
    /// How many lost entries the log last reported.
    reported: u64,
    /// Held by a command that stands in for the daemon.
    _lock: Option<DirLock>,
}

impl ReplicaFile {
    pub fn load(path: PathBuf, lock: Option<DirLock>) -> Self {
        Self { replica: WhitelistReplica::load(&path), path, reported: 0, _lock: lock }
    }

    /// Returns false if Redis has forgotten deletions and could not be told of them.
    pub async fn update(&mut self, store: &Store) -> Result<bool> {
        let Some(redis) = RedisView::read(store).await? else { return Ok(true) };
        let now = SystemTime::now().into();
        let (mut replica, repairs) = self.replica.updated(redis, now);
        // `remove` skips entries that have ended by the time given, and none had in 1970.
        let is_repaired = store.remove(repairs.delete_again, Time::default()).await.is_ok()
            && store.note_removed(&repairs.deletions).await.is_ok();
        if !is_repaired {
            // With the old history, the next update notices the same loss and repairs it again.
            replica.history = self.replica.history;
        }
        self.replica = replica;
        if let Err(error) = self.save() {
            log::warn!(
                "cannot save the whitelist in {}: {error}; it is needed if Redis is away at a start, or loses its data",
                self.path.display()
            );
        }
        // Those that have ended are not counted, since the import would skip them.
        let lost = self.replica.lost.iter().filter(|row| row.record.is_live(now)).count() as u64;
        if lost > 0 && lost != self.reported {
            log::error!(
                "Redis has lost {}; this MX goes on using its copy; to restore it, start every MX and run `greygate import {}`",
                text::counted(lost, "whitelist record"),
                self.path_of_lost().display()
            );
        }
        self.reported = lost;
        Ok(is_repaired)
    }

    /// Also writes the lost entries beside it, as an export that the operator can import.
    fn save(&self) -> io::Result<()> {
        write(&self.path, |out| Ok(serde_json::to_writer(out, &self.replica)?))?;
        let lost = &self.replica.lost;
        if lost.is_empty() {
            return match fs::remove_file(self.path_of_lost()) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
                result => result,
            };
        }
        write(&self.path_of_lost(), |out| {
            let header = ExportHeader::new(lost.len() as u64, None);
            writeln!(out, "{}", serde_json::to_string(&header)?)?;
            lost.iter().try_for_each(|row| writeln!(out, "{}", serde_json::to_string(row)?))
        })
    }

    fn path_of_lost(&self) -> PathBuf {
        self.path.with_file_name("whitelist-lost.jsonl")
    }
}

fn write(
    file: &Path,
    content: impl FnOnce(&mut dyn io::Write) -> io::Result<()>,
) -> io::Result<()> {
    text::file::replace(file, content)?;
    // The daemon must be able to read a file that root's command wrote.
    let owner = fs::metadata(file.parent().unwrap_or(file))?.uid();
    if nix::unistd::Uid::effective().is_root() {
        std::os::unix::fs::lchown(file, Some(owner), None)?;
    }
    Ok(())
}
