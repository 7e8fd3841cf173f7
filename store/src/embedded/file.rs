//! The database file as redb sees it, with a guard against writing.
//!
//! redb writes to a file just by opening it, but a damaged database, or one from a newer release,
//! must stay as it is. So writes are held in memory until the first commit releases them.

use std::fs::File;
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use parking_lot::RwLock;
use redb::{BackendError, StorageBackend};

use super::sums::Sums;

#[derive(Clone, Debug)]
pub(super) struct GuardedFile(Arc<Inner>);

#[derive(Debug)]
struct Inner {
    file: File,
    mode: RwLock<WriteMode>,
    /// The length that we last gave the file, or found it to have.
    len: AtomicU64,
    written: AtomicU64,
    sums: Sums,
    /// A page was not as we left it.
    spoilt: AtomicBool,
}

impl Inner {
    fn set_len(&self, len: u64) -> io::Result<()> {
        self.file.set_len(len).inspect(|()| self.len.store(len, Relaxed))
    }
}

#[derive(Debug)]
enum WriteMode {
    Holding(Vec<HeldWrite>),
    Writing,
    /// The file was opened anew after a fault. A reader may still have this handle, which must not
    /// write when it is closed.
    Shut,
}

#[derive(Debug)]
enum HeldWrite {
    Write(u64, Vec<u8>),
    SetLen(u64),
    Sync,
}

impl GuardedFile {
    pub fn new(file: File, len: u64) -> Self {
        Self(Arc::new(Inner {
            file,
            mode: RwLock::new(WriteMode::Holding(Vec::new())),
            len: len.into(),
            written: 0.into(),
            sums: Sums::default(),
            spoilt: false.into(),
        }))
    }

    /// Carries out the held writes in order, and lets later ones through.
    pub fn release(&self) -> io::Result<()> {
        if matches!(*self.0.mode.read(), WriteMode::Writing) {
            return Ok(());
        }
        let mut mode = self.0.mode.write();
        let WriteMode::Holding(steps) = std::mem::replace(&mut *mode, WriteMode::Shut) else {
            return Err(shut());
        };
        for step in steps {
            match step {
                HeldWrite::Write(offset, data) => self.0.file.write_all_at(&data, offset)?,
                HeldWrite::SetLen(len) => self.0.set_len(len)?,
                HeldWrite::Sync => self.0.file.sync_data()?,
            }
        }
        *mode = WriteMode::Writing;
        Ok(())
    }

    /// redb has its busy pages in memory, and would go on writing to a file that someone has cut
    /// short or overwritten.
    pub fn is_intact(&self) -> io::Result<bool> {
        let mut start = [0; 4];
        self.0.file.read_exact_at(&mut start, 0)?;
        Ok(&start == b"redb"
            && !self.0.spoilt.load(Relaxed)
            && self.0.file.metadata()?.len() >= self.0.len.load(Relaxed))
    }

    /// How many bytes were written since it was opened.
    pub fn written(&self) -> u64 {
        self.0.written.load(Relaxed)
    }

    /// The room that it takes on the disk.
    pub fn bytes(&self) -> io::Result<u64> {
        Ok(self.0.file.metadata()?.blocks() * 512)
    }

    pub fn shut(&self) {
        *self.0.mode.write() = WriteMode::Shut;
    }

    fn change(
        &self,
        now: impl FnOnce(&File) -> io::Result<()>,
        later: impl FnOnce() -> HeldWrite,
    ) -> Result<(), BackendError> {
        let mode = self.0.mode.read();
        if matches!(*mode, WriteMode::Writing) {
            return Ok(now(&self.0.file)?);
        }
        drop(mode);
        match &mut *self.0.mode.write() {
            WriteMode::Holding(steps) => steps.push(later()),
            WriteMode::Writing => now(&self.0.file)?,
            WriteMode::Shut => return Err(shut().into()),
        }
        Ok(())
    }

    fn held_len(&self, steps: &[HeldWrite]) -> io::Result<u64> {
        Ok(steps.iter().fold(self.0.file.metadata()?.len(), |len, step| match step {
            HeldWrite::Write(offset, data) => len.max(offset + data.len() as u64),
            HeldWrite::SetLen(new) => *new,
            HeldWrite::Sync => len,
        }))
    }

    fn read_held(&self, steps: &[HeldWrite], offset: u64, out: &mut [u8]) -> io::Result<()> {
        let end = offset.saturating_add(out.len() as u64);
        if let Err(error) = self.0.file.read_exact_at(out, offset) {
            if error.kind() != io::ErrorKind::UnexpectedEof || end > self.held_len(steps)? {
                return Err(error);
            }
            let in_file = self.0.file.metadata()?.len().saturating_sub(offset).min(end - offset);
            let (present, beyond) = out.split_at_mut(in_file as usize);
            self.0.file.read_exact_at(present, offset)?;
            beyond.fill(0);
        }
        for step in steps {
            match step {
                HeldWrite::Write(at, data) => {
                    let (from, to) = (offset.max(*at), end.min(at + data.len() as u64));
                    if from < to {
                        out[(from - offset) as usize..(to - offset) as usize]
                            .copy_from_slice(&data[(from - at) as usize..(to - at) as usize]);
                    }
                }
                HeldWrite::SetLen(len) if *len < end => {
                    out[len.saturating_sub(offset) as usize..].fill(0)
                }
                HeldWrite::SetLen(_) | HeldWrite::Sync => {}
            }
        }
        Ok(())
    }
}

fn shut() -> io::Error {
    io::Error::other("the database was closed after a fault")
}

impl StorageBackend for GuardedFile {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(match &*self.0.mode.read() {
            WriteMode::Holding(steps) => self.held_len(steps)?,
            _ => self.0.file.metadata()?.len(),
        })
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        match &*self.0.mode.read() {
            WriteMode::Holding(steps) => self.read_held(steps, offset, out),
            WriteMode::Writing => self.0.file.read_exact_at(out, offset),
            WriteMode::Shut => Err(shut()),
        }?;
        Ok(self
            .0
            .sums
            .check_read(offset, out)
            .inspect_err(|_| self.0.spoilt.store(true, Relaxed))?)
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        self.0.sums.truncate(len);
        self.change(|_| self.0.set_len(len), || HeldWrite::SetLen(len))
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        self.change(File::sync_data, || HeldWrite::Sync)
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        self.0.written.fetch_add(data.len() as u64, Relaxed);
        self.0.sums.record_written(offset, data);
        self.change(
            |file| file.write_all_at(data, offset),
            || HeldWrite::Write(offset, data.to_vec()),
        )
    }
}
