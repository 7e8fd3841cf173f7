//! The rows that a tag has led to, each as it stands when it is read.

use std::sync::Arc;

use async_trait::async_trait;

use super::row;
use super::shared::Shared;
use crate::backend::Scan;
use crate::{Result, Row};

pub(super) struct Found {
    pub shared: Arc<Shared>,
    pub hashes: std::vec::IntoIter<u64>,
}

impl Found {
    fn read(&self, hash: u64) -> Result<Option<Row>> {
        let mut missed = None;
        // Once more if the row has moved meanwhile.
        loop {
            let disk = self.shared.disk()?;
            let place = {
                let state = self.shared.state.lock();
                if let Some(draft) = state.draft(hash) {
                    return Ok(draft.as_ref().and_then(|(_, bytes)| row::decode(bytes)));
                }
                state.index.get(hash)
            };
            let Some(place) = place.filter(|&place| missed != Some(place)) else {
                // The index is empty while the database is reopened.
                return self.shared.health.check().map(|()| None);
            };
            let read = disk.read(&[(place.0, hash)]).map_err(|fault| self.shared.fail(&fault))?;
            match read.into_iter().flatten().next() {
                Some(bytes) => return Ok(row::decode(&bytes)),
                None => missed = Some(place),
            }
        }
    }
}

#[async_trait]
impl Scan for Found {
    async fn next(&mut self) -> Result<Option<Vec<Row>>> {
        while let Some(hash) = self.hashes.next() {
            if let Some(row) = self.read(hash)? {
                return Ok(Some(vec![row]));
            }
        }
        Ok(None)
    }
}
