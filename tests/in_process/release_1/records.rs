//! The plain data of `greygate_store`: times, keys, records, their bytes, and errors.

use std::collections::BTreeMap;
use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::ops::{Add, RangeInclusive, Sub};
use std::path::PathBuf;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use greygate_store::codec::{FORMAT, read_key, read_record, write_key, write_record};
use greygate_store::{BUSY_CLIENT, Class, Error, Key, Kind, Origin, Record, Result, Row, Time};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::json;

pub fn origin() -> Origin {
    Origin {
        address: String::from("192.0.2.10"),
        block: String::new(),
        name: String::from("mx.example.org"),
        network: String::from("192.0.2.0/24"),
        pool: String::from("example.org"),
        spf: String::new(),
    }
}

#[test]
fn times() {
    implement!(Time: Copy + Debug + Default + Ord + Hash + Display + Serialize + DeserializeOwned);
    implement!(Time: From<SystemTime> + Add<Duration, Output = Time> + Sub<Duration, Output = Time>);
    let _: [fn(u64) -> Time; 2] = [Time::from_millis, Time::from_secs];
    let _: [fn(Time) -> u64; 2] = [Time::millis, Time::secs];
    let _: fn(Time, Time) -> Duration = Time::since;
    const LAST: Time = Time::MAX;

    let (time, minute) = (Time::from_millis(60_000), Duration::from_secs(60));
    assert_eq!((time.millis(), time.secs(), time.since(time - minute)), (60_000, 60, minute));
    assert_eq!([Time::from_secs(60), Time::from(UNIX_EPOCH + minute)], [time; 2]);
    assert_eq!(LAST + minute, LAST);
    assert_eq!(time.to_string(), "1970-01-01T00:01:00Z");
    assert_eq!(json!(time), "1970-01-01T00:01:00.000Z");
}

#[test]
fn kinds_and_classes() {
    implement!(Kind, Key: Clone + Debug + Ord + Hash + Serialize + DeserializeOwned);
    implement!(Kind, Class: Copy + Debug + Ord);
    let questions: [fn(Kind) -> bool; 3] = [Kind::is_tuple, Kind::is_imported, Kind::is_trust];
    const KINDS: &[Kind] = Kind::ALL;
    const CLASSES: RangeInclusive<Class> = Class::ALL;

    let kinds = [
        (Kind::Tuple, "tuple", [true, false, false]),
        (Kind::Client, "client", [false, false, true]),
        (Kind::Domain, "domain", [false, false, true]),
        (Kind::Pool, "pool", [false, false, true]),
        (Kind::Reply, "reply", [false; 3]),
        (Kind::Whitelist, "whitelist", [false; 3]),
        (Kind::Day, "day", [false; 3]),
        (Kind::Silent, "silent", [false; 3]),
        (Kind::Import, "import", [false; 3]),
        (Kind::PostgreyTuple, "postgrey-tuple", [true, true, false]),
        (Kind::MilterGreylistTuple, "milter-greylist-tuple", [true, true, false]),
        (Kind::FormTuple, "form-tuple", [true, false, false]),
        (Kind::FormClient, "form-client", [false, false, true]),
    ];
    for (number, (kind, name, answers)) in kinds.into_iter().enumerate() {
        assert_eq!((kind as usize, KINDS[number], json!(kind)), (number, kind, json!(name)));
        assert_eq!(questions.map(|ask| ask(kind)), answers, "{name}");
    }
    for class in [Class::Operator, Class::Counters, Class::Kept, Class::Pending] {
        let number = match class {
            Class::Operator => 0,
            Class::Counters => 1,
            Class::Kept => 2,
            Class::Pending => 3,
        };
        assert!(class as u8 == number && CLASSES.contains(&class), "{class:?}");
    }
}

#[test]
fn keys_and_records() {
    implement!(Origin, Record, Row: Clone + Debug + Eq + Serialize + DeserializeOwned);
    implement!(Origin, Record: Default);
    let _: fn(Kind, &str, &str, &str) -> Key = Key::new;
    let _: fn(Kind, &str) -> Key = Key::of_client;
    let _: fn(&Origin) -> &str = Origin::machine;
    let _: fn(Time, Option<Time>) -> Record = Record::new;
    let _: fn(&Record, Time) -> bool = Record::is_live;
    let _: fn(&Record, Kind) -> Class = Record::class;
    let _: fn(&Key, Vec<u8>) -> Vec<u8> = write_key;
    let _: fn(&[u8]) -> Option<(Key, &[u8])> = read_key;
    let _: fn(&Record, Vec<u8>) -> Vec<u8> = write_record;
    let _: fn(&[u8]) -> Option<Record> = read_record;
    const CONSTANTS: (u8, &str) = (FORMAT, BUSY_CLIENT);
    assert_eq!(CONSTANTS, (1, "client/"));

    assert_eq!(origin().machine(), "192.0.2.10");
    assert_eq!(origin().groups().collect::<Vec<&str>>(), ["example.org", "192.0.2.0/24"]);

    let at = Time::from_millis;
    let key = Key {
        kind: Kind::Client,
        client: String::from("c"),
        sender: String::new(),
        recipient: String::new(),
    };
    assert_eq!(
        [&Key::new(Kind::Client, "c", "", ""), &Key::of_client(Kind::Client, "c")],
        [&key; 2]
    );
    let record = Record {
        first: at(1),
        last: at(2),
        expires: Some(at(3)),
        passed: true,
        proven: 4_u32,
        deferred: 5_u32,
        revoked: Some(at(6)),
        origin: Origin { address: String::from("a"), ..Origin::default() },
        note: String::from("n"),
        counts: BTreeMap::from([(String::from("k"), 7_u64)]),
    };
    assert!(record.is_live(at(3)) && !record.is_live(at(4)));
    assert_eq!(record.class(Kind::Tuple), Class::Kept);
    assert_eq!(Record::new(at(1), None).class(Kind::Whitelist), Class::Operator);

    // An outsider's back end holds bytes like these.
    let stored = b"\x01\x01\x02\x01\x03\x01\x04\x05\x01\x06\x01a\0\0\0\0\0\x01n\x01\x01k\x07";
    assert_eq!(read_record(stored).as_ref(), Some(&record));
    assert_eq!(write_key(&key, Vec::new()), b"\x01\x01c\0\0");
    let bytes = write_record(&record, write_key(&key, Vec::new()));
    let (read, rest) = read_key(&bytes).unwrap();
    let row = Row { key, record };
    assert_eq!(Row { key: read, record: read_record(rest).unwrap() }, row);
    assert_eq!(serde_json::from_value::<Row>(json!(row)).unwrap(), row);
}

#[test]
fn errors() {
    implement!(Error: Clone + std::error::Error);
    let errors = [
        Error::Unavailable(String::from("cause")),
        Error::Setup(String::from("cause")),
        Error::Newer { path: PathBuf::from("cause"), found: 9_u64 },
    ];
    for error in errors {
        assert!(error.to_string().contains("cause"));
        let _: Result<()> = std::result::Result::<(), Error>::Err(error);
    }
}
