//! The daemon's lock on the store's directory. A read-only directory must not stop mail, so the
//! daemon then starts anyway, and repeats `finish_setup` until it succeeds.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use super::sockets::Sockets;
use crate::admin::requests::daemon_answers;
use crate::base::system::state_dir::{ControlSocket, DirLock, StateDir};
use crate::base::system::users::Account;
use crate::frontend::Acceptor;
use crate::storage::Secret;

/// How long to wait for a command, or a daemon that is stopping, to release the lock.
const LOCK_TIMEOUT: Duration = Duration::from_secs(30);

pub(super) struct Directory<'a> {
    state_dir: &'a StateDir,
    /// `None` while the directory cannot be made or opened.
    lock: Option<DirLock>,
}

impl<'a> Directory<'a> {
    pub fn acquire(state_dir: &'a StateDir, account: Option<Account>) -> Result<Self> {
        let lock = match state_dir.create(account).and_then(|()| wait_for_lock(state_dir)) {
            Ok(lock) => Some(lock),
            // Where nothing can be written, nothing needs the lock.
            Err(error) if state_dir.is_read_only(&error) && state_dir.check_writable().is_err() => {
                None
            }
            Err(error) => return Err(error),
        };
        Ok(Self { state_dir, lock })
    }

    /// Does the steps that need a writable directory: takes the lock if we lack it, saves a new
    /// secret, and opens the control sockets. It is safe to call again after a failure.
    pub fn finish_setup(
        &mut self,
        secret: &mut Secret,
        sockets: &mut Sockets,
    ) -> Result<Vec<(ControlSocket, Acceptor)>> {
        if self.lock.is_none() {
            self.state_dir.create(None)?;
            self.lock = Some(self.state_dir.try_lock()?.with_context(|| in_use(self.state_dir))?);
        }
        self.state_dir.check_writable()?;
        secret.save()?;
        sockets.open_control(self.state_dir)
    }
}

fn wait_for_lock(state_dir: &StateDir) -> Result<DirLock> {
    let (began, path) = (Instant::now(), state_dir.path().display());
    let mut has_logged = false;
    loop {
        if let Some(lock) = state_dir.try_lock()? {
            return Ok(lock);
        }
        ensure!(began.elapsed() < LOCK_TIMEOUT, in_use(state_dir));
        ensure!(
            !daemon_answers(state_dir),
            "another greygate is already running on {path}; stop it, or choose another store.path"
        );
        if !has_logged {
            log::info!("waiting for another greygate to finish with {path}");
            has_logged = true;
        }
        std::thread::sleep(Duration::from_millis(20));
    }
}

fn in_use(state_dir: &StateDir) -> String {
    let path = state_dir.path().display();
    format!("another greygate is using {path}; stop it, or start again when it has finished")
}
