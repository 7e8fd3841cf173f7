//! The secret of `store.privacy`: the operator's, or one that is made on first use.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};

use super::privacy::Privacy;
use crate::base::system::state_dir::StateDir;
use crate::base::system::users;
use crate::base::text;
use crate::config::settings::Storage;

#[derive(Default)]
pub(crate) struct Secret {
    pub privacy: Privacy,
    /// A new secret and its file, which may not be writable yet.
    unsaved: Option<(String, PathBuf)>,
}

impl Secret {
    pub fn of(settings: &Storage) -> Result<Self> {
        let file = match &settings.secret_file {
            _ if !settings.privacy => return Ok(Self::default()),
            Some(file) => file.clone(),
            None => StateDir::at(settings.directory()?).secret(),
        };
        if settings.secret_file.is_none() && matches!(file.try_exists(), Ok(false)) {
            let mut random = [0; 32];
            getrandom::fill(&mut random).map_err(|error| anyhow!(error))?;
            let secret = text::hex(&random);
            let privacy = Privacy::with_secret(secret.as_bytes());
            return Ok(Self { privacy, unsaved: Some((secret, file)) });
        }
        let privacy = read(&file).with_context(|| format!("as user {}", users::current()))?;
        Ok(Self { privacy, unsaved: None })
    }

    /// Writes a newly made secret to its file. The caller must have the directory's `DirLock`.
    pub fn save(&mut self) -> Result<()> {
        let Some((secret, file)) = &self.unsaved else { return Ok(()) };
        if file.exists() {
            // Never overwrite it: stored records may have been hashed with that secret.
            log::error!("{} has appeared since the start; restart to use it", file.display());
        } else {
            text::file::replace(file, |out| writeln!(out, "{secret}")).with_context(|| {
                format!("user {} cannot write {}", users::current(), file.display())
            })?;
        }
        self.unsaved = None;
        Ok(())
    }
}

fn read(file: &Path) -> Result<Privacy> {
    let secret = text::file::read_secret("store.secret_file", file)?;
    ensure!(
        secret.len() >= 16,
        "store.secret_file: expected at least 16 random characters in {}",
        file.display()
    );
    Ok(Privacy::with_secret(secret.as_bytes()))
}
