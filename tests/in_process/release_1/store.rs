//! `Store`, over an outsider's back end and over the two that come with it.

use std::fmt::{Debug, Display};
use std::path::Path;
use std::str::FromStr;
use std::time::Duration;

use greygate_store::backend::{Backend, Change, Scan, Size, Slot, Version};
use greygate_store::embedded::{self, Embedded, FILE_NAME};
use greygate_store::pace::{Pace, note_mail};
use greygate_store::redis::{self, Address, Redis, Tls};
use greygate_store::{
    Class, Error, Finding, Key, KeyMode, Kind, Origin, Outcome, Policy, Record, Result, Row, Store,
    Time, Visit,
};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::backend::Memory;
use super::records::origin;
use crate::prelude::{START, scratch, sim::runtime};
use crate::signatures::sendable;

const MINUTE: Duration = Duration::from_secs(60);

const POLICY: Policy = Policy {
    key: KeyMode::Pair,
    delay: MINUTE,
    retry_window: Duration::from_secs(86_400),
    lifetime: Duration::from_secs(36 * 86_400),
    after: 0_u32,
    spacing: MINUTE,
    count_repeats: true,
    sender_domains: false,
    pools: false,
    replies: true,
    ignore_trust: false,
    may_earn: true,
};

fn visit(sender: &str) -> Visit {
    Visit {
        origin: origin(),
        sender: String::from(sender),
        domain: String::from("example.org"),
        recipient: String::from("bob@example.com"),
        user: String::from("bob@example.com"),
        imported: Vec::<Key>::new(),
        form: false,
    }
}

async fn greylists(store: &Store) {
    let (first, alice) = (Time::from_secs(START), visit("alice@example.org"));
    let now = first + MINUTE;
    let new: Result<Outcome> = sendable(store.check(&alice, &POLICY, first)).await;
    assert_eq!(new.unwrap(), Outcome { finding: Finding::New, wait: MINUTE, came_back: None });
    let seen: Result<(Outcome, Vec<Row>)> = sendable(store.peek(&alice, &POLICY, first)).await;
    let (early, rows) = seen.unwrap();
    assert_eq!((early.finding, early.passes()), (Finding::Early, false));
    assert!(rows.iter().any(|row| row.key.sender == alice.sender && !row.record.passed));

    let Outcome { finding, wait, came_back } = store.check(&alice, &POLICY, now).await.unwrap();
    let _: &Option<(Time, Origin)> = &came_back;
    assert_eq!(
        (finding, wait, came_back),
        (Finding::Tuple, Duration::ZERO, Some((first, origin())))
    );
    let withdrawn: Result<Vec<Row>> = sendable(store.withdraw(&alice, &POLICY, now)).await;
    assert!(withdrawn.unwrap().iter().any(|row| row.key.kind == Kind::Tuple));
    assert_eq!(store.check(&alice, &POLICY, now).await.unwrap().finding, Finding::New);
    let forgotten: Result<()> = sendable(store.forget_tuple(&alice, &POLICY, now)).await;
    forgotten.unwrap();
    assert_eq!(store.check(&alice, &POLICY, now).await.unwrap().finding, Finding::New);

    let carol = visit("carol@example.org");
    let learnt: Result<()> =
        sendable(store.learn_reply("bob@example.com", "carol@example.org", &POLICY, now)).await;
    learnt.unwrap();
    assert_eq!(store.check(&carol, &POLICY, now).await.unwrap().finding, Finding::Reply);
}

async fn keeps_records(store: &Store) {
    let now = Time::from_secs(START);
    let row = |client| Row {
        key: Key::of_client(Kind::Whitelist, client),
        record: Record { passed: true, note: "why".into(), ..Record::new(now, None) },
    };
    let (one, two) = (row("198.51.100.1"), row("198.51.100.2"));
    let version: Result<u64> = sendable(store.entries_version()).await;
    let done: [Result<()>; 3] = [
        sendable(store.put(one.clone(), now)).await,
        sendable(store.merge(vec![two.clone()], now)).await,
        sendable(store.sync()).await,
    ];
    done.into_iter().for_each(Result::unwrap);
    assert_ne!(store.entries_version().await.unwrap(), version.unwrap());
    let removed: Result<Vec<Row>> = sendable(store.remove(vec![two.key.clone()], now)).await;
    assert_eq!(removed.unwrap(), [two]);
    let scan: Result<Box<dyn Scan>> = sendable(store.scan(Class::Operator..=Class::Operator)).await;
    let (mut scan, mut rows) = (scan.unwrap(), Vec::<Row>::new());
    while let Some(more) = scan.next().await.unwrap() {
        rows.extend(more);
    }
    assert_eq!(rows, [one]);
    drop(scan);

    let day = Key::of_client(Kind::Day, "2033-05-18");
    let more =
        Record { counts: [("defer/new".into(), 2)].into(), ..Record::new(now, Some(Time::MAX)) };
    store.tally(day.clone(), more.clone());
    let written: Result<()> = sendable(store.write_tallies(now)).await;
    store.tally(day.clone(), more);
    let ticked: Result<()> = sendable(store.tick(now)).await;
    written.and(ticked).unwrap();
    let got: Result<Vec<Row>> = sendable(store.get(vec![day], now)).await;
    assert_eq!(got.unwrap()[0].record.counts["defer/new"], 4);
    let size: Result<Size> = sendable(store.size()).await;
    assert!(size.unwrap().records > 0);
}

