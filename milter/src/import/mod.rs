//! Reads records from outside. The whole input is checked and staged before the store is touched,
//! so that a bad line changes nothing.

mod greygate;
mod stage;

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;
use std::time::SystemTime;

use anyhow::{Context, Result};

pub(crate) use self::greygate::Heading;
use self::stage::Stage;
pub(crate) use self::stage::{Report, Staged};
use crate::config::Config;

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub(crate) enum Format {
    /// The output of `greygate export`
    Greygate,
}

/// Calls `progress` for each record.
pub(crate) fn stage(
    format: Format,
    path: &Path,
    _config: &Config,
    progress: &dyn Fn(),
) -> Result<(Staged, Report)> {
    let mut stage = Stage::new(SystemTime::now().into(), progress)?;
    match format {
        Format::Greygate => greygate::read(open(path)?, &mut stage),
    }?;
    stage.finish()
}

fn open(path: &Path) -> Result<Box<dyn Read>> {
    Ok(if path == Path::new("-") {
        Box::new(io::stdin())
    } else {
        Box::new(File::open(path).context("cannot read it")?)
    })
}
