//! The store's directory: who owns it, and who holds it now.

use std::fs::{self, File, Permissions, TryLockError};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use greygate_store::embedded;
use nix::unistd::{self, AccessFlags, Gid, Uid};

use crate::config::Settings;
use crate::users::{self, Account};

/// The daemon's two sockets for commands.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Door {
    Operator,
    /// Takes nothing but spam reports.
    Reporter,
}

pub struct Home(PathBuf);

/// While this exists, no other Greygate uses the directory.
pub struct Held {
    _lock: File,
}

impl Home {
    pub fn of(settings: &Settings) -> Result<Self> {
        settings.store.directory().map(Self)
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    pub fn socket(&self, door: Door) -> PathBuf {
        self.0.join(if door == Door::Operator { "control.sock" } else { "report.sock" })
    }

    /// Creates the directory if need be. Others may reach a socket in it, but read nothing.
    pub fn create(&self, owner: Option<Account>) -> Result<()> {
        let create = || {
            fs::create_dir_all(&self.0)?;
            fs::set_permissions(&self.0, Permissions::from_mode(0o711))?;
            match owner.filter(|_| Uid::effective().is_root()) {
                Some(owner) => std::os::unix::fs::chown(
                    &self.0,
                    Some(owner.uid.as_raw()),
                    Some(owner.gid.as_raw()),
                ),
                None => Ok(()),
            }
        };
        if self.0.is_dir() { Ok(()) } else { create().with_context(|| self.unusable()) }
    }

    /// Whoever the daemon last ran as, or else `configured`, or else the directory's owner.
    pub fn owner(&self, configured: Option<Account>) -> Option<Account> {
        let owner_of = |path: &Path| {
            let file = path.metadata().ok()?;
            Some(Account { uid: Uid::from_raw(file.uid()), gid: Gid::from_raw(file.gid()) })
        };
        owner_of(&self.0.join(embedded::FILE_NAME)).or(configured).or_else(|| owner_of(&self.0))
    }

    pub fn check_writable(&self) -> Result<()> {
        let access = unistd::access(&self.0, AccessFlags::W_OK | AccessFlags::X_OK);
        access.map_err(io::Error::from).with_context(|| self.unusable())
    }

    /// `None` if a daemon or a command has it.
    pub fn try_hold(&self) -> Result<Option<Held>> {
        self.check_writable()?;
        let lock = || {
            let directory = File::open(&self.0)?;
            match directory.try_lock() {
                Ok(()) => Ok(Some(Held { _lock: directory })),
                Err(TryLockError::WouldBlock) => Ok(None),
                Err(TryLockError::Error(error)) => Err::<_, io::Error>(error),
            }
        };
        lock().with_context(|| self.unusable())
    }

    fn unusable(&self) -> String {
        let (path, user) = (self.0.display(), users::current());
        format!("user {user} cannot write to {path} (give it to that user, or change store.path)")
    }
}
