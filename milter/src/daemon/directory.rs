//! The daemon's hold on the store's directory. One that is read-only must not stop mail, so what
//! cannot be done at the start is done later.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};

use super::sockets::Sockets;
use crate::admin::requests::daemon_answers;
use crate::base::system::home::{Door, Held, Home};
use crate::base::system::users::Account;
use crate::frontend::Acceptor;
use crate::storage::Secret;

/// For a command that has the store to itself.
const PATIENCE: Duration = Duration::from_secs(30);

pub(super) struct Directory<'a> {
    home: &'a Home,
    /// `None` while the directory cannot be made or opened.
    held: Option<Held>,
}

impl<'a> Directory<'a> {
    pub fn take(home: &'a Home, account: Option<Account>) -> Result<Self> {
        let held = match home.create(account).and_then(|()| hold(home)) {
            Ok(held) => Some(held),
            // Where nothing can be written, nothing needs the lock.
            Err(error) if home.is_read_only(&error) && home.check_writable().is_err() => None,
            Err(error) => return Err(error),
        };
        Ok(Self { home, held })
    }

    /// Does all that needs writing, and returns the sockets for commands. It can be tried again.
    pub fn move_in(
        &mut self,
        secret: &mut Secret,
        sockets: &mut Sockets,
    ) -> Result<Vec<(Door, Acceptor)>> {
        if self.held.is_none() {
            self.home.create(None)?;
            self.held = Some(self.home.try_hold()?.with_context(|| in_use(self.home))?);
        }
        self.home.check_writable()?;
        secret.save()?;
        sockets.open_control(self.home)
    }
}

fn refuse_second_copy(home: &Home) -> Result<()> {
    if daemon_answers(home) {
        bail!(
            "another greygate is already running on {}; stop it, or choose another store.path",
            home.path().display()
        );
    }
    Ok(())
}

fn hold(home: &Home) -> Result<Held> {
    let began = Instant::now();
    let mut held = home.try_hold()?;
    if held.is_none() {
        refuse_second_copy(home)?;
        log::info!("waiting for another greygate to finish with {}", home.path().display());
    }
    while held.is_none() && began.elapsed() < PATIENCE {
        refuse_second_copy(home)?;
        std::thread::sleep(Duration::from_millis(20));
        held = home.try_hold()?;
    }
    held.with_context(|| in_use(home))
}

fn in_use(home: &Home) -> String {
    let path = home.path().display();
    format!("another greygate is using {path}; stop it, or start again when it has finished")
}
