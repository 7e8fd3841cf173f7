//! Sorts more records than memory holds. Records with equal keys keep their order.
//!
//! Whenever 8 MiB have gathered, they are sorted and *spilt*: appended to a temporary file as one
//! *run*. Reading merges the runs with the records that are still in memory.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fs::File;
use std::io::{self, BufReader, BufWriter, Read, Seek, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use anyhow::{Context, Result};

use crate::base::text::temporary;

const IN_MEMORY: usize = 8 << 20;

#[derive(Default)]
pub(crate) struct Sorter {
    /// The records that have not been spilt, end to end. `index` has the key and place of each.
    bytes: Vec<u8>,
    index: Vec<(u128, Range<usize>)>,
    runs: Vec<Run>,
    may_fill_memory: bool,
    spill_failed: bool,
}

impl Sorter {
    pub const FAILED: &str = "cannot sort in a temporary file (see TMPDIR)";

    /// A sorter that works on a full disk too: if it cannot spill, it keeps the rest in memory.
    pub fn unfailing() -> Self {
        Self { may_fill_memory: true, ..Self::default() }
    }

    pub fn push(&mut self, key: u128, record: &[u8]) -> io::Result<()> {
        self.index.push((key, self.bytes.len()..self.bytes.len() + record.len()));
        self.bytes.extend_from_slice(record);
        if self.bytes.len() + size_of_val(&self.index[..]) > IN_MEMORY && !self.spill_failed {
            match self.spill() {
                Err(_) if self.may_fill_memory => self.spill_failed = true,
                spilt => spilt?,
            }
        }
        Ok(())
    }

    fn spill(&mut self) -> io::Result<()> {
        let (file, start) = match self.runs.last() {
            Some(run) => (run.file.clone(), run.unread.end),
            None => (Arc::new(tempfile::tempfile()?), 0),
        };
        let mut writer = BufWriter::with_capacity(1 << 16, file.clone());
        self.index.sort_by_key(|(key, _)| *key);
        for (key, place) in &self.index {
            temporary::write_record(&mut writer, &self.bytes[place.clone()])?;
            writer.write_all(&key.to_ne_bytes())?;
        }
        writer.flush()?;
        self.runs.push(Run { file, unread: start..writer.stream_position()? });
        self.bytes.clear();
        self.index.clear();
        Ok(())
    }

    /// Calls `each` with every key and its record, the lowest key first.
    pub fn drain(mut self, each: impl FnMut(u128, &[u8]) -> Result<()>) -> Result<()> {
        self.index.sort_by_key(|(key, _)| *key);
        self.index.shrink_to_fit();
        self.bytes.shrink_to_fit();
        self.for_each(each)
    }

    /// Spills the last records and frees the memory, for a sorter that is kept and read often.
    pub fn into_spilt(mut self) -> io::Result<Self> {
        self.spill()?;
        Ok(Self { runs: self.runs, ..Self::default() })
    }

    /// As `drain`, but any number of times and from any thread. Call `into_spilt` first.
    pub fn for_each(&self, mut each: impl FnMut(u128, &[u8]) -> Result<()>) -> Result<()> {
        debug_assert!(self.index.is_sorted_by_key(|(key, _)| key));
        let (mut readers, mut heads) = (Vec::new(), BinaryHeap::new());
        for (number, run) in self.runs.iter().enumerate() {
            let (mut reader, mut record) = (BufReader::new(run.clone()), Vec::new());
            heads.extend(read_next(&mut reader, &mut record)?.map(|key| Reverse((key, number))));
            readers.push((reader, record));
        }
        let in_memory = self.index.iter().map(|(key, place)| (*key, &self.bytes[place.clone()]));
        let mut in_memory = in_memory.peekable();
        // Among equal keys the earliest run comes first, and the records in memory come last.
        while let Some(Reverse((key, number))) = heads.pop() {
            while let Some((lower, record)) = in_memory.next_if(|(other, _)| *other < key) {
                each(lower, record)?;
            }
            let (reader, record) = &mut readers[number];
            each(key, record)?;
            heads.extend(read_next(reader, record)?.map(|key| Reverse((key, number))));
        }
        in_memory.try_for_each(|(key, record)| each(key, record))
    }
}

/// Reads a run's next record into `record` and returns its key, or `None` at the end of the run.
fn read_next(run: &mut BufReader<Run>, record: &mut Vec<u8>) -> Result<Option<u128>> {
    if !temporary::read_record(run, record).context(Sorter::FAILED)? {
        return Ok(None);
    }
    let mut key = [0; 16];
    run.read_exact(&mut key).context(Sorter::FAILED)?;
    Ok(Some(u128::from_ne_bytes(key)))
}

/// A sorted stretch of the temporary file. Each clone reads from a position of its own.
#[derive(Clone)]
struct Run {
    file: Arc<File>,
    unread: Range<u64>,
}

impl Read for Run {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = (self.unread.end - self.unread.start).min(buffer.len() as u64) as usize;
        let length = self.file.read_at(&mut buffer[..length], self.unread.start)?;
        self.unread.start += length as u64;
        Ok(length)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    type Records = Vec<(u128, Vec<u8>)>;

    /// Enough for two runs and a half, with few keys. Some are empty, and some hold newlines.
    fn records() -> Records {
        let record = |number: usize| number.to_le_bytes().repeat(number % 257);
        let key = |number: usize| u128::MAX / (number as u128 % 7 + 1);
        (0..IN_MEMORY * 5 / 2 / 1024).map(|number| (key(number), record(number))).collect()
    }

    fn fill(mut sorter: Sorter) -> io::Result<Sorter> {
        records().iter().try_for_each(|(key, record)| sorter.push(*key, record))?;
        Ok(sorter)
    }

    fn assert_sorted(read: impl FnOnce(&mut dyn FnMut(u128, &[u8]) -> Result<()>) -> Result<()>) {
        let (mut expected, mut found) = (records(), Records::new());
        expected.sort_by_key(|(key, _)| *key);
        read(&mut |key, record| {
            found.push((key, record.into()));
            Ok(())
        })
        .unwrap();
        assert!(found == expected);
    }

    #[test]
    fn equal_keys_keep_their_order_across_runs_and_memory() {
        let sorter = fill(Sorter::default()).unwrap();
        assert!(sorter.runs.len() == 2 && !sorter.index.is_empty());
        assert_sorted(|each| sorter.drain(each));
    }

    #[test]
    fn a_spilt_sorter_is_read_again_and_by_several_threads() {
        let sorter = fill(Sorter::default()).unwrap().into_spilt().unwrap();
        assert_eq!((sorter.runs.len(), sorter.bytes.capacity()), (3, 0));
        let read = || assert_sorted(|each| sorter.for_each(each));
        std::thread::scope(|scope| {
            scope.spawn(read);
            scope.spawn(read);
        });
        read();
    }

    #[test]
    fn only_an_unfailing_sorter_does_without_its_file() {
        let with_read_only_file = |sorter: Sorter| {
            let file = File::open(tempfile::NamedTempFile::new().unwrap().path()).unwrap();
            Sorter { runs: vec![Run { file: file.into(), unread: 0..0 }], ..sorter }
        };
        assert!(fill(with_read_only_file(Sorter::default())).is_err());
        let sorter = fill(with_read_only_file(Sorter::unfailing())).unwrap();
        assert!(sorter.spill_failed);
        assert_sorted(|each| sorter.drain(each));
    }
}
