//! Builds lists from the configuration and from files.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use greygate_store::pace::Pace;

use super::{Field, List, ListBuilder, Pattern, Place};
use crate::text_file;

const MAX_ENTRIES: usize = 1_000_000;
const MAX_REGEXES: usize = 10_000;
/// With more, the file is not a list at all.
const MAX_COMPLAINTS: usize = 1000;
/// Finding the line of each entry in a long list would take time that grows with its square.
const MAX_LOCATED: usize = 200;

pub(crate) struct Loader<'a> {
    /// The configuration's name and text.
    source: Arc<String>,
    text: &'a str,
    pub warnings: Vec<String>,
    pub bad_lines: Vec<String>,
    pace: Pace,
}

impl<'a> Loader<'a> {
    pub fn new(name: &str, text: &'a str) -> Self {
        Self {
            source: Arc::new(name.into()),
            text,
            warnings: Vec::new(),
            bad_lines: Vec::new(),
            pace: Pace::default(),
        }
    }

    /// The entries of the setting `key`, and those in `files`.
    pub fn list(
        &mut self,
        field: Field,
        key: &str,
        entries: &[String],
        files: &[PathBuf],
    ) -> Result<List> {
        let mut list = ListBuilder::default();
        for (at, entry) in entries.iter().enumerate() {
            let place = self.place_of(entry, at < MAX_LOCATED);
            match Pattern::parse(field, entry) {
                Ok(pattern) => list.add(pattern, place),
                Err(bad) if bad.misplaced => self.warnings.push(format!("{place}: {key}: {bad}")),
                Err(bad) => return Err(bad).context(key.to_string()),
            }
            self.pace.step();
        }
        for path in files {
            self.read(&mut list, field, path)
                .with_context(|| format!("whitelist.{field}_files: {}", path.display()))?;
        }
        Ok(list.build())
    }

    fn place_of(&self, entry: &str, look: bool) -> Place {
        let holds = |line: &str| {
            let mut quoted = line.split(['"', '\'']).skip(1);
            !line.trim_start().starts_with('#') && quoted.any(|text| text == entry)
        };
        let line = self.text.lines().take_while(|_| look).position(holds);
        Place::in_file(&self.source, line.map_or(0, |line| line + 1))
    }

    fn read(&mut self, list: &mut ListBuilder, field: Field, path: &Path) -> Result<()> {
        let text = match text_file::read(path) {
            // As with postgrey, a site need not have its own additions.
            Err(error)
                if error.kind() == ErrorKind::NotFound
                    && path.extension().is_some_and(|end| end == "local") =>
            {
                return Ok(());
            }
            text => text.context("cannot read it")?,
        };
        let source = Arc::new(path.display().to_string());
        let entries = text.lines().map(|line| line.split('#').next().unwrap_or_default().trim());
        for (count, (line, entry)) in
            (1..).zip(entries).filter(|(_, entry)| !entry.is_empty()).enumerate()
        {
            let place = Place::in_file(&source, line);
            match Pattern::parse(field, entry) {
                Ok(pattern) => list.add(pattern, place),
                Err(bad) if bad.misplaced => self.warnings.push(format!("{place}: {bad}")),
                Err(bad) => self.bad_lines.push(format!("{place}: {bad}")),
            }
            ensure!(
                count < MAX_ENTRIES,
                "it has more than {MAX_ENTRIES} entries; use networks and domains"
            );
            ensure!(
                list.regexes.len() <= MAX_REGEXES,
                "it has more than {MAX_REGEXES} regular expressions; use domains"
            );
            let complaints = self.warnings.len() + self.bad_lines.len();
            ensure!(
                complaints <= MAX_COMPLAINTS,
                "more than {MAX_COMPLAINTS} lines are wrong; is it a {field} list?"
            );
            self.pace.step();
        }
        Ok(())
    }
}
