//! The table that lists rows by their tags.

use redb::{Database, ReadableDatabase, ReadableTable, Table, TableDefinition};

use super::disk::{META, ROWS};
use super::fault::Fault;
use super::row::{self, Hasher, RowKey, SortKey};
use crate::{Class, Kind, Row, Tag};

/// The tag's hash, an order among its rows, and the hash of the row's key.
pub(super) type TagKey = (u64, u64, u64);

pub(super) const TAGS: TableDefinition<TagKey, ()> = TableDefinition::new("tags");
/// In `meta`, the sum of the rows' `mark`s when the table was last brought up to date. Release 1
/// changes rows and leaves the table behind.
pub(super) const MARKS: &str = "tagged";

/// Keys that are sorted and inserted together.
const BUILD_STEP: usize = 1 << 17;

/// Trust is most of its class, which is as quickly read.
pub(super) fn is_listed(tag: &Tag) -> bool {
    *tag != Tag::Trust
}

/// Spares a stranger's row from being decoded.
fn may_have_tags(place: u64, bytes: &[u8]) -> bool {
    SortKey(place).is_in(Class::Kept) || row::is_of(Kind::Silent, bytes)
}

pub(super) fn mark((place, hash): RowKey, bytes: &[u8]) -> u64 {
    if may_have_tags(place, bytes) { (place ^ hash).wrapping_mul(hash | 1) } else { 0 }
}

pub(super) fn keys_of((place, hash): RowKey, bytes: &[u8], hasher: &Hasher) -> Vec<TagKey> {
    let row = may_have_tags(place, bytes).then(|| row::decode(bytes)).flatten();
    let tags = row.map(|Row { key, record }| Tag::of(&key, &record)).unwrap_or_default();
    // Strangers bring notes, so those are appended. A pass that is renewed keeps its keys.
    let key = |tag: &Tag| (hasher.of_tag(tag), if *tag == Tag::Silent { place } else { 0 }, hash);
    tags.iter().filter(|tag| is_listed(tag)).map(key).collect()
}

pub(super) fn replace(
    table: &mut Table<TagKey, ()>,
    mut old: Vec<TagKey>,
    mut new: Vec<TagKey>,
    mut step: impl FnMut(),
) -> Result<(), Fault> {
    old.sort_unstable();
    new.sort_unstable();
    for key in old.iter().filter(|key| new.binary_search(key).is_err()) {
        table.remove(key)?;
        step();
    }
    for key in new.iter().filter(|key| old.binary_search(key).is_err()) {
        table.insert(key, ())?;
        step();
    }
    Ok(())
}

pub(super) fn build(database: &Database, hasher: &Hasher) -> Result<(), Fault> {
    let transaction = database.begin_write()?;
    transaction.delete_table(TAGS)?;
    let (mut table, mut keys, mut marks) = (transaction.open_table(TAGS)?, Vec::new(), 0_u64);
    for entry in transaction.open_table(ROWS)?.iter()? {
        let (key, bytes) = entry?;
        marks = marks.wrapping_add(mark(key.value(), bytes.value()));
        keys.extend(keys_of(key.value(), bytes.value(), hasher));
        if keys.len() >= BUILD_STEP {
            replace(&mut table, Vec::new(), std::mem::take(&mut keys), || ())?;
        }
    }
    replace(&mut table, Vec::new(), keys, || ())?;
    drop(table);
    transaction.open_table(META)?.insert(MARKS, marks)?;
    Ok(transaction.commit()?)
}

/// The hashes of the keys of the rows that have the tag.
pub(super) fn find(database: &Database, tag: u64) -> Result<Vec<u64>, Fault> {
    let table = database.begin_read()?.open_table(TAGS)?;
    let range = table.range((tag, 0, 0)..=(tag, u64::MAX, u64::MAX))?;
    range.map(|entry| Ok(entry?.0.value().2)).collect()
}
