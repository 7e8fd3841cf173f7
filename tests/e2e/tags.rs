//! Finding records by their tags in the embedded store.

use std::fs;

use greygate_store::{Key, Kind, Row, Store, Tag, Time};

use crate::damage::{sender, tuples};
use crate::prelude::*;

async fn found(store: &Store, tag: Tag) -> Vec<Row> {
    let (mut scan, mut rows) = (store.find(&tag).await.unwrap(), Vec::new());
    while let Some(more) = scan.next().await.unwrap() {
        rows.extend(more);
    }
    rows
}

#[test]
fn a_tag_leads_to_its_records_and_no_others() {
    let (directory, now) = (scratch(), Time::from_secs(START));
    let mut rows = tuples(0..300, true, 0);
    rows.extend(tuples(300..600, false, 0));
    let note = Row { key: Key::of_client(Kind::Silent, "example.net"), ..rows[599].clone() };
    rows.push(note.clone());
    sim::runtime().block_on(async {
        let store = sim::embedded_store(directory.path());
        store.merge(rows.clone(), now).await.unwrap();
        let mut moved = rows[5].clone();
        moved.record.origin.address = "192.0.2.1".into();
        store.put(moved.clone(), now).await.unwrap();
        store.remove(vec![rows[6].key.clone()], now).await.unwrap();
        let check = async |store: Store| {
            assert_eq!(found(&store, Tag::Client("10.0.0.4".into())).await, rows[4..5]);
            assert_eq!(found(&store, Tag::Client("10.0.0.5".into())).await, []);
            assert_eq!(found(&store, Tag::Client("192.0.2.1".into())).await, [moved.clone()]);
            assert_eq!(found(&store, Tag::Sender(sender(5))).await, [moved.clone()]);
            assert_eq!(found(&store, Tag::Sender(sender(6))).await, []);
            assert_eq!(found(&store, Tag::Silent).await, std::slice::from_ref(&note));
            store.close(now).await.unwrap();
        };
        check(store).await;
        check(sim::embedded_store(directory.path())).await;
    });
}

#[test]
fn a_store_of_release_1_is_found_by_its_tags() {
    let directory = scratch();
    let fixture = repository("tests/fixtures/format-1.redb");
    fs::copy(fixture, directory.path().join("greygate.redb")).unwrap();
    sim::runtime().block_on(async {
        let store = sim::embedded_store(directory.path());
        assert!(!found(&store, Tag::Sender("alice@example.org".into())).await.is_empty());
        assert_eq!(found(&store, Tag::Sender("nobody@example.org".into())).await, []);
    });
}
