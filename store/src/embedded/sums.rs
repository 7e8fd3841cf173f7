//! A checksum in memory for each page. redb checks its own only when it opens a file, and would
//! hand out a page that has changed since, or copy it under a new checksum.

use std::io;

use parking_lot::Mutex;
use xxhash_rust::xxh3::xxh3_64;

const PAGE: usize = 4096;
const UNKNOWN: u32 = 0;

#[derive(Debug, Default)]
pub(super) struct Sums(Mutex<Vec<u32>>);

impl Sums {
    pub fn record_written(&self, offset: u64, data: &[u8]) {
        pages(offset, data).for_each(|(page, sum)| self.with(page, |known| *known = sum));
    }

    /// A page that is read for the first time is taken as it is: redb is checking it.
    pub fn check_read(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        for (page, sum) in pages(offset, data) {
            let is_same = self.with(page, |known| {
                if *known == UNKNOWN {
                    *known = sum;
                }
                *known == sum
            });
            if !is_same {
                let how = format!("page {page} has changed on disk");
                return Err(io::Error::new(io::ErrorKind::InvalidData, how));
            }
        }
        Ok(())
    }

    pub fn truncate(&self, len: u64) {
        self.0.lock().truncate(len as usize / PAGE);
    }

    fn with<T>(&self, page: usize, work: impl FnOnce(&mut u32) -> T) -> T {
        let mut sums = self.0.lock();
        if sums.len() <= page {
            sums.resize(page + 1, UNKNOWN);
        }
        work(&mut sums[page])
    }
}

/// redb moves whole pages, but for its header, which is the first.
fn pages(offset: u64, data: &[u8]) -> impl Iterator<Item = (usize, u32)> {
    let numbered = (offset as usize / PAGE..).zip(data.chunks_exact(PAGE));
    numbered.filter(|&(page, _)| page > 0).map(|(page, data)| (page, (xxh3_64(data) as u32).max(1)))
}
