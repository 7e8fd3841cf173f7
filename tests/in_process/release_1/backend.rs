//! A back end as an outsider would have written it.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use async_trait::async_trait;
use greygate_store::backend::{Backend, Change, Scan, Size, Slot, Version};
use greygate_store::{Class, Key, Record, Result, Row, Time};

/// Its clones share everything, so that a test can look behind the store.
#[derive(Clone, Default)]
pub struct Memory(pub Arc<Mutex<State>>);

#[derive(Default)]
pub struct State {
    pub records: BTreeMap<Key, (u64, Record)>,
    pub fault: Option<String>,
    pub closed: bool,
    serial: u64,
    entries_version: u64,
}

#[async_trait]
impl Backend for Memory {
    async fn get(&self, keys: &[Key]) -> Result<Vec<Slot>> {
        let state = self.0.lock().unwrap();
        let slot = |key| match state.records.get(key).cloned() {
            Some((serial, record)) => {
                Slot { record: Some(record), version: Version::Number(serial) }
            }
            None => Slot { record: None, version: Version::Absent },
        };
        Ok(keys.iter().map(slot).collect())
    }

    async fn swap(&self, changes: &[Change<'_>], _now: Time) -> Result<Vec<bool>> {
        let state = &mut *self.0.lock().unwrap();
        let apply = |Change { key, based_on, record }: &Change<'_>| {
            let expected = match based_on {
                Version::Absent => None,
                Version::Number(serial) => Some(*serial),
                Version::Bytes(bytes) => panic!("{bytes:?} is no version of ours"),
            };
            let old = state.records.get(*key);
            if old.map(|(serial, _)| *serial) != expected {
                return false;
            }
            let either = record.as_ref().or(old.map(|(_, record)| record));
            if either.is_some_and(|record| record.class(key.kind) == Class::Operator) {
                state.entries_version += 1;
            }
            state.serial += 1;
            match record {
                Some(record) => {
                    state.records.insert(Key::clone(key), (state.serial, record.clone()))
                }
                None => state.records.remove(*key),
            };
            true
        };
        Ok(changes.iter().map(apply).collect())
    }

    async fn settle(&self) -> Result<()> {
        Ok(())
    }

    async fn sync(&self) -> Result<()> {
        Ok(())
    }

    async fn scan(&self, classes: RangeInclusive<Class>) -> Result<Box<dyn Scan>> {
        let records = self.0.lock().unwrap().records.clone();
        let rows = records.into_iter().map(|(key, (_, record))| Row { key, record });
        let rows = rows.filter(|row| classes.contains(&row.record.class(row.key.kind)));
        Ok(Box::new(OneByOne(rows.collect())))
    }

    async fn entries_version(&self) -> Result<u64> {
        Ok(self.0.lock().unwrap().entries_version)
    }

    async fn size(&self) -> Result<Size> {
        Ok(Size { records: self.0.lock().unwrap().records.len() as u64, bytes: 0_u64 })
    }

    async fn tend(&self, now: Time) {
        self.0.lock().unwrap().records.retain(|_, (_, record)| record.is_live(now));
    }

    fn fault(&self) -> Option<String> {
        self.0.lock().unwrap().fault.clone()
    }

    fn deadline(&self) -> Duration {
        Duration::from_secs(60)
    }

    // `overdue` is left out, since it has a default.

    async fn close(&self) -> Result<()> {
        self.0.lock().unwrap().closed = true;
        Ok(())
    }
}

struct OneByOne(Vec<Row>);

#[async_trait]
impl Scan for OneByOne {
    async fn next(&mut self) -> Result<Option<Vec<Row>>> {
        Ok(self.0.pop().map(|row| vec![row]))
    }
}
