//! The rules joined to a back end: read, decide, write, and start over if another daemon was first.

use std::collections::HashMap;
use std::ops::RangeInclusive;

use parking_lot::Mutex;

use crate::backend::{Backend, Change, Scan, Size, Slot};
use crate::lookup::{self, Seen};
use crate::overflow::Overflow;
use crate::{
    Class, Details, Error, Finding, Key, Kind, Origin, Outcome, Policy, Record, Result, Row, Time,
    Visit,
};
use crate::{rules, trust};

/// Each lost race means that someone else made progress, so this is never reached in practice.
const TRIES: usize = 64;
/// Bounds the counts that wait in memory while the back end is down.
const MAX_TALLIES: usize = 50_000;

pub struct Store {
    backend: Box<dyn Backend>,
    /// Counts that many sessions add to. They are written once a second, so that they cost a
    /// decision no round trip and daemons do not fight over them.
    tallies: Mutex<HashMap<Key, Record>>,
    /// Held while tallies are on their way, when they are neither here nor in the back end.
    writing_tallies: tokio::sync::Mutex<()>,
    overflow: Mutex<Overflow>,
}

impl Store {
    pub fn new(backend: impl Backend + 'static) -> Self {
        Self {
            backend: Box::new(backend),
            tallies: Mutex::default(),
            writing_tallies: tokio::sync::Mutex::default(),
            overflow: Mutex::default(),
        }
    }

    /// Judges a visit and records it.
    pub async fn check(&self, visit: &Visit, policy: &Policy, now: Time) -> Result<Outcome> {
        self.check_with(visit, &Details::default(), policy, now).await
    }

    pub async fn check_with(
        &self,
        visit: &Visit,
        details: &Details,
        policy: &Policy,
        now: Time,
    ) -> Result<Outcome> {
        self.for_mail(self.judge(visit, details, policy, now)).await
    }

    /// What `check` would say, and the records that it would rest on. Changes nothing.
    pub async fn peek(
        &self,
        visit: &Visit,
        policy: &Policy,
        now: Time,
    ) -> Result<(Outcome, Vec<Row>)> {
        self.peek_with(visit, &Details::default(), policy, now).await
    }

    pub async fn peek_with(
        &self,
        visit: &Visit,
        details: &Details,
        policy: &Policy,
        now: Time,
    ) -> Result<(Outcome, Vec<Row>)> {
        let keys = lookup::keys(visit, details, policy);
        let slots = self.backend.get(&keys).await?;
        let outcome =
            rules::plan(&Seen { keys: &keys, slots: &slots, now }, visit, details, policy).outcome;
        let own = visit.tuple_keys(details, &visit.origin, policy.key);
        self.overflow.lock().check(&own, outcome.finding, now)?;
        Ok((outcome, live_rows(keys, &slots, now)))
    }

    /// The live records of those keys that have one.
    pub async fn get(&self, keys: Vec<Key>, now: Time) -> Result<Vec<Row>> {
        let slots = self.backend.get(&keys).await?;
        Ok(live_rows(keys, &slots, now))
    }

    /// Forgets the tuple of a bounce that has come through.
    pub async fn forget_tuple(&self, visit: &Visit, policy: &Policy, now: Time) -> Result<()> {
        let keys = visit.tuple_keys(&Details::default(), &visit.origin, policy.key);
        self.for_mail(self.update(keys, now, |_, _| None)).await.map(drop)
    }

    /// Remembers that `user` wrote to `correspondent`.
    pub async fn learn_reply(
        &self,
        user: &str,
        correspondent: &str,
        policy: &Policy,
        now: Time,
    ) -> Result<()> {
        self.learn_reply_with(user, correspondent, &Details::default(), policy, now).await
    }

    pub async fn learn_reply_with(
        &self,
        user: &str,
        correspondent: &str,
        details: &Details,
        policy: &Policy,
        now: Time,
    ) -> Result<()> {
        let reply = Visit { sender: correspondent.into(), user: user.into(), ..Visit::default() };
        let new = Record::new(now, None);
        let edit =
            |_: &Key, old: Option<&Record>| Some(rules::used(old.unwrap_or(&new), policy, now));
        self.for_mail(self.update(reply.reply_keys(details), now, edit)).await.map(drop)
    }

    /// Withdraws the passes and the trust that would let this visit in, and returns them.
    pub async fn withdraw(&self, visit: &Visit, policy: &Policy, now: Time) -> Result<Vec<Row>> {
        self.withdraw_with(visit, &Details::default(), policy, now).await
    }

    pub async fn withdraw_with(
        &self,
        visit: &Visit,
        details: &Details,
        policy: &Policy,
        now: Time,
    ) -> Result<Vec<Row>> {
        let everything = Policy { sender_domains: true, pools: true, replies: true, ..*policy };
        let edit =
            |key: &Key, old: Option<&Record>| trust::withdrawn(key.kind, old, visit, policy, now);
        let mut before = self
            .for_mail(self.update(lookup::keys(visit, details, &everything), now, edit))
            .await?;
        before.retain(|row| row.record.passed);
        Ok(before)
    }

