//! The store's directory: its files, its owner, and the lock that keeps a second Greygate out.

use std::fs::{self, File, Permissions, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use greygate_store::embedded;
use nix::unistd::{self, AccessFlags, Gid, Uid};

use super::users::{self, Account};

/// The daemon's two sockets for commands.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ControlSocket {
    Operator,
    /// For the users and groups in `[report]`, who may only report spam.
    Reporter,
}

const SECRET: &str = "secret";
const WHITELIST_REPLICA: &str = "whitelist.json";

pub struct StateDir(PathBuf);

/// While this exists, no other Greygate uses the directory.
pub struct DirLock {
    _lock: File,
}

impl StateDir {
    /// The files to copy when a store moves to another directory. Some may not exist.
    pub const FILES: [&str; 4] =
        [embedded::FILE_NAME, embedded::ENTRIES_FILE_NAME, SECRET, WHITELIST_REPLICA];

    pub fn at(path: PathBuf) -> Self {
        Self(path)
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    pub fn socket(&self, socket_kind: ControlSocket) -> PathBuf {
        match socket_kind {
            ControlSocket::Operator => self.0.join("control.sock"),
            ControlSocket::Reporter => self.0.join("report.sock"),
        }
    }

    /// Creates the directory if need be. Others may reach a socket in it, but read nothing.
    pub fn create(&self, owner: Option<Account>) -> Result<()> {
        let create = || {
            fs::create_dir_all(&self.0)?;
            fs::set_permissions(&self.0, Permissions::from_mode(0o711))?;
            match owner.filter(|_| Uid::effective().is_root()) {
                Some(owner) => chown(&self.0, Some(owner.uid.as_raw()), Some(owner.gid.as_raw())),
                None => Ok(()),
            }
        };
        if self.0.is_dir() { Ok(()) } else { create().with_context(|| unusable(&self.0)) }
    }

    /// The account that a command run by root should become: the database's owner, which is whom
    /// the daemon ran as, or else `configured`, or else the directory's owner.
    pub fn owner(&self, configured: Option<Account>) -> Option<Account> {
        let owner_of = |path: &Path| {
            let file = path.metadata().ok()?;
            Some(Account { uid: Uid::from_raw(file.uid()), gid: Gid::from_raw(file.gid()) })
        };
        owner_of(&self.0.join(embedded::FILE_NAME)).or(configured).or_else(|| owner_of(&self.0))
    }

    pub fn has_database(&self) -> bool {
        self.0.join(embedded::FILE_NAME).exists()
    }

    /// Where the secret of `store.privacy` is kept, unless the operator gives one.
    pub fn secret(&self) -> PathBuf {
        self.0.join(SECRET)
    }

    /// The replica of the whitelist entries, which the daemon starts from if Redis is unreachable.
    pub fn whitelist_replica(&self) -> PathBuf {
        self.0.join(WHITELIST_REPLICA)
    }

    pub fn check_writable(&self) -> Result<()> {
        let access = unistd::access(&self.0, AccessFlags::W_OK | AccessFlags::X_OK);
        access.map_err(io::Error::from).with_context(|| unusable(&self.0))
    }

    /// A database that does not exist yet is not an error.
    pub fn check_database_writable(&self) -> Result<()> {
        let path = self.0.join(embedded::FILE_NAME);
        match unistd::access(&path, AccessFlags::W_OK).map_err(io::Error::from) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            access => access.with_context(|| unusable(&path)),
        }
    }

    /// Whether `error` means that this directory cannot be written for now, as on a full disk.
    /// "Permission denied" counts only if we own the directory or it has a store in it; otherwise
    /// `store.path` is more likely a mistake.
    pub fn is_read_only(&self, error: &anyhow::Error) -> bool {
        match error.downcast_ref().map(io::Error::kind) {
            Some(
                ErrorKind::ReadOnlyFilesystem | ErrorKind::StorageFull | ErrorKind::QuotaExceeded,
            ) => true,
            Some(ErrorKind::PermissionDenied) => {
                self.0.metadata().is_ok_and(|found| found.uid() == Uid::effective().as_raw())
                    || self.has_database()
                    || self.whitelist_replica().exists()
            }
            _ => false,
        }
    }

    /// `None` if another daemon or command has the lock.
    pub fn try_lock(&self) -> Result<Option<DirLock>> {
        let directory = File::open(&self.0).with_context(|| unusable(&self.0))?;
        match directory.try_lock() {
            Ok(()) => Ok(Some(DirLock { _lock: directory })),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => Err(error).with_context(|| unusable(&self.0)),
        }
    }
}

fn unusable(path: &Path) -> String {
    let (path, user) = (path.display(), users::current());
    format!("user {user} cannot write to {path} (let that user write there, or change store.path)")
}
