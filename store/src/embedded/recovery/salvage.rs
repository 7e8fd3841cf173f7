//! Reads what is still sound in a database that redb refuses to open.
//!
//! This walks redb's file format 3 from the last commit down, and passes over each page that does
//! not match the checksum in its parent. So it finds neither a changed row nor a removed one.

use std::fs::File;
use std::os::unix::fs::FileExt;

use xxhash_rust::xxh3::xxh3_128;

use crate::embedded::fault::Fault;

const PAGE: u64 = 4096;
/// Larger than any page that holds one of our rows.
const MAX_ORDER: u64 = 12;
const LEAF: u8 = 1;
const BRANCH: u8 = 2;
const ROW_KEY_BYTES: usize = 16;

/// A page's number and checksum.
#[derive(Clone, Copy)]
struct PageRef(u64, u128);

enum Page<'a> {
    Branch(Vec<PageRef>),
    Leaf(Vec<(&'a [u8], &'a [u8])>),
}

struct Tree<'a> {
    file: &'a File,
    header_pages: u64,
    data_pages: u64,
}

type Visitor<'a> = &'a mut dyn FnMut(&[u8], &[u8]) -> Result<(), Fault>;

/// Visits the bytes of each row that can be verified.
pub(in crate::embedded) fn rows(
    file: &File,
    mut visit: impl FnMut(&[u8]) -> Result<(), Fault>,
) -> Result<(), Fault> {
    let Some((tree, tables)) = Tree::of(file) else { return Ok(()) };
    let mut root = None;
    tree.walk(tables, None, &mut |name, table| {
        // After the table's type, its length and whether it has a root.
        root = root.or(link_at(table, 10).filter(|_| name == b"rows"));
        Ok(())
    })?;
    root.map_or(Ok(()), |root| tree.walk(root, Some(ROW_KEY_BYTES), &mut |_, row| visit(row)))
}

impl<'a> Tree<'a> {
    /// Also returns the root of the tree of tables.
    fn of(file: &'a File) -> Option<(Self, PageRef)> {
        let mut header = [0; 320];
        file.read_exact_at(&mut header, 0).ok()?;
        let number = |at| bytes_at(&header, at).map(u32::from_le_bytes).map(u64::from);
        let slot = if header[9] & 1 == 0 { 64 } else { 192 };
        let tree = Self { file, header_pages: number(16)?, data_pages: number(20)? };
        Some((tree, link_at(&header, slot + 8)?))
    }

    fn walk(&self, link: PageRef, key_bytes: Option<usize>, visit: Visitor) -> Result<(), Fault> {
        let page = self.page(link.0).unwrap_or_default();
        match parse(&page, key_bytes).filter(|&(_, used)| xxh3_128(used) == link.1) {
            Some((Page::Branch(children), _)) => {
                children.into_iter().try_for_each(|child| self.walk(child, key_bytes, visit))
            }
            Some((Page::Leaf(pairs), _)) => {
                pairs.into_iter().try_for_each(|(key, value)| visit(key, value))
            }
            None => Ok(()),
        }
    }

    fn page(&self, number: u64) -> Option<Vec<u8>> {
        let request = Some(number >> 59).filter(|&request| request <= MAX_ORDER)?;
        let (region, index) = (number >> 20 & 0xf_ffff, number & 0xf_ffff >> request);
        let start = 1 + region * (self.header_pages + self.data_pages) + self.header_pages;
        let mut page = vec![0; (PAGE << request) as usize];
        self.file.read_exact_at(&mut page, (start + (index << request)).checked_mul(PAGE)?).ok()?;
        Some(page)
    }
}

/// Also returns the part of the page that its checksum covers.
fn parse(page: &[u8], key_bytes: Option<usize>) -> Option<(Page<'_>, &[u8])> {
    let count = usize::from(u16::from_le_bytes(bytes_at(page, 2)?));
    let offset = |at: usize| bytes_at(page, at).map(|bytes| u32::from_le_bytes(bytes) as usize);
    match *page.first()? {
        // Only the tree of rows is large enough to have any.
        BRANCH => {
            let (numbers, keys) = (8 + 16 * (count + 1), 8 + 24 * (count + 1));
            let children = (0..=count).map(|child| {
                let number = u64::from_le_bytes(bytes_at(page, numbers + 8 * child)?);
                Some(PageRef(number, u128::from_le_bytes(bytes_at(page, 8 + 16 * child)?)))
            });
            let used = page.get(..keys + count * key_bytes?)?;
            Some((Page::Branch(children.collect::<Option<_>>()?), used))
        }
        LEAF => {
            let value_ends = 4 + if key_bytes.is_some() { 0 } else { 4 * count };
            let keys = value_ends + 4 * count;
            let key_end = |pair: usize| match key_bytes {
                Some(bytes) => Some(keys + bytes * (pair + 1)),
                None => offset(4 + 4 * pair),
            };
            let (mut key, mut value) = (keys, key_end(count.checked_sub(1)?)?);
            let mut pairs = Vec::new();
            for pair in 0..count {
                let ends = (key_end(pair)?, offset(value_ends + 4 * pair)?);
                pairs.push((page.get(key..ends.0)?, page.get(value..ends.1)?));
                (key, value) = ends;
            }
            Some((Page::Leaf(pairs), page.get(..value)?))
        }
        _ => None,
    }
}

fn bytes_at<const N: usize>(bytes: &[u8], at: usize) -> Option<[u8; N]> {
    bytes.get(at..)?.first_chunk().copied()
}

fn link_at(bytes: &[u8], at: usize) -> Option<PageRef> {
    let number = u64::from_le_bytes(bytes_at(bytes, at)?);
    Some(PageRef(number, u128::from_le_bytes(bytes_at(bytes, at + 8)?)))
}

#[cfg(test)]
mod tests {
    use crate::embedded::disk::{META, ROWS};

    /// If this fails after an upgrade of redb, its file layout has changed, and so must this file.
    #[test]
    fn every_row_that_redb_has_written_is_found() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let database = redb::Database::create(file.path()).unwrap();
        // Some rows are larger than a page, and together they need three levels of pages.
        let row =
            |number: u64| number.to_le_bytes().repeat(if number % 501 == 1 { 3000 } else { 30 });
        // The header has two slots for commits, which take turns.
        for numbers in [0..4000, 4000..4100, 4100..4200] {
            let transaction = database.begin_write().unwrap();
            transaction.open_table(META).unwrap().insert("format", 1).unwrap();
            let mut rows = transaction.open_table(ROWS).unwrap();
            for number in numbers.clone() {
                rows.insert((number, number), &row(number)[..]).unwrap();
            }
            rows.remove((0, 0)).unwrap();
            drop(rows);
            transaction.commit().unwrap();
            let mut found = Vec::new();
            super::rows(file.as_file(), |bytes| {
                found.push(bytes.to_vec());
                Ok(())
            })
            .unwrap();
            assert!(found.into_iter().eq((1..numbers.end).map(row)), "up to {}", numbers.end);
        }
    }
}