    /// Stores a record in place of any other. Like `remove` and `merge`, it returns once the change
    /// is safe.
    pub async fn put(&self, row: Row, now: Time) -> Result<()> {
        self.update(vec![row.key], now, |_, _| Some(row.record.clone())).await?;
        self.backend.sync().await
    }

    /// Returns the records that were there.
    pub async fn remove(&self, keys: Vec<Key>, now: Time) -> Result<Vec<Row>> {
        let removed = self.update(keys, now, |_, _| None).await?;
        self.backend.sync().await?;
        Ok(removed)
    }

    /// Joins records from elsewhere with what is here. Doing so twice changes nothing.
    pub async fn merge(&self, rows: Vec<Row>, now: Time) -> Result<()> {
        let mut incoming: HashMap<Key, Record> = HashMap::with_capacity(rows.len());
        let mut keys = Vec::with_capacity(rows.len());
        for Row { key, record } in rows.into_iter().filter(|row| row.record.is_live(now)) {
            incoming
                .entry(key.clone())
                .and_modify(|twin| *twin = twin.merged(&record))
                .or_insert_with(|| {
                    keys.push(key);
                    record
                });
        }
        let edit = |key: &Key, old: Option<&Record>| {
            let new = incoming.get(key)?;
            Some(old.map_or_else(|| new.clone(), |old| old.merged(new)))
        };
        self.update(keys, now, edit).await?;
        self.backend.sync().await
    }

    /// Adds to a record's counts with the next `tick`.
    pub fn tally(&self, key: Key, more: Record) {
        let mut tallies = self.tallies.lock();
        let room = tallies.len() < MAX_TALLIES || key.kind == Kind::Day;
        match tallies.get_mut(&key) {
            Some(tally) => tally.add(&more),
            None if room => drop(tallies.insert(key, more)),
            None => {}
        }
    }

    /// Upkeep, to be called about once a second: writes the tallies and has expired records swept.
    pub async fn tick(&self, now: Time) -> Result<()> {
        self.backend.tend(now).await;
        self.overflow.lock().watch(self.backend.losses(), now);
        self.write_tallies(now).await
    }

    /// Writes the tallies now, so that what is read next includes them. Cancelling this, or
    /// `tick`, may lose some.
    pub async fn write_tallies(&self, now: Time) -> Result<()> {
        let _writing = self.writing_tallies.lock().await;
        let keys: Vec<Key> = self.tallies.lock().keys().cloned().collect();
        // In small groups, since this shares a thread with mail.
        for group in keys.chunks(32) {
            self.write_tallies_of(group, now).await?;
            tokio::task::yield_now().await;
        }
        Ok(())
    }

    /// Reads every record of the given classes, expired ones included.
    pub async fn scan(&self, classes: RangeInclusive<Class>) -> Result<Box<dyn Scan>> {
        self.backend.scan(classes).await
    }

    /// A number that changes whenever an operator's entry does.
    pub async fn entries_version(&self) -> Result<u64> {
        self.backend.entries_version().await
    }

    pub async fn size(&self) -> Result<Size> {
        self.backend.size().await
    }

    /// The fault that keeps the store from working now.
    pub fn fault(&self) -> Option<String> {
        self.backend.fault().or_else(|| self.overflow.lock().fault())
    }

    /// Returns once every earlier change is safe.
    pub async fn sync(&self) -> Result<()> {
        self.backend.sync().await
    }

    pub async fn close(&self, now: Time) -> Result<()> {
        let written = self.write_tallies(now).await;
        self.backend.close().await.and(written)
    }

