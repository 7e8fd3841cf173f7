//! The stored bytes of keys and records, as docs/architecture.md describes them.
//!
//! They are our own, so that no change in a back end's encodings can alter what old data means.

use std::collections::BTreeMap;

use crate::{Key, Kind, Origin, Record, Time};

/// The version of everything that is stored or exported.
pub const FORMAT: u8 = 1;

type KeyFields<'a> = (u8, &'a str, &'a str, &'a str);
type RecordFields<'a, Counts> =
    (u8, u64, u64, Option<u64>, bool, u32, u32, Option<u64>, [&'a str; 6], &'a str, Counts);

// Writing these types to a Vec cannot fail.
fn append(fields: &impl serde::Serialize, bytes: Vec<u8>) -> Vec<u8> {
    postcard::to_extend(fields, bytes).unwrap_or_default()
}

pub fn write_key(key: &Key, bytes: Vec<u8>) -> Vec<u8> {
    let fields: KeyFields = (key.kind as u8, &key.client, &key.sender, &key.recipient);
    append(&fields, bytes)
}

/// Returns the key and the bytes that follow it.
pub fn read_key(bytes: &[u8]) -> Option<(Key, &[u8])> {
    let ((kind, client, sender, recipient), rest): (KeyFields, _) =
        postcard::take_from_bytes(bytes).ok()?;
    Some((Key::new(*Kind::ALL.get(usize::from(kind))?, client, sender, recipient), rest))
}

/// The kind and the last use of a key that is followed by its record.
pub(crate) fn glance(bytes: &[u8]) -> Option<(Kind, Time)> {
    let ((kind, _key, _format, _first, last), _): ((u8, [&[u8]; 3], u8, u64, u64), _) =
        postcard::take_from_bytes(bytes).ok()?;
    Some((*Kind::ALL.get(usize::from(kind))?, Time::from_millis(last)))
}

pub fn write_record(record: &Record, bytes: Vec<u8>) -> Vec<u8> {
    let Origin { address, block, name, network, pool, spf } = &record.origin;
    let fields: RecordFields<_> = (
        FORMAT,
        record.first.millis(),
        record.last.millis(),
        record.expires.map(Time::millis),
        record.passed,
        record.proven,
        record.deferred,
        record.revoked.map(Time::millis),
        [address, block, name, network, pool, spf],
        &record.note,
        &record.counts,
    );
    append(&fields, bytes)
}

pub fn read_record(bytes: &[u8]) -> Option<Record> {
    let fields: RecordFields<BTreeMap<String, u64>> = postcard::from_bytes(bytes).ok()?;
    let (format, first, last, expires, passed, proven, deferred, revoked, origin, note, counts) =
        fields;
    let [address, block, name, network, pool, spf] = origin.map(String::from);
    (format == FORMAT).then(|| Record {
        first: Time::from_millis(first),
        last: Time::from_millis(last),
        expires: expires.map(Time::from_millis),
        passed,
        proven,
        deferred,
        revoked: revoked.map(Time::from_millis),
        origin: Origin { address, block, name, network, pool, spf },
        note: note.into(),
        counts,
    })
}
