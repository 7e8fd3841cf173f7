//! Room that is kept on the disk, since even removing rows writes pages.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

const BYTES: usize = 1 << 20;

/// If this fails, it has still taken as much as there was room for.
pub(in crate::embedded) fn keep(database: &Path) -> io::Result<()> {
    let path = database.with_extension("reserve");
    let mut file = File::options().append(true).create(true).mode(0o600).open(path)?;
    // Zeros take no room where files are compressed.
    let mut missing = vec![0; BYTES.saturating_sub(file.metadata()?.len() as usize)];
    getrandom::fill(&mut missing).map_err(|error| io::Error::other(error.to_string()))?;
    file.write_all(&missing)
}

pub(in crate::embedded) fn spend(database: &Path) {
    let _ = fs::remove_file(database.with_extension("reserve"));
}