    /// Runs work that an MTA is waiting for.
    async fn for_mail<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        self.backend.fault().map_or(Ok(()), |fault| Err(Error::Unavailable(fault)))?;
        let settled = async {
            let result = work.await?;
            self.backend.settle().await?;
            Ok(result)
        };
        tokio::time::timeout(self.backend.deadline(), settled).await.unwrap_or_else(|_| {
            self.backend.overdue();
            Err(Error::unavailable("no answer in time"))
        })
    }

    async fn judge(
        &self,
        visit: &Visit,
        details: &Details,
        policy: &Policy,
        now: Time,
    ) -> Result<Outcome> {
        let keys = lookup::keys(visit, details, policy);
        for _ in 0..TRIES {
            let slots = self.backend.get(&keys).await?;
            let plan =
                rules::plan(&Seen { keys: &keys, slots: &slots, now }, visit, details, policy);
            let changes = plan.writes.into_iter().filter_map(|(at, record)| {
                Some(Change {
                    key: keys.get(at)?,
                    based_on: &slots.get(at)?.version,
                    record: Some(record),
                })
            });
            // Any other write that loses its race only repeats what the winner wrote.
            let applied = self.backend.swap(&changes.collect::<Vec<_>>(), now).await?;
            if plan.decisive && applied.first() != Some(&true) {
                continue;
            }
            if !plan.outcome.passes() {
                let own = visit.tuple_keys(details, &visit.origin, policy.key);
                let mut overflow = self.overflow.lock();
                overflow.watch(self.backend.losses(), now);
                overflow.admit(&own, plan.outcome.finding, policy.retry_window, now)?;
            }
            if plan.outcome.finding == Finding::New {
                self.count_deferral(visit, policy, now);
            }
            if let Some((_, origin)) = &plan.outcome.came_back {
                // The pass is stored. If its credit is lost, trust only comes a little later.
                let _ = self.end_wait(visit, details, origin, plan.proven, policy, now).await;
            }
            return Ok(plan.outcome);
        }
        Err(contended())
    }

    fn count_deferral(&self, visit: &Visit, policy: &Policy, now: Time) {
        if let Some(pool) = trust::counted_pool(visit, policy) {
            self.tally(
                pool,
                Record { deferred: 1, ..Record::new(now, Some(now + policy.retry_window)) },
            );
        }
    }

    /// Passes the tuple under the keys of both attempts, and credits a proven retry.
    async fn end_wait(
        &self,
        visit: &Visit,
        details: &Details,
        first: &Origin,
        proven: bool,
        policy: &Policy,
        now: Time,
    ) -> Result<()> {
        let mut keys = if proven { trust::earners(visit, policy) } else { Vec::new() };
        // The pool's share must include the deferrals that are still in memory.
        self.write_tallies_of(&keys, now).await?;
        let own = visit.tuple_keys(details, &visit.origin, policy.key);
        let mut left_behind = visit.tuple_keys(details, first, policy.key);
        left_behind.retain(|key| !own.contains(key));
        keys.extend(left_behind);
        for origin in [first, &visit.origin] {
            let silent = Key::of_client(Kind::Silent, origin.machine());
            if !origin.name.is_empty() && !keys.contains(&silent) {
                self.tallies.lock().remove(&silent);
                keys.push(silent);
            }
        }
        let edit = |key: &Key, old: Option<&Record>| match key.kind {
            kind if kind.is_trust() => Some(trust::credit(kind, old, first, visit, policy, now)),
            Kind::Silent => None,
            _ => old.map(|tuple| rules::passed(tuple, details, policy, now)),
        };
        self.update(keys, now, edit).await.map(drop)
    }

    async fn write_tallies_of(&self, keys: &[Key], now: Time) -> Result<()> {
        let taken: HashMap<Key, Record> = {
            let mut tallies = self.tallies.lock();
            keys.iter().filter_map(|key| tallies.remove_entry(key)).collect()
        };
        let edit = |key: &Key, old: Option<&Record>| {
            let more = taken.get(key)?;
            let mut sum = old.cloned().unwrap_or_else(|| Record::new(more.first, more.expires));
            sum.add(more);
            Some(sum)
        };
        let result = self.update(taken.keys().cloned().collect(), now, edit).await;
        if result.is_err() {
            taken.into_iter().for_each(|(key, more)| self.tally(key, more));
        }
        result.map(drop)
    }

    /// Replaces each key's record with what `edit` makes of it, exactly once, and returns the
    /// records that were replaced.
    async fn update(
        &self,
        mut keys: Vec<Key>,
        now: Time,
        edit: impl Fn(&Key, Option<&Record>) -> Option<Record>,
    ) -> Result<Vec<Row>> {
        let mut replaced = Vec::new();
        for _ in 0..TRIES {
            if keys.is_empty() {
                return Ok(replaced);
            }
            let slots = self.backend.get(&keys).await?;
            let (mut changes, mut olds) = (Vec::new(), Vec::new());
            for (key, slot) in keys.iter().zip(&slots) {
                let record = edit(key, slot.live(now));
                if record.as_ref() != slot.live(now) {
                    changes.push(Change { key, based_on: &slot.version, record });
                    olds.push(slot.live(now));
                }
            }
            let applied = self.backend.swap(&changes, now).await?;
            let mut lost = Vec::new();
            for ((change, old), applied) in changes.iter().zip(olds).zip(applied) {
                match old {
                    _ if !applied => lost.push(change.key.clone()),
                    Some(old) => {
                        replaced.push(Row { key: change.key.clone(), record: old.clone() })
                    }
                    None => {}
                }
            }
            keys = lost;
        }
        Err(contended())
    }
}

fn live_rows(keys: Vec<Key>, slots: &[Slot], now: Time) -> Vec<Row> {
    let rows = keys.into_iter().zip(slots);
    rows.filter_map(|(key, slot)| Some(Row { key, record: slot.live(now)?.clone() })).collect()
}

fn contended() -> Error {
    Error::unavailable("other daemons keep changing the same record")
}
