//! The tags' indexes: for each tag, a sorted set of its records' names. An index may name records
//! that are gone, but must miss none; `coverage` says when that can be relied on.

use std::collections::HashMap;

use futures_util::future::try_join_all;
use redis::{Cmd, cmd};

use super::keys::{KeyNames, bytes_of};
use super::server::Server;
use crate::backend::Change;
use crate::{Key, Record, Result, Tag, Time, codec};

const SCRIPT: &str = include_str!("index.lua");
/// A name stays indexed a day longer than its record, so a busy record is reindexed once a day.
const SLACK: u64 = 86_400_000;

/// The names to add to each tag's index, each with how many milliseconds it is to stay there.
#[derive(Default)]
pub(super) struct IndexUpdates(HashMap<Tag, Vec<(String, u64)>>);

impl IndexUpdates {
    pub fn add(&mut self, keys: &KeyNames, key: &Key, record: &Record, written: Time) {
        let ttl = record.expires.unwrap_or(Time::MAX).millis().saturating_sub(written.millis());
        for tag in Tag::of(key, record) {
            self.0.entry(tag).or_default().push((keys.of(key), ttl + SLACK + 60_000));
        }
    }

    pub fn add_change(&mut self, keys: &KeyNames, change: &Change<'_>, now: Time) {
        let Some(new) = &change.record else { return };
        let listing = |record: &Record| {
            (Tag::of(change.key, record), record.expires.map(|expires| expires.millis() / SLACK))
        };
        let old = codec::read_record(bytes_of(change.based_on));
        if old.is_none_or(|old| listing(&old) != listing(new)) {
            self.add(keys, change.key, new, now.min(new.last));
        }
    }

    pub fn commands(self, keys: &KeyNames) -> Vec<Cmd> {
        let command = |(tag, records): (Tag, Vec<(String, u64)>)| {
            let mut command = cmd("EVAL");
            command.arg(SCRIPT).arg(1).arg(keys.index(&tag)).arg(records);
            command
        };
        self.0.into_iter().map(command).collect()
    }
}

/// Takes removed records out of their indexes, which would otherwise fill up with dead names.
pub(super) async fn unlist(server: &Server, removed: &[&Change<'_>]) -> Result<()> {
    let (keys, mut listed, mut by_tag) = (&server.keys, Vec::new(), HashMap::<_, Vec<_>>::new());
    for change in removed {
        let old = codec::read_record(bytes_of(change.based_on));
        let tags = old.map(|old| Tag::of(change.key, &old)).unwrap_or_default();
        listed.extend((!tags.is_empty()).then_some(change.key));
        tags.into_iter().for_each(|tag| by_tag.entry(tag).or_default().push(keys.of(change.key)));
    }
    if listed.is_empty() {
        return Ok(());
    }
    let remove =
        |(tag, names)| server.query::<()>(cmd("ZREM").arg(keys.index(tag)).arg(names).clone());
    try_join_all(by_tag.iter().map(remove)).await?;
    // Another daemon may have written one of these records again meanwhile, so index those anew.
    let names: Vec<String> = listed.iter().map(|key| keys.of(key)).collect();
    let values: Vec<Option<Vec<u8>>> = server.query(cmd("MGET").arg(names).clone()).await?;
    let mut again = IndexUpdates::default();
    for (key, value) in listed.into_iter().zip(values) {
        if let Some(record) = value.and_then(|bytes| codec::read_record(&bytes)) {
            again.add(keys, key, &record, record.last);
        }
    }
    let list = again.commands(keys).into_iter().map(|command| server.query::<()>(command));
    try_join_all(list).await.map(drop)
}
