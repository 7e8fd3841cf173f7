//! What every back end must do, with the rules on top of it.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use greygate_store::backend::{Backend, Change, Version};
use greygate_store::{
    Class, Finding, Key, KeyMode, Kind, Origin, Policy, Record, Row, Store, Time, Visit,
};
use tokio::task::JoinSet;

use crate::{DAY, START, repository};

fn at(seconds: u64) -> Time {
    Time::from_secs(START + seconds)
}

const POLICY: Policy = Policy {
    key: KeyMode::Pool,
    delay: Duration::from_secs(60),
    retry_window: Duration::from_secs(DAY),
    lifetime: Duration::from_secs(10 * DAY),
    after: 3,
    spacing: Duration::ZERO,
    count_repeats: false,
    sender_domains: true,
    pools: true,
    replies: true,
    ignore_trust: false,
    may_earn: true,
};

fn visit(name: &str) -> Visit {
    let [address, network, pool] =
        ["address", "network", "pool"].map(|part| format!("{part}-of-{name}"));
    let origin = Origin { address, network, name: format!("mx.{pool}"), pool, ..Origin::default() };
    Visit {
        origin,
        sender: name.into(),
        domain: name.into(),
        recipient: "bob".into(),
        user: "bob".into(),
        ..Visit::default()
    }
}

pub async fn all(store: &Store, classes: std::ops::RangeInclusive<Class>) -> Vec<Row> {
    let (mut scan, mut rows) = (store.scan(classes).await.unwrap(), Vec::new());
    while let Some(more) = scan.next().await.unwrap() {
        rows.extend(more);
    }
    rows.sort_by(|a, b| a.key.cmp(&b.key));
    rows
}

async fn a_change_is_applied_only_to_the_value_it_was_based_on(backend: &dyn Backend) {
    let keys = [Key::new(Kind::Tuple, "", "a", "b"), Key::new(Kind::Whitelist, "", "a", "")];
    let record =
        |note: &str| Some(Record { note: note.into(), ..Record::new(at(0), Some(at(100))) });
    let swap = async |versions: [&Version; 2], record: Option<Record>| {
        let changes = [0, 1].map(|at| Change {
            key: &keys[at],
            based_on: versions[at],
            record: record.clone(),
        });
        backend.swap(&changes, at(0)).await.unwrap()
    };
    assert_eq!(swap([&Version::Absent; 2], record("first")).await, [true, true]);
    assert_eq!(swap([&Version::Absent; 2], record("second")).await, [false, false]);
    let first = backend.get(&keys).await.unwrap();
    backend.sync().await.unwrap();
    assert_eq!(swap([&first[0].version, &Version::Absent], record("third")).await, [true, false]);
    assert_eq!(swap([&first[0].version, &first[1].version], None).await, [false, true]);
    let last = backend.get(&keys).await.unwrap();
    assert_eq!([&last[0].record, &last[1].record], [&record("third"), &None]);
    assert_eq!(swap([&last[0].version, &first[1].version], None).await, [true, false]);
}

async fn every_kind_and_any_text_comes_back_as_it_went_in(store: &Store) {
    let fixture = std::fs::read_to_string(repository("tests/fixtures/format-1.jsonl")).unwrap();
    let mut rows: Vec<Row> =
        fixture.lines().skip(1).map(|line| serde_json::from_str(line).unwrap()).collect();
    let record = rows.last().unwrap().record.clone();
    let odd = ["a|b", "a%7cb", "{a}", "%7ba}", "%25", "ü b", "*"]
        .map(|text| Key::new(Kind::Tuple, text, "", text));
    let many = (0..1500).map(|number| Key::new(Kind::Tuple, "", &number.to_string(), ""));
    rows.extend(odd.into_iter().chain(many).map(|key| Row { key, record: record.clone() }));
    rows.sort_by(|a, b| a.key.cmp(&b.key));
    let version = store.entries_version().await.unwrap();
    for _ in 0..2 {
        store.merge(rows.clone(), at(0)).await.unwrap();
        assert!(all(store, Class::ALL).await == rows);
    }
    assert_ne!(store.entries_version().await.unwrap(), version);
    assert!(store.size().await.unwrap().records >= rows.len() as u64);
    for class in [Class::Operator, Class::Counters, Class::Kept, Class::Pending] {
        let expected: Vec<&Row> =
            rows.iter().filter(|row| row.record.class(row.key.kind) == class).collect();
        assert!(all(store, class..=class).await.iter().eq(expected));
    }
    let removed =
        store.remove(rows.iter().map(|row| row.key.clone()).collect(), at(0)).await.unwrap();
    assert_eq!((removed.len(), all(store, Class::ALL).await.len()), (rows.len(), 0));
}

