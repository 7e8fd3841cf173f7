//! Changes to the system that can be shown first and undone. None overwrites a file.

use std::fmt;
use std::fs::{self, File, Permissions};
use std::io::{self, Read};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use nix::fcntl::OFlag;
use nix::sys::signal::{SigSet, Signal};

use super::units::systemctl;
use crate::base::system::users::Account;

/// A new file's owner (`None` for root) and its mode.
pub(super) type Rights = (Option<Account>, u32);

pub(super) enum Action {
    /// A verb such as "stop", the verb that undoes it, and the units.
    Systemctl(&'static str, &'static str, &'static [&'static str]),
    Move(PathBuf, PathBuf),
    Copy(PathBuf, PathBuf, Rights),
    Write(PathBuf, String, Rights),
}

#[derive(Default)]
pub(crate) struct Actions(Vec<Action>);

impl Actions {
    pub(super) fn stop(&mut self, units: &'static [&'static str]) {
        self.0.push(Action::Systemctl("disable", "enable", units));
        self.0.push(Action::Systemctl("stop", "start", units));
    }

    pub(super) fn start(&mut self, units: &'static [&'static str]) {
        self.0.push(Action::Systemctl("enable", "disable", units));
        self.0.push(Action::Systemctl("start", "stop", units));
    }

    /// Adds a step that moves the file, if there is one, to a free `NAME.old-N`. Returns that name.
    pub(super) fn set_aside(&mut self, path: &Path) -> Option<PathBuf> {
        path.symlink_metadata().ok()?;
        let mut names =
            (1..u32::MAX).map(|number| path.with_added_extension(format!("old-{number}")));
        let name = names.find(|name| name.symlink_metadata().is_err())?;
        self.0.push(Action::Move(path.into(), name.clone()));
        Some(name)
    }

    /// Adds `step`, after setting aside any file in its way. Returns where that file will be.
    pub(super) fn put(&mut self, step: Action) -> Option<PathBuf> {
        let aside = match &step {
            Action::Move(_, path) | Action::Copy(_, path, _) | Action::Write(path, ..) => {
                self.set_aside(path)
            }
            Action::Systemctl(..) => None,
        };
        self.0.push(step);
        aside
    }

    pub fn descriptions(&self) -> Vec<String> {
        self.0.iter().map(ToString::to_string).collect()
    }

    /// Runs all the steps. If one fails, undoes those before it, the latest first.
    pub fn take(&self) -> Result<()> {
        // A lost terminal must not leave the site without either service.
        SigSet::from_iter([Signal::SIGHUP, Signal::SIGINT, Signal::SIGTERM]).thread_block()?;
        for (at, step) in self.0.iter().enumerate() {
            let Err(error) = step.take() else { continue };
            // Undo a failed systemctl too, or a unit that failed to start would go on trying.
            let begun = at + usize::from(matches!(step, Action::Systemctl(..)));
            let stuck: Vec<_> = (self.0.iter().take(begun).rev())
                .filter_map(|step| {
                    let error = step.undo().err()?;
                    Some(format!("take this back by hand: {step}: {error:#}"))
                })
                .collect();
            ensure!(stuck.is_empty(), "{step}: {error:#}\n{}", stuck.join("\n"));
            anyhow::bail!("{step}: {error:#}\nall is as it was before");
        }
        Ok(())
    }
}

impl Action {
    fn take(&self) -> Result<()> {
        match self {
            Self::Systemctl(verb, _, units) => systemctl(verb, units).map(drop),
            Self::Move(from, to) => Ok(fs::rename(from, to)?),
            Self::Copy(from, to, rights) => create(to, open(from)?, *rights),
            Self::Write(path, text, rights) => create(path, text.as_bytes(), *rights),
        }
    }

    fn undo(&self) -> Result<()> {
        match self {
            Self::Systemctl(_, verb, units) => systemctl(verb, units).map(drop),
            Self::Move(from, to) => Ok(fs::rename(to, from)?),
            Self::Copy(_, path, _) | Self::Write(path, ..) => Ok(fs::remove_file(path)?),
        }
    }
}

/// Follows a link only if root owns it. The daemon's user can write to the store's directory, and
/// could otherwise make root copy any file for it.
fn open(path: &Path) -> Result<File> {
    let follow =
        if path.symlink_metadata()?.uid() == 0 { OFlag::empty() } else { OFlag::O_NOFOLLOW };
    let file =
        File::options().read(true).custom_flags((follow | OFlag::O_NONBLOCK).bits()).open(path);
    let file = file.context("cannot read it; if it is a link, put the file in its place")?;
    ensure!(file.metadata()?.is_file(), "it is not a file; move it away");
    Ok(file)
}

fn create(path: &Path, mut content: impl Read, (owner, mode): Rights) -> Result<()> {
    if let Some(directory) = path.parent().filter(|directory| !directory.exists()) {
        fs::create_dir_all(directory)?;
        fs::set_permissions(directory, Permissions::from_mode(0o755))?;
    }
    let mut file = File::options().write(true).create_new(true).mode(0o600).open(path)?;
    let written = io::copy(&mut content, &mut file)
        .and_then(|_| {
            fchown(&file, owner.map(|it| it.uid.as_raw()), owner.map(|it| it.gid.as_raw()))
        })
        .and_then(|()| file.set_permissions(Permissions::from_mode(mode)))
        .and_then(|()| file.sync_all());
    Ok(written.inspect_err(|_| drop(fs::remove_file(path)))?)
}

impl fmt::Display for Action {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Systemctl(verb, _, units) => write!(f, "{verb} {}", units.join(" and ")),
            Self::Move(from, to) => write!(f, "move {} to {}", from.display(), to.display()),
            Self::Copy(from, to, _) => write!(f, "copy {} to {}", from.display(), to.display()),
            Self::Write(path, ..) => write!(f, "write {}", path.display()),
        }
    }
}
