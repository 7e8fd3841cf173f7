//! Sorts more text than memory holds. Equal keys keep their order.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fmt::{self, Write as _};
use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Seek, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;

use anyhow::{Context, Result};

const IN_MEMORY: usize = 8 << 20;
const TROUBLE: &str = "cannot sort the log in a temporary file (see TMPDIR)";

#[derive(Default)]
pub(super) struct Sorter {
    text: String,
    index: Vec<(u128, Range<usize>)>,
    file: Option<File>,
    /// The sorted stretches of the file.
    runs: Vec<Range<u64>>,
}

impl Sorter {
    /// `record` holds no newline.
    pub fn push(&mut self, key: u128, record: impl fmt::Display) -> Result<()> {
        let start = self.text.len();
        write!(self.text, "{record}")?;
        self.index.push((key, start..self.text.len()));
        if self.text.len() + size_of_val(&self.index[..]) > IN_MEMORY {
            self.spill().context(TROUBLE)?;
        }
        Ok(())
    }

    fn spill(&mut self) -> io::Result<()> {
        let mut file = self.file.take().map_or_else(tempfile::tempfile, Ok)?;
        let start = file.stream_position()?;
        let mut writer = BufWriter::with_capacity(1 << 16, &file);
        self.index.sort_by_key(|(key, _)| *key);
        for (key, place) in self.index.drain(..) {
            for part in [&key.to_le_bytes(), self.text[place].as_bytes(), b"\n"] {
                writer.write_all(part)?;
            }
        }
        writer.into_inner()?;
        self.text.clear();
        self.runs.push(start..file.stream_position()?);
        self.file = Some(file);
        Ok(())
    }

    pub fn drain(mut self, mut each: impl FnMut(u128, &str) -> Result<()>) -> Result<()> {
        if self.file.is_some() {
            self.spill().context(TROUBLE)?;
        }
        let Some(file) = &self.file else {
            self.index.sort_by_key(|(key, _)| *key);
            return self.index.into_iter().try_for_each(|(key, at)| each(key, &self.text[at]));
        };
        drop((self.text, self.index));
        let mut runs: Vec<_> =
            self.runs.into_iter().map(|left| BufReader::new(Run { file, left })).collect();
        let mut heads = BinaryHeap::new();
        for (at, run) in runs.iter_mut().enumerate() {
            heads.extend(next_key(run)?.map(|key| Reverse((key, at))));
        }
        let mut record = String::new();
        while let Some(Reverse((key, at))) = heads.pop() {
            record.clear();
            runs[at].read_line(&mut record).context(TROUBLE)?;
            record.pop();
            each(key, &record)?;
            heads.extend(next_key(&mut runs[at])?.map(|key| Reverse((key, at))));
        }
        Ok(())
    }
}

fn next_key(run: &mut impl BufRead) -> Result<Option<u128>> {
    if run.fill_buf().context(TROUBLE)?.is_empty() {
        return Ok(None);
    }
    let mut key = [0; 16];
    run.read_exact(&mut key).context(TROUBLE)?;
    Ok(Some(u128::from_le_bytes(key)))
}

struct Run<'a> {
    file: &'a File,
    left: Range<u64>,
}

impl Read for Run<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = (self.left.end - self.left.start).min(buffer.len() as u64) as usize;
        let length = self.file.read_at(&mut buffer[..length], self.left.start)?;
        self.left.start += length as u64;
        Ok(length)
    }
}
