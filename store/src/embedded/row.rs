//! How a record is laid out as a row of the database.

use std::hash::Hasher as _;
use std::net::IpAddr;

use memchr::memmem::Finder;
use siphasher::sip::SipHasher13;

use crate::backend::Version;
use crate::{Class, Glimpse, Key, Kind, Record, Row, Tag, Time, codec};

/// A row's key: its `SortKey`, then the hash of the record's key.
pub(super) type RowKey = (u64, u64);

pub(super) type HashKey = [u64; 2];

/// A row counts against `max_records` once for each this many bytes, rounded up.
const RECORD_BYTES: usize = 256;

/// Where a row sorts: by class (2 bits), second of expiry (34) and order of writing (28).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct SortKey(pub u64);

impl SortKey {
    const SERIAL_BITS: u32 = 28;
    pub const LAST_SERIAL: u64 = (1 << Self::SERIAL_BITS) - 1;
    const NEVER: u64 = (1 << 34) - 1;

    pub fn new(class: Class, expires: Option<Time>, serial: u64) -> Self {
        let second = expires.map_or(Self::NEVER, |time| time.secs().min(Self::NEVER));
        Self(
            (class as u64) << 62
                | second << Self::SERIAL_BITS
                | (serial % (1 << Self::SERIAL_BITS)),
        )
    }

    pub fn start_of(class: Class) -> RowKey {
        (Self::new(class, Some(Time::default()), 0).0, 0)
    }

    pub fn end_of(class: Class) -> RowKey {
        (Self::new(class, None, u64::MAX).0, u64::MAX)
    }

    /// Rows of the class that sort before this key have expired.
    pub fn first_live(class: Class, now: Time) -> RowKey {
        (Self::new(class, Some(now), 0).0, 0)
    }

    pub fn expires(self) -> Time {
        Time::from_secs(self.0 >> Self::SERIAL_BITS & Self::NEVER)
    }

    pub fn is_in(self, class: Class) -> bool {
        self.0 >> 62 == class as u64
    }
}

pub(super) fn version(sort_key: Option<SortKey>) -> Version {
    sort_key.map_or(Version::Absent, |sort_key| Version::Number(sort_key.0))
}

/// Keyed with the database's secret, so that nobody can choose addresses that collide.
#[derive(Clone, Copy, Default)]
pub(super) struct Hasher(SipHasher13);

impl Hasher {
    pub fn new(secret: HashKey) -> Self {
        Self(SipHasher13::new_with_keys(secret[0], secret[1]))
    }

    pub fn of(&self, key: &Key) -> u64 {
        let mut hasher = self.0;
        hasher.write(&[key.kind as u8]);
        for field in [&key.client, &key.sender, &key.recipient] {
            hasher.write(field.as_bytes());
            hasher.write(&[0xff]); // Never part of UTF-8.
        }
        hasher.finish()
    }

    /// Which of 65,536 shares of the store a record is charged to. A flood can come from a whole
    /// /24 or /48, whatever prefixes the tuples use.
    fn share(&self, key: &Key, record: &Record) -> u16 {
        let hash = match record.origin.address.parse() {
            Ok(IpAddr::V4(address)) => self.0.hash(&address.octets()[..3]),
            Ok(IpAddr::V6(address)) => self.0.hash(&address.octets()[..6]),
            // With privacy, a tuple has the hash of its /24 or /48 in this field.
            Err(_) if key.kind.is_tuple() && !record.note.is_empty() => {
                self.0.hash(record.note.as_bytes())
            }
            Err(_) => self.0.hash(record.origin.network.as_bytes()),
        };
        hash as u16
    }
}

pub(super) fn encode(key: &Key, record: &Record, hasher: &Hasher) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(160);
    bytes.extend(hasher.share(key, record).to_le_bytes());
    codec::write_record(record, codec::write_key(key, bytes))
}

pub(super) fn decode(bytes: &[u8]) -> Option<Row> {
    codec::read_row(bytes.get(2..)?)
}

/// `None` in the unlikely case that another key has the same hash.
pub(super) fn record_of(key: &Key, bytes: &[u8]) -> Option<Record> {
    decode(bytes).filter(|row| row.key == *key).map(|row| row.record)
}

/// The key in this database for a row that was salvaged from another file.
pub(super) fn key_for(bytes: &[u8], hasher: &Hasher) -> Option<RowKey> {
    let Row { key, record } = decode(bytes)?;
    Some((SortKey::new(record.class(key.kind), record.expires, 0).0, hasher.of(&key)))
}

pub(super) fn weight(bytes: &[u8]) -> usize {
    bytes.len().div_ceil(RECORD_BYTES)
}

pub(super) fn eviction_facts(bytes: &[u8]) -> codec::EvictionFacts {
    bytes.get(2..).and_then(codec::eviction_facts).unwrap_or_default()
}

pub(super) fn glimpse(bytes: &[u8]) -> Option<Glimpse<'_>> {
    codec::glimpse(bytes.get(2..)?)
}

pub(super) fn share_of(bytes: &[u8]) -> usize {
    bytes.first_chunk().map_or(0, |share| usize::from(u16::from_le_bytes(*share)))
}

/// Finds the rows that have a tag, without decoding most of the others.
pub(super) struct TagFilter {
    tag: Tag,
    /// The client or sender, which stands verbatim in each of its rows.
    text: Option<Finder<'static>>,
}

impl TagFilter {
    pub fn new(tag: &Tag) -> Self {
        let text = match tag {
            Tag::Client(text) | Tag::Sender(text) => Some(Finder::new(text).into_owned()),
            Tag::Trust | Tag::Silent => None,
        };
        Self { tag: tag.clone(), text }
    }

    pub fn may_match(&self, bytes: &[u8]) -> bool {
        let kind = bytes.get(2).and_then(|&kind| Kind::ALL.get(usize::from(kind)));
        match &self.text {
            Some(text) => text.find(bytes).is_some(),
            None => kind.is_none_or(|&kind| kind.is_trust() || kind == Kind::Silent),
        }
    }

    pub fn matches(&self, Row { key, record }: &Row) -> bool {
        Tag::of(key, record).contains(&self.tag)
    }
}
