//! Walks records with SCAN, node by node, or an index with ZSCAN. Neither blocks the server.

use std::collections::HashSet;
use std::hash::{BuildHasher, RandomState};
use std::ops::RangeInclusive;

use async_trait::async_trait;
use redis::{RedisResult, cmd};

use super::keys::{KeyNames, decode};
use super::link::{Link, Node};
use super::server::Server;
use crate::backend::Scan;
use crate::{Class, Error, Result, Row, Tag};

const STEP: usize = 500;
/// How many names to remember. SCAN may repeat recent names when the server's table shrinks.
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
    /// The sources that are left. The last is the one being read.
    sources: Vec<KeySource>,
    cursor: u64,
    /// Two generations of hashes of the names seen, the newer first, to skip repeats.
    seen: [HashSet<u64>; 2],
    hasher: RandomState,
}

impl RedisScan {
    pub async fn start(server: &Server, classes: RangeInclusive<Class>) -> Result<Self> {
        let mut scan = Self::new(server, classes, Vec::new())?;
        if *scan.classes.end() > Class::Operator {
            let nodes = scan.link.nodes().await.map_err(|error| server.refusal(&error))?;
            scan.sources.extend(nodes.into_iter().map(KeySource::Node));
        }
        if scan.classes.contains(&Class::Operator) {
            scan.sources.push(KeySource::Index(server.keys.entries_index.clone()));
        }
        Ok(scan)
    }

    pub fn of_tag(server: &Server, tag: &Tag) -> Result<Self> {
        Self::new(server, tag.classes(), vec![KeySource::Index(server.keys.index(tag))])
    }

    fn new(server: &Server, classes: RangeInclusive<Class>, from: Vec<KeySource>) -> Result<Self> {
        let (link, keys) = (server.link()?, server.keys.clone());
        let (seen, hasher) = Default::default();
        Ok(Self { link, keys, classes, sources: from, cursor: 0, seen, hasher })
    }

    fn is_new(&mut self, name: &[u8]) -> bool {
        let (hash, [latest, earlier]) = (self.hasher.hash_one(name), &mut self.seen);
        if latest.len() >= REMEMBERED {
            *earlier = std::mem::take(latest);
        }
        if earlier.contains(&hash) {
            return false;
        }
        latest.insert(hash)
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
                    .arg(&self.keys.pattern)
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
            let command = cmd("MGET").arg(&names).clone();
            let values: Vec<Option<Vec<u8>>> =
                self.link.query(command).await.map_err(Error::unavailable)?;
            for (name, value) in names.iter().zip(values) {
                let (Some(key), Some(bytes)) = (self.keys.parse(name), value) else { continue };
                let record =
                    decode(&bytes)?.filter(|record| self.classes.contains(&record.class(key.kind)));
                rows.extend(record.map(|record| Row { key, record }));
            }
        }
        Ok(Some(rows))
    }
}
