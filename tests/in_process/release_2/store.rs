//! `greygate_store::greylist`, and what `Store` and the back ends gained.

use std::fmt::Debug;
use std::hash::Hash;
use std::ops::RangeInclusive;
use std::path::Path;
use std::time::Duration;

use async_trait::async_trait;
use greygate_store::backend::{Backend, Change, History, Ledger, Losses, Scan, Sieve, Size, Slot};
use greygate_store::embedded::{ENTRIES_FILE_NAME, Embedded, Options};
use greygate_store::greylist::{KeyMode, Lessons, PROMPT, Query, Reason, Retry, Terms, Verdict};
use greygate_store::{Class, Key, Kind, Origin, Record, Result, Row, Store, Tag, Time};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::json;

use crate::prelude::{DAY, InMemory, START, scratch};
use crate::signatures::sendable;

const MINUTE: Duration = Duration::from_secs(60);
const OPTIONS: Options = Options { flush_interval: Duration::from_secs(1), max_records: 1000 };

fn at(seconds: u64) -> Time {
    Time::from_secs(START + seconds)
}

fn query(sender: &str, seconds: u64) -> Query {
    let mut terms = Terms::default();
    (terms.key, terms.delay, terms.retry_window) = (KeyMode::Pair, MINUTE, 1440 * MINUTE);
    (terms.lifetime, terms.trust_lifetime) = (50_000 * MINUTE, 50_000 * MINUTE);
    (terms.strict, terms.replies, terms.may_earn) = (true, true, true);
    let [address, name, network, pool] =
        ["192.0.2.10", "mx.example.org", "192.0.2.0/24", "example.org"].map(String::from);
    let mut query = Query::default();
    (query.now, query.terms) = (at(seconds), terms);
    query.origin = Origin { address, name, network, pool, ..Origin::default() };
    (query.sender, query.domain) = (sender.into(), "example.org".into());
    (query.recipient, query.user) = ("bob@example.com".into(), "bob@example.com".into());
    query
}

fn entry() -> Row {
    let record = Record { passed: true, ..Record::new(at(0), Some(at(DAY))) };
    Row { key: Key::of_client(Kind::Whitelist, "198.51.100.1"), record }
}

#[test]
fn queries() {
    implement!(Terms: Copy + Debug + Default);
    implement!(Query: Clone + Debug + Default);
    let query = Query::default();
    fields!(query =>
        now: Time, terms: Terms, origin: Origin, neighbourhood: String, sender: String,
        spelling: String, had_token: bool, domain: String, recipient: String, user: String,
        imported: Vec<Key>, form: bool,
    );
    fields!(query.terms =>
        key: greygate_store::KeyMode, delay: Duration, retry_window: Duration, lifetime: Duration,
        trust_lifetime: Duration, strict: bool, brief_bounces: bool, after: u32, spacing: Duration,
        count_repeats: bool, sender_domains: bool, pools: bool, replies: bool, ignore_trust: bool,
        may_earn: bool,
    );
    const _: Duration = PROMPT;
}

#[test]
fn reasons() {
    implement!(Verdict: Clone + Debug + Eq);
    implement!(Retry: Copy + Debug + Eq);
    implement!(Reason: Copy + Debug + Ord + Hash);
    let _ = [Retry::Proven, Retry::Late, Retry::Elsewhere];
    let phrase: fn(Reason) -> &'static str = Reason::phrase;
    let questions: [fn(Reason) -> bool; 2] = [Reason::is_earned, Reason::is_outbound];
    let [neither, earned, outbound] = [[false, false], [true, false], [false, true]];
    for (reason, words, answers) in [
        (Reason::New, "new", neither),
        (Reason::EarlyRetry, "early-retry", neither),
        (Reason::LateRetry, "late-retry", neither),
        (Reason::Tuple, "triplet found", earned),
        (Reason::Authenticated, "authenticated", outbound),
        (Reason::Local, "local client", outbound),
        (Reason::ClientWhitelist, "client whitelist", neither),
        (Reason::SenderWhitelist, "sender whitelist", neither),
        (Reason::RecipientWhitelist, "recipient whitelist", neither),
        (Reason::Rule, "rule", neither),
        (Reason::Bounce, "null sender", neither),
        (Reason::Reply, "reply", earned),
        (Reason::TrustedClient, "client AWL", earned),
        (Reason::TrustedDomain, "domain AWL", earned),
        (Reason::TrustedPool, "pool AWL", earned),
        (Reason::StoreError, "store error", neither),
        (Reason::InternalError, "internal error", neither),
    ] {
        assert_eq!((phrase(reason), questions.map(|ask| ask(reason))), (words, answers));
    }
}