async fn works(backend: impl Backend + 'static) {
    let store = Store::new(backend);
    greylists(&store).await;
    keeps_records(&store).await;
    assert_eq!(store.fault(), None);
    let closed: Result<()> = sendable(store.close(Time::from_secs(START))).await;
    closed.unwrap();
}

#[test]
fn an_outsiders_back_end_drives_a_store() {
    let memory = Memory::default();
    runtime().block_on(works(memory.clone()));
    assert!(memory.0.lock().unwrap().closed);

    memory.0.lock().unwrap().fault = Some("unplugged".into());
    let (store, alice) = (Store::new(memory), visit("alice@example.org"));
    let result = runtime().block_on(store.check(&alice, &POLICY, Time::from_secs(START)));
    assert!(matches!(result, Err(Error::Unavailable(_))), "{result:?}");
}

#[test]
fn trust_that_a_caller_stores_lets_mail_in() {
    let now = Time::from_secs(START);
    let policy = Policy { after: 3, sender_domains: true, pools: true, ..POLICY };
    for (key, finding) in [
        (Key::of_client(Kind::Client, "192.0.2.10"), Finding::Client),
        (Key::new(Kind::Domain, "example.org", "example.org", ""), Finding::Domain),
        (Key::of_client(Kind::Pool, "example.org"), Finding::Pool),
    ] {
        let store = Store::new(Memory::default());
        let record = Record { passed: true, proven: 100, ..Record::new(now, Some(now + MINUTE)) };
        runtime().block_on(async {
            store.put(Row { key, record }, now).await.unwrap();
            let outcome = store.check(&visit("alice@example.org"), &policy, now).await.unwrap();
            assert_eq!((outcome.finding, outcome.passes()), (finding, true));
        });
    }
}

#[test]
fn the_embedded_back_end() {
    implement!(embedded::Options: Copy + Debug);
    let open: fn(&Path, embedded::Options) -> Result<Embedded> = Embedded::open;
    const NAME: &str = FILE_NAME;
    let directory = scratch();
    let options =
        embedded::Options { flush_interval: Duration::from_secs(1), max_records: 1000_u64 };
    runtime().block_on(works(open(directory.path(), options).unwrap()));
    assert!(directory.path().join(NAME).exists());
}

#[test]
fn the_redis_back_end() {
    implement!(Address: Clone + Debug + Display + PartialEq + FromStr<Err = &'static str>);
    implement!(Tls: Clone + Default);
    implement!(redis::Options: Clone);
    let directory = scratch();
    let url = format!("unix://{}", directory.path().join("nobody-listens").display());
    let options = redis::Options {
        addresses: Vec::<Address>::from([url.parse().unwrap()]),
        primary: None::<String>,
        password: None::<String>,
        tls: Tls { authority: None::<Vec<u8>>, identity: None::<(Vec<u8>, Vec<u8>)> },
        prefix: String::from("greygate:"),
        timeout: Duration::from_secs(1),
    };
    runtime().block_on(async {
        let both: [Redis; 2] =
            [Redis::open(options.clone()).await, Redis::open_for_mail(options).await];
        assert!(both.map(Store::new).iter().all(|store| store.fault().is_some()));
    });
}

#[test]
fn the_other_items() {
    implement!(Store, Pace, Box<dyn Backend>: Sized);
    implement!(Embedded, Redis: Backend);
    implement!(KeyMode: Copy + Debug + Default + Eq + Serialize + DeserializeOwned);
    implement!(Policy, Finding, Size: Copy + Debug);
    implement!(Visit, Slot, Version, Size: Clone + Debug + Default);
    implement!(Finding, Outcome, Version: Clone + Debug + Eq);
    implement!(Change<'static>: Debug);
    let _: fn(&Outcome) -> bool = Outcome::passes;
    let _: fn(&Slot, Time) -> Option<&Record> = Slot::live;
    let _: fn(&Store, Key, Record) = Store::tally;
    let _: fn(&Store) -> Option<String> = Store::fault;
    let _: fn(&Memory) = Backend::overdue;
    let (note, step): (fn(), fn(&mut Pace)) = (note_mail, Pace::step);
    note();
    step(&mut Pace::default());

    for mode in [KeyMode::default(), KeyMode::Subnet, KeyMode::Host, KeyMode::Pool] {
        let name = match mode {
            KeyMode::Pair => "pair",
            KeyMode::Subnet => "subnet",
            KeyMode::Host => "host",
            KeyMode::Pool => "pool",
        };
        assert_eq!(serde_json::json!(mode), name);
    }
    let (key, now) = (Key::of_client(Kind::Client, "c"), Time::from_secs(START));
    let slot =
        Slot { record: Some(Record::new(now, Some(now))), version: Version::Bytes(vec![1_u8]) };
    assert!(slot.live(now).is_some() && slot.live(now + MINUTE).is_none());
    let _ = Change { key: &key, based_on: &slot.version, record: None::<Record> };
}
