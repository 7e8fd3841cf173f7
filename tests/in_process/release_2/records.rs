//! `greygate_store::records`, and the other plain data.

use std::collections::BTreeMap;
use std::fmt::{Debug, Display};
use std::hash::Hash;

use greygate_store::codec::{read_row, write_key, write_record, write_row};
use greygate_store::records::{
    Client, Day, Domain, Entry, Forgery, Host, HostState, Import, Pool, Reply, Silent, Tuple, Typed,
};
use greygate_store::{Glimpse, Key, Kind, Origin, Record, Row, Tag, Time};
use serde_json::json;

fn at(seconds: u64) -> Time {
    Time::from_secs(seconds)
}

fn origin() -> Origin {
    let [address, name, network, pool] =
        ["192.0.2.10", "mx.example.org", "192.0.2.0/24", "example.org"].map(String::from);
    Origin { address, name, network, pool, ..Origin::default() }
}

/// Checks a typed record's fields: their types, their values when it is made from `$record`, that
/// each can be set, and that the way back loses nothing.
macro_rules! reads_as {
    ($record:expr => $name:ident for $($kind:ident)|+ { $($field:ident: $type:ty = $value:expr),+ $(,)? }) => {{
        implement!($name: Clone + Debug + Default + Eq + From<Record> + Into<Record>);
        let (record, mut typed): (Record, _) = ($record, $name::default());
        fields!(typed => $($field: $type),+);
        $(typed.$field = $value;)+
        assert_eq!($name::from(record.clone()), typed);
        assert_eq!(Record::from(typed.clone()), record);
        $(assert_eq!(Typed::of(Kind::$kind, record.clone()), Typed::$name(typed.clone()));)+
        assert_eq!(Record::from(Typed::$name(typed)), record);
    }};
}

fn plain() -> Record {
    Record { last: at(2), ..Record::new(at(1), Some(at(9))) }
}

fn passed() -> Record {
    Record { passed: true, ..plain() }
}

#[test]
fn tuples() {
    let record = Record {
        deferred: 1,
        revoked: Some(at(3)),
        counts: [("late".into(), 1)].into(),
        note: "near".into(),
        origin: origin(),
        ..passed()
    };
    reads_as!(record.clone() => Tuple for Tuple | FormTuple | PostgreyTuple | MilterGreylistTuple {
        first_attempt: Time = at(1), last_use: Time = at(2), expires: Time = at(9),
        passed: bool = true, pass_ends: Option<Time> = Some(at(3)), is_second_wait: bool = true,
        proven: bool = false, was_late: bool = true, neighbourhood: String = "near".into(),
        origin: Origin = origin(),
    });
    let has_lapsed: fn(&Tuple, Time) -> bool = Tuple::has_lapsed;
    let tuple = Tuple::from(record);
    assert_eq!([at(3), at(4)].map(|now| has_lapsed(&tuple, now)), [false, true]);
    assert!(Tuple::from(Record { proven: 1, ..passed() }).proven);

    let let_in: fn(&Record) -> Option<Time> = Record::let_in;
    let noted = Record { counts: [("let-in".into(), 5000)].into(), ..plain() };
    assert_eq!([let_in(&noted), let_in(&plain())], [Some(at(5)), None]);
}

#[test]
fn trust() {
    let learnt = || Record { note: "learnt".into(), origin: origin(), ..passed() };
    reads_as!(Record { proven: 4, revoked: Some(at(3)), ..learnt() } => Client for Client | FormClient {
        first_seen: Time = at(1), last_pass: Time = at(2), expires: Time = at(9), passes: u32 = 4,
        trusted: bool = true, revoked: Option<Time> = Some(at(3)), learnt: bool = true,
        origin: Origin = origin(),
    });
    reads_as!(Record { proven: 1, ..learnt() } => Domain for Domain {
        earned: Time = at(1), last_use: Time = at(2), expires: Time = at(9), learnt: bool = true,
        proven: bool = true, origin: Origin = origin(),
    });
    reads_as!(Record { proven: 1, deferred: 3, ..learnt() } => Pool for Pool {
        since: Time = at(1), last_use: Time = at(2), expires: Time = at(9), trusted: bool = true,
        learnt: bool = true, retried: u32 = 1, tested: u32 = 3, hosts: Vec<Host> = Vec::new(),
        origin: Origin = origin(),
    });
    reads_as!(Record { note: "learnt".into(), ..passed() } => Reply for Reply {
        first_written: Time = at(1), last_use: Time = at(2), expires: Time = at(9),
        learnt: bool = true,
    });

    implement!(Typed: Clone + Debug + Eq);
    let is_learnt: fn(&Typed) -> bool = Typed::is_learnt;
    let domains = [learnt(), passed()].map(|record| Typed::of(Kind::Domain, record));
    assert_eq!(domains.each_ref().map(is_learnt), [true, false]);
}

