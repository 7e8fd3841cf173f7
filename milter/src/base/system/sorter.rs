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
const TROUBLE: &str = "cannot sort in a temporary file (see TMPDIR)";

#[derive(Default)]
pub(crate) struct Sorter {
    text: String,
    index: Vec<(u128, Range<usize>)>,
    file: Option<File>,
    /// The sorted stretches of the file.
    runs: Vec<Range<u64>>,
    may_fill_memory: bool,
    has_no_file: bool,
}

impl Sorter {
    /// For what must work on a full disk too: it then holds everything in memory.
    pub fn unfailing() -> Self {
        Self { may_fill_memory: true, ..Self::default() }
    }

    /// `record` holds no newline.
    pub fn push(&mut self, key: u128, record: impl fmt::Display) -> Result<()> {
        let start = self.text.len();
        write!(self.text, "{record}")?;
        self.index.push((key, start..self.text.len()));
        if self.text.len() + size_of_val(&self.index[..]) > IN_MEMORY && !self.has_no_file {
            match self.spill() {
                Err(_) if self.may_fill_memory => self.has_no_file = true,
                spilt => spilt.context(TROUBLE)?,
            }
        }
        Ok(())
    }

    fn spill(&mut self) -> io::Result<()> {
        let file = self.file.take().map_or_else(tempfile::tempfile, Ok)?;
        let mut file = &*self.file.insert(file);
        let start = file.stream_position()?;
        let mut writer = BufWriter::with_capacity(1 << 16, file);
        write_run(&self.text, &mut self.index, &mut writer)?;
        writer.flush()?;
        self.runs.push(start..file.stream_position()?);
        self.text.clear();
        self.index.clear();
        Ok(())
    }

    pub fn drain(mut self, mut each: impl FnMut(u128, &str) -> Result<()>) -> Result<()> {
        let Some(file) = &self.file else {
            self.index.sort_by_key(|(key, _)| *key);
            return self.index.into_iter().try_for_each(|(key, at)| each(key, &self.text[at]));
        };
        let mut last = Vec::new();
        write_run(&self.text, &mut self.index, &mut last)?;
        drop((self.text, self.index));
        let spilt = self.runs.into_iter().map(|left| BufReader::new(Run { file, left }));
        let mut runs: Vec<_> = spilt.map(|run| Box::new(run) as Box<dyn BufRead>).collect();
        runs.push(Box::new(&last[..]));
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

fn write_run(
    text: &str,
    index: &mut [(u128, Range<usize>)],
    run: &mut impl Write,
) -> io::Result<()> {
    index.sort_by_key(|(key, _)| *key);
    for (key, place) in index {
        for part in [&key.to_le_bytes(), text[place.clone()].as_bytes(), b"\n"] {
            run.write_all(part)?;
        }
    }
    Ok(())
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