async fn judges(store: &Store) {
    let (first, retry) = (query("alice@example.org", 0), query("alice@example.org", 60));
    let new: Result<Verdict> = sendable(store.judge(&first)).await;
    let new = new.unwrap();
    fields!(new =>
        reason: Reason, defer: Option<Duration>, came_back: Option<(Time, Origin)>,
        retry: Option<Retry>,
    );
    assert_eq!((new.reason, new.defer), (Reason::New, Some(MINUTE)));
    let seen: Result<(Verdict, Vec<Row>)> = sendable(store.preview(&retry)).await;
    let verdict = store.judge(&retry).await.unwrap();
    assert_eq!(seen.unwrap().0, verdict);
    assert_eq!((verdict.reason, verdict.retry), (Reason::Tuple, Some(Retry::Proven)));
    assert_eq!(verdict.came_back, Some((at(0), first.origin)));

    store.sync().await.unwrap();
    let tag = Tag::Sender(retry.sender.clone());
    let scan: Result<Box<dyn Scan>> = sendable(store.find(&tag)).await;
    let (mut scan, mut found) = (scan.unwrap(), Vec::<Row>::new());
    let wanted: Sieve<'_> = &|glimpse| glimpse.sender == "alice@example.org";
    while let Some(more) = scan.next_where(wanted).await.unwrap() {
        found.extend(more);
    }
    drop(scan);
    let revoked: Result<Vec<Row>> = sendable(store.revoke(retry)).await;
    assert_eq!((found.len(), revoked.unwrap()), (1, found));

    let carol = query("carol@example.org", 70);
    store.judge(&carol).await.unwrap();
    let waited: Result<Option<Time>> = sendable(store.let_in(&carol)).await;
    assert_eq!(waited.unwrap(), Some(at(70)));

    let dave = query("dave@example.org", 80);
    let expected: Result<()> = sendable(store.expect_reply(&dave)).await;
    expected.unwrap();
    assert_eq!(store.judge(&dave).await.unwrap().reason, Reason::Reply);
}

async fn keeps_records(store: &Store) {
    let stands: Result<Row> = sendable(store.in_time(store.prolong(entry(), at(0)))).await;
    assert_eq!(stands.unwrap(), entry());

    let note = Row { key: Key::new(Kind::Forgery, "", "", "bob"), ..entry() };
    let noted: Result<()> = sendable(store.note(note.clone(), at(0))).await;
    let is_there: Result<bool> = sendable(store.has_note(note.key, at(0))).await;
    assert!(noted.and(is_there).unwrap());

    implement!(Lessons: Default);
    let _: fn(&mut Lessons, &Query, bool) = Lessons::inbound;
    let _: fn(&mut Lessons, &Query) = Lessons::outbound;
    let (mut lessons, erin) = (Lessons::default(), query("erin@example.org", 90));
    lessons.outbound(&erin);
    let rows: Vec<Row> = lessons.into_rows();
    let changed: Result<u64> = sendable(store.learn(rows, at(90))).await;
    assert_eq!(changed.unwrap(), 1);
    assert_eq!(store.judge(&erin).await.unwrap().reason, Reason::Reply);
}