#[test]
fn a_pools_hosts() {
    implement!(Host: Clone + Debug + Eq);
    implement!(HostState: Copy + Debug + Ord);
    let _: fn(&Pool) -> bool = Pool::mostly_retries;
    let _: fn(&Pool) -> u32 = Pool::hosts_missing;
    let counts = ["deferred a net", "reported c net", "retried b net"].map(|host| (host.into(), 7));
    let pool = Pool::from(Record { proven: 1, deferred: 3, counts: counts.into(), ..plain() });
    assert!(!pool.mostly_retries() && pool.hosts_missing() > 0);
    fields!(pool.hosts[0] => machine: String, network: String, state: HostState, since: Time);
    for (machine, state) in
        [("a", HostState::Deferred), ("b", HostState::Retried), ("c", HostState::Reported)]
    {
        let host = pool.hosts.iter().find(|host| host.machine == machine).unwrap();
        assert_eq!((host.network.as_str(), host.state, host.since), ("net", state, at(7)));
    }
}

#[test]
fn the_other_kinds() {
    reads_as!(Record { note: "why".into(), expires: None, ..passed() } => Entry for Whitelist {
        added: Time = at(1), changed: Time = at(2), expires: Option<Time> = None,
        note: String = "why".into(),
    });
    let counts = || [("defer/new".into(), 4)].into();
    reads_as!(Record { counts: counts(), ..plain() } => Day for Day {
        start: Time = at(1), last_new_tuple: Time = at(2), expires: Time = at(9),
        counts: BTreeMap<String, u64> = counts(),
    });
    reads_as!(Record { deferred: 4, note: "a@b".into(), origin: origin(), ..plain() } => Silent for Silent {
        first_seen: Time = at(1), last_seen: Time = at(2), expires: Time = at(9),
        deferrals: u32 = 4, last_sender: String = "a@b".into(), origin: Origin = origin(),
    });
    reads_as!(plain() => Import for Import {
        first_use: Time = at(1), last_use: Time = at(2), expires: Time = at(9),
    });
    reads_as!(passed() => Forgery for Forgery {
        first_seen: Time = at(1), last_seen: Time = at(2), expires: Time = at(9),
    });
    let kind = Kind::Forgery;
    assert_eq!((kind as u8, Kind::ALL[13], json!(kind)), (13, kind, json!("forgery")));
}

#[test]
fn rows() {
    let _: fn(&Row) -> Vec<u8> = write_row;
    let _: fn(&[u8]) -> Option<Row> = read_row;
    let key = Key::new(Kind::Tuple, "scope", "alice", "bob");
    let row = Row { key, record: Record { origin: origin(), ..plain() } };
    let bytes = write_row(&row);
    assert_eq!(bytes, write_record(&row.record, write_key(&row.key, Vec::new())));
    assert_eq!(read_row(&bytes).as_ref(), Some(&row));

    implement!(Glimpse<'static>: Copy + Debug);
    let glimpse: Glimpse<'_> = row.glimpse();
    fields!(glimpse => kind: Kind, first: Time, sender: &str, recipient: &str, clients: [&str; 4]);
    let Glimpse { kind, first, sender, recipient, clients, .. } = glimpse;
    assert_eq!((kind, first, sender, recipient), (Kind::Tuple, at(1), "alice", "bob"));
    assert_eq!(clients, ["scope", "192.0.2.10", "mx.example.org", "example.org"]);

    let shares: fn(&Origin, &Origin) -> bool = Origin::shares_a_group_with;
    assert!(shares(&origin(), &origin()) && !shares(&origin(), &Origin::default()));
}

#[test]
fn tags() {
    implement!(Tag: Clone + Debug + Eq + Hash + Display);
    // An outsider's back end may have stored these words.
    let tags = [Tag::Client("c".into()), Tag::Sender(String::from("s")), Tag::Trust, Tag::Silent];
    assert_eq!(tags.map(|tag| tag.to_string()), ["client c", "sender s", "trust", "silent"]);
}
