//! Reading while the store has a fault. After a failed write redb reads nothing either, but the
//! file can be opened again.

use std::ops::RangeInclusive;
use std::sync::Arc;

use crate::backend::Slot;
use crate::embedded::fault::{Fault, guarded};
use crate::embedded::load::{self, Loaded};
use crate::embedded::row;
use crate::embedded::shared::Shared;
use crate::embedded::snapshot::Snapshot;
use crate::{Class, Key, Result};

fn open(shared: &Shared) -> Result<Arc<Loaded>> {
    let mut standby = shared.standby.lock();
    let loaded = match standby.clone() {
        Some(loaded) => loaded,
        None => Arc::new(
            load::to_read(&shared.path, shared.options.max_records)
                .map_err(|fault| shared.unreadable(&fault))?,
        ),
    };
    // This view goes out of date as soon as the writer works again.
    *standby = shared.health.fault().map(|_| loaded.clone());
    Ok(loaded)
}

pub(in crate::embedded) fn scan(
    shared: &Shared,
    classes: RangeInclusive<Class>,
) -> Result<Snapshot> {
    let loaded = open(shared)?;
    let mut snapshot = loaded.disk.snapshot(classes).map_err(|fault| shared.unreadable(&fault))?;
    snapshot.owned = Some(loaded);
    Ok(snapshot)
}

pub(in crate::embedded) fn get(shared: &Shared, keys: &[Key]) -> Result<Vec<Slot>> {
    let loaded = open(shared)?;
    let slot = |key: &Key| -> std::result::Result<Slot, Fault> {
        let hash = loaded.disk.hasher.of(key);
        let Some(sort_key) = loaded.index.get(hash) else { return Ok(Slot::default()) };
        let bytes = loaded.disk.read(&[(sort_key.0, hash)])?.pop().flatten();
        let record = bytes.and_then(|bytes| row::record_of(key, &bytes));
        Ok(Slot { record, version: row::version(Some(sort_key)) })
    };
    guarded(|| keys.iter().map(slot).collect()).map_err(|fault| shared.unreadable(&fault))
}