async fn a_tuple_waits_passes_and_expires_despite_skew(store: &Store) {
    let tuples_only = Policy { may_earn: false, ..POLICY };
    let steps = [
        (5, Finding::New),
        (0, Finding::Early),
        (64, Finding::Early),
        (65, Finding::Tuple),
        (60, Finding::Tuple),
    ];
    for (seconds, finding) in
        steps.into_iter().chain([(11 * DAY, Finding::New), (13 * DAY, Finding::New)])
    {
        assert_eq!(
            store.check(&visit("timing"), &tuples_only, at(seconds)).await.unwrap().finding,
            finding,
            "{seconds}"
        );
    }
}

async fn a_merge_keeps_the_first_sighting_and_never_undoes_a_pass(store: &Store) {
    let key = Key::new(Kind::Tuple, "merged", "a", "b");
    let passed = Record { passed: true, ..Record::new(at(50), Some(at(1000))) };
    for record in [passed.clone(), Record { last: at(70), ..Record::new(at(10), Some(at(2000))) }] {
        store.merge(vec![Row { key: key.clone(), record }], at(80)).await.unwrap();
    }
    assert_eq!(
        store.remove(vec![key], at(80)).await.unwrap()[0].record,
        Record { first: at(10), ..passed }
    );
}

async fn of_many_at_once_one_is_first_and_one_is_the_retry(store: &Arc<Store>) {
    let at_once = async |seconds: u64| {
        let racers = (0..12).map(|_| store.clone());
        let racers = racers.map(|store| async move {
            store.check(&visit("race"), &POLICY, at(seconds)).await.unwrap()
        });
        racers.collect::<JoinSet<_>>().join_all().await
    };
    assert_eq!(
        at_once(0).await.iter().filter(|outcome| outcome.finding == Finding::New).count(),
        1
    );
    let retries = at_once(60).await;
    assert!(retries.iter().all(|outcome| outcome.passes()));
    assert_eq!(retries.iter().filter(|outcome| outcome.came_back.is_some()).count(), 1);
    let (_, rows) = store.peek(&visit("race"), &POLICY, at(60)).await.unwrap();
    let trust = rows.iter().filter(|row| row.key.kind.is_trust());
    assert_eq!(
        trust.map(|row| (row.record.proven, row.record.deferred)).collect::<Vec<_>>(),
        [(1, 0), (1, 0), (1, 1)]
    );
}

async fn a_reader_gets_the_tallies_that_upkeep_is_still_writing(store: &Arc<Store>) {
    let key = Key::new(Kind::Pool, "tallied", "", "");
    store.tally(key.clone(), Record { deferred: 7, ..Record::new(at(0), Some(at(1000))) });
    let mut upkeep = Box::pin({
        let store = store.clone();
        async move { store.tick(at(0)).await.unwrap() }
    });
    // As far as its first wait for the back end.
    let begun = poll_fn(|context| Poll::Ready(upkeep.as_mut().poll(context))).await;
    let upkeep = begun.is_pending().then(|| tokio::spawn(upkeep));
    store.write_tallies(at(0)).await.unwrap();
    let rows = store.get(vec![key], at(0)).await.unwrap();
    assert_eq!(rows.iter().map(|row| row.record.deferred).collect::<Vec<_>>(), [7]);
    if let Some(upkeep) = upkeep {
        upkeep.await.unwrap();
    }
}

pub async fn conforms(backend: impl Backend + 'static) {
    a_change_is_applied_only_to_the_value_it_was_based_on(&backend).await;
    let store = Arc::new(Store::new(backend));
    every_kind_and_any_text_comes_back_as_it_went_in(&store).await;
    a_tuple_waits_passes_and_expires_despite_skew(&store).await;
    a_merge_keeps_the_first_sighting_and_never_undoes_a_pass(&store).await;
    of_many_at_once_one_is_first_and_one_is_the_retry(&store).await;
    a_reader_gets_the_tallies_that_upkeep_is_still_writing(&store).await;
    store.close(at(0)).await.unwrap();
}
