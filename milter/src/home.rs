//! The store's directory: who owns it, who holds it now, and the store inside.

use std::fs::{self, File, Permissions, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use greygate_store::Store;
use greygate_store::embedded::{self, Embedded};
use nix::unistd::{self, AccessFlags, Gid, Uid};

use crate::config::{Config, Settings, Storage};
use crate::engine::{Engine, Privacy, wall_clock};
use crate::users::{self, Account};
use crate::{text, text_file};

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

    pub fn control_socket(&self) -> PathBuf {
        self.0.join("control.sock")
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

    /// `None` if a daemon or a command has it.
    pub fn try_hold(&self) -> Result<Option<Held>> {
        let lock = || {
            unistd::access(&self.0, AccessFlags::W_OK | AccessFlags::X_OK)?;
            let directory = File::open(&self.0)?;
            match directory.try_lock() {
                Ok(()) => Ok(Some(Held { _lock: directory })),
                Err(TryLockError::WouldBlock) => Ok(None),
                Err(TryLockError::Error(error)) => Err::<_, io::Error>(error),
            }
        };
        lock().with_context(|| self.unusable())
    }

    pub fn open_engine(&self, config: Config, _held: &Held) -> Result<Engine> {
        let settings = &config.settings.store;
        let options = embedded::Options {
            flush_interval: settings.flush_interval.0,
            max_records: settings.max_records,
        };
        let backend = Embedded::open(&self.0, options)
            .with_context(|| format!("as user {}", users::current()))?;
        let privacy = if settings.privacy {
            Privacy::with_secret(&self.secret(settings)?)
        } else {
            Privacy::default()
        };
        Ok(Engine::new(config, Store::new(backend), wall_clock()).with_privacy(privacy))
    }

    /// The operator's, or else one that is made on first use.
    fn secret(&self, settings: &Storage) -> Result<Vec<u8>> {
        let path = settings.secret_file.clone().unwrap_or_else(|| self.0.join("secret"));
        let read = || {
            if settings.secret_file.is_none() && !path.try_exists()? {
                let (mut random, mut draft) = ([0; 32], tempfile::NamedTempFile::new_in(&self.0)?);
                getrandom::fill(&mut random).map_err(|error| anyhow!(error))?;
                writeln!(draft, "{}", text::hex(&random))?;
                draft.as_file().sync_all()?;
                draft.persist(&path)?;
            }
            let secret = text_file::read(&path)?;
            ensure!(secret.trim().len() >= 16, "expected at least 16 random characters");
            Ok(secret.trim().into())
        };
        read().with_context(|| {
            format!("store.secret_file: {}, as user {}", path.display(), users::current())
        })
    }

    fn unusable(&self) -> String {
        let (path, user) = (self.0.display(), users::current());
        format!("user {user} cannot write to {path} (give it to that user, or change store.path)")
    }
}
