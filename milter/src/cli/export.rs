//! `greygate export`

use std::io::{self, BufRead, BufReader, Read, Seek, Write};
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};

use super::output::{Output, json};
use crate::admin::requests::{Answer, Control, Request};
use crate::base::export_header::ExportHeader;
use crate::base::system::state_dir::StateDir;
use crate::base::text;
use crate::config::settings::Source;

const CHUNK_BYTES: usize = 1 << 20;

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// Write to this file, which is replaced only by a whole export
    #[arg(long, value_name = "FILE")]
    output: Option<PathBuf>,
}

pub(super) fn run(source: &Source, arguments: &Arguments, output: &mut Output) -> Result<()> {
    // First, since opening the store may give up root, and with it the right to read the settings.
    let store = source.settings()?.store;
    let is_missing = !store.uses_redis() && !StateDir::at(store.directory()?).has_database();
    let (mut spooled, mut records, mut secret) = (Spooled::default(), 0, None);
    Control::open_to_read(source)?.send(Request::Export, &mut |answer| {
        match answer {
            Answer::Secret(fingerprint) => secret = fingerprint,
            Answer::Row(row) => {
                records += 1;
                spooled.add(&json(&row)?);
            }
            _ => {}
        }
        Ok(())
    })?;
    let header = json(&ExportHeader::new(records, secret))? + "\n";
    let mut export = header.as_bytes().chain(spooled.into_reader()?);
    let hint = "check the settings under [store]";
    let is_blank = records == 0 || is_missing;
    let Some(path) = arguments.output.as_ref().filter(|path| path.as_os_str() != "-") else {
        if is_blank {
            log::warn!("the store is missing or empty; {hint}");
        }
        let (mut export, mut line) = (BufReader::new(export), String::new());
        while export.read_line(&mut line)? > 0 {
            output.raw(&line)?;
            line.clear();
        }
        return Ok(());
    };
    ensure!(!is_blank, "the store is missing or empty, so {} is unchanged; {hint}", path.display());
    // A link stays a link, and a device is not renamed away.
    let target = path.canonicalize().or_else(|_| std::path::absolute(path))?;
    let is_plain = target.metadata().map_or(true, |found| found.is_file());
    ensure!(is_plain, "--output: {} is no plain file; give a file's name", path.display());
    text::file::replace(&target, |file| io::copy(&mut export, file).map(drop))
        .with_context(|| format!("cannot write {}; it is unchanged", path.display()))
}

/// The records wait here until all are counted: in a temporary file, and in memory if there is no
/// room for that.
#[derive(Default)]
struct Spooled {
    file: Option<std::fs::File>,
    /// What the file holds whole.
    length: u64,
    rest: Vec<u8>,
    is_full: bool,
}

impl Spooled {
    fn add(&mut self, line: &str) {
        self.rest.extend(line.bytes().chain([b'\n']));
        if self.rest.len() >= CHUNK_BYTES && !self.is_full {
            self.is_full = self.write().is_err();
        }
    }

    fn write(&mut self) -> io::Result<()> {
        let file = self.file.take().map_or_else(tempfile::tempfile, Ok)?;
        self.file.insert(file).write_all(&self.rest)?;
        self.length += self.rest.len() as u64;
        self.rest.clear();
        Ok(())
    }

    fn into_reader(self) -> io::Result<Box<dyn Read>> {
        let rest = io::Cursor::new(self.rest);
        let Some(mut file) = self.file else { return Ok(Box::new(rest)) };
        file.rewind()?;
        Ok(Box::new(file.take(self.length).chain(rest)))
    }
}
