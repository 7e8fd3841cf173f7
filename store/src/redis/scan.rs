//! Walks records with SCAN, node by node, or an index with ZSCAN. Neither blocks the server.

use std::collections::HashSet;
use std::hash::{BuildHasher, RandomState};
use std::ops::RangeInclusive;

use async_trait::async_trait;
use redis::{RedisResult, cmd};

use super::keys::{KeyNames, decode};
use super::link::{Link, Node};
use crate::backend::Scan;
use crate::{Class, Error, Result, Row, Tag};

const STEP: usize = 500;
/// SCAN repeats names when the server's table shrinks, and then only those that came last.
const REMEMBERED: usize = 50_000;

enum KeySource {
    /// A sorted set of records' names.
    Index(String),
    Node(Node),
}

pub(super) struct RedisScan {
    link: Link,
    keys: KeyNames,
    classes: RangeInclusive<Class>,
    /// The last is being read.
    sources: Vec<KeySource>,
    cursor: u64,
    /// Hashes of the latest names, and of those before them.
    seen: [HashSet<u64>; 2],
    hasher: RandomState,
}

impl RedisScan {
    pub async fn start(
        mut link: Link,
        keys: KeyNames,
        classes: RangeInclusive<Class>,
    ) -> RedisResult<Self> {
        let nodes = if *classes.end() > Class::Operator { link.nodes().await? } else { Vec::new() };
        let entries = classes.contains(&Class::Operator).then(|| KeySource::Index(keys.entries()));
        let sources = nodes.into_iter().map(KeySource::Node).chain(entries).collect();
        Ok(Self::new(link, keys, classes, sources))
    }

    pub fn of_tag(link: Link, keys: KeyNames, tag: &Tag) -> Self {
        let sources = vec![KeySource::Index(keys.index(tag))];
        Self::new(link, keys, tag.classes(), sources)
    }

    fn new(
        link: Link,
        keys: KeyNames,
        classes: RangeInclusive<Class>,
        sources: Vec<KeySource>,
    ) -> Self {
        let (seen, hasher) = Default::default();
        Self { link, keys, classes, sources, cursor: 0, seen, hasher }
    }

    fn is_new(&mut self, name: &[u8]) -> bool {
        let (hash, [latest, earlier]) = (self.hasher.hash_one(name), &mut self.seen);
        if latest.len() >= REMEMBERED {
            *earlier = std::mem::take(latest);
        }
        !earlier.contains(&hash) && latest.insert(hash)
    }

    /// The next few names, or `None` at the end.
    async fn names(&mut self) -> RedisResult<Option<Vec<Vec<u8>>>> {
        let (cursor, names): (u64, Vec<Vec<u8>>) = match self.sources.last() {
            None => return Ok(None),
            Some(KeySource::Index(index)) => {
                let mut command = cmd("ZSCAN");
                command.arg(index).arg(self.cursor).arg("COUNT").arg(STEP);
                let (cursor, with_scores): (u64, Vec<Vec<u8>>) = self.link.query(command).await?;
                (cursor, with_scores.into_iter().step_by(2).collect())
            }
            Some(KeySource::Node(node)) => {
                let mut command = cmd("SCAN");
                command
                    .arg(self.cursor)
                    .arg("MATCH")
                    .arg(self.keys.pattern())
                    .arg("COUNT")
                    .arg(STEP);
                self.link.query_node(node.clone(), command).await?
            }
        };
        self.cursor = cursor;
        if cursor == 0 {
            self.sources.pop();
        }
        Ok(Some(names))
    }
}

#[async_trait]
impl Scan for RedisScan {
    async fn next(&mut self) -> Result<Option<Vec<Row>>> {
        let Some(mut names) = self.names().await.map_err(Error::unavailable)? else {
            return Ok(None);
        };
        names.retain(|name| self.is_new(name));
        let mut rows = Vec::new();
        if !names.is_empty() {
            let mut command = cmd("MGET");
            command.arg(&names);
            let values: Vec<Option<Vec<u8>>> =
                self.link.query(command).await.map_err(Error::unavailable)?;
            for (key, bytes) in names
                .iter()
                .zip(values)
                .filter_map(|(name, value)| self.keys.parse(name).zip(value))
            {
                let record =
                    decode(&bytes)?.filter(|record| self.classes.contains(&record.class(key.kind)));
                rows.extend(record.map(|record| Row { key, record }));
            }
        }
        Ok(Some(rows))
    }
}