#[tokio::test]
async fn the_embedded_back_end() {
    let directory = scratch();
    let store = Store::new(Embedded::open(directory.path(), OPTIONS).unwrap());
    judges(&store).await;
    keeps_records(&store).await;
    assert!(store.ledger().await.unwrap().is_none() && store.risks().await.is_empty());
    store.close(at(90)).await.unwrap();
    const NAME: &str = ENTRIES_FILE_NAME;
    assert!(directory.path().join(NAME).exists());

    let open_to_read: fn(&Path, Options) -> Result<Embedded> = Embedded::open_to_read;
    let store = Store::new(open_to_read(directory.path(), OPTIONS).unwrap());
    assert_eq!(store.get(vec![entry().key], at(90)).await.unwrap(), [entry()]);
}

/// An outsider's back end that has every method which release 2 gave a default.
struct Shared(InMemory);

fn history(id: u64, changes: u64) -> History {
    serde_json::from_value(json!({ "id": id, "changes": changes })).unwrap()
}

#[async_trait]
impl Backend for Shared {
    async fn sync_entries(&self) -> Result<()> {
        self.0.sync().await
    }

    async fn find(&self, _: &Tag) -> Result<Box<dyn Scan>> {
        self.0.scan(Class::ALL).await
    }

    async fn ledger(&self) -> Result<Option<Ledger>> {
        let mut ledger = Ledger::default();
        ledger.history = Some(history(7, 2));
        Ok(Some(ledger))
    }

    async fn note_removed(&self, _: &[(Key, Time)]) -> Result<()> {
        Ok(())
    }

    async fn risks(&self) -> Vec<String> {
        vec!["no replica".into()]
    }

    fn losses(&self) -> Losses {
        Losses::default()
    }

    async fn get(&self, keys: &[Key]) -> Result<Vec<Slot>> {
        self.0.get(keys).await
    }

    async fn swap(&self, changes: &[Change<'_>], now: Time) -> Result<Vec<bool>> {
        self.0.swap(changes, now).await
    }

    async fn settle(&self) -> Result<()> {
        self.0.settle().await
    }

    async fn sync(&self) -> Result<()> {
        self.0.sync().await
    }

    async fn scan(&self, classes: RangeInclusive<Class>) -> Result<Box<dyn Scan>> {
        self.0.scan(classes).await
    }

    async fn entries_version(&self) -> Result<u64> {
        self.0.entries_version().await
    }

    async fn size(&self) -> Result<Size> {
        self.0.size().await
    }

    async fn tend(&self, now: Time) {
        self.0.tend(now).await
    }

    fn fault(&self) -> Option<String> {
        self.0.fault()
    }

    fn deadline(&self) -> Duration {
        self.0.deadline()
    }

    async fn close(&self) -> Result<()> {
        self.0.close().await
    }
}

#[tokio::test]
async fn an_outsiders_shared_back_end() {
    implement!(Losses: Copy + Debug + Default + Eq);
    implement!(Ledger: Clone + Debug + Default);
    implement!(History: Copy + Debug + Eq + Serialize + DeserializeOwned);
    fields!(Losses::default() => records: u64, turnovers: u64, capacity: u64);
    let store = Store::new(Shared(InMemory::new()));
    judges(&store).await;
    keeps_records(&store).await;

    let ledger: Result<Option<Ledger>> = sendable(store.ledger()).await;
    let ledger = ledger.unwrap().unwrap();
    fields!(ledger => history: Option<History>, listed: Vec<Key>, removed: Vec<(Key, Time)>);
    let continues = |earlier: History| ledger.history.unwrap().continues(earlier);
    assert_eq!([history(7, 1), history(7, 3), history(8, 1)].map(continues), [true, false, false]);
    let noted: Result<()> = sendable(store.note_removed(&[(entry().key, at(0))])).await;
    noted.unwrap();
    let risks: Vec<String> = sendable(store.risks()).await;
    assert_eq!(risks, ["no replica"]);
}
