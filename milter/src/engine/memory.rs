//! The store as mail and commands see it: under privacy, and with the operators' entries at hand.

use std::path::PathBuf;
use std::sync::Arc;

use greygate_store::greylist::{Query, Reason};
use greygate_store::{Result, Row, Store, Time};
use parking_lot::RwLock;

use super::entries::Entries;
use super::privacy::Privacy;
use super::query;
use crate::config::Config;
use crate::lists::Match;
use crate::mail::{Attempt, Client};
use crate::rules::Rule;

pub(crate) struct Memory {
    pub store: Store,
    pub privacy: Privacy,
    entries: RwLock<Arc<Entries>>,
    /// Keeps an older reading of the entries from replacing a newer one.
    reading_entries: tokio::sync::Mutex<()>,
    copy_of_entries: Option<PathBuf>,
}

impl Memory {
    pub fn new(store: Store) -> Self {
        let (privacy, entries, reading_entries) = Default::default();
        Self { store, privacy, entries, reading_entries, copy_of_entries: None }
    }

    /// Keeps the entries in a file too, for starting while a remote store is away.
    pub fn copy_entries_to(&mut self, file: PathBuf) {
        self.entries = RwLock::new(Arc::new(Entries::from_copy(&file)));
        self.copy_of_entries = Some(file);
    }

    pub fn entries(&self) -> Arc<Entries> {
        self.entries.read().clone()
    }

    pub async fn entries_are_stale(&self) -> bool {
        let version = self.store.entries_version().await;
        version.is_ok_and(|version| self.entries.read().version != Some(version))
    }

    /// This blocks, so it is not for the thread that answers mail.
    pub async fn read_entries(&self) -> Result<()> {
        let _turn = self.reading_entries.lock().await;
        let entries = Arc::new(Entries::read(&self.store, self.copy_of_entries.as_deref()).await?);
        let _old = std::mem::replace(&mut *self.entries.write(), entries);
        Ok(())
    }

    /// Joins records from elsewhere with the store's. This blocks, like `read_entries`.
    pub async fn import(&self, mut rows: Vec<Row>, now: Time) -> Result<()> {
        rows.retain_mut(|row| self.privacy.conceal_row(row));
        self.store.merge(rows, now).await?;
        if self.entries_are_stale().await { self.read_entries().await } else { Ok(()) }
    }

    /// Returns how many records that changed.
    pub async fn learn(&self, mut rows: Vec<Row>, now: Time) -> Result<u64> {
        rows.retain_mut(|row| self.privacy.conceal_row(row));
        self.store.learn(rows, now).await
    }

    /// The whitelist entry, configured or added, that lets the attempt pass.
    pub fn listed(
        &self,
        config: &Config,
        attempt: &Attempt<'_>,
        now: Time,
    ) -> Option<(Reason, Match)> {
        if attempt.form {
            return Some((
                Reason::ClientWhitelist,
                self.listed_client(config, attempt.client, now)?,
            ));
        }
        config
            .whitelists
            .find(attempt, now)
            .or_else(|| self.entries.read().whitelists.find(attempt, now))
    }

    pub fn listed_client(&self, config: &Config, client: &Client, now: Time) -> Option<Match> {
        let configured = config.whitelists.clients.find_client(client, now);
        configured.or_else(|| self.entries.read().whitelists.clients.find_client(client, now))
    }

    /// What to ask the store about an attempt.
    pub fn query(
        &self,
        config: &Config,
        attempt: &Attempt<'_>,
        rule: Option<&Rule>,
        passes_spf: bool,
        now: Time,
    ) -> Query {
        let mut query = query::of(config, attempt, passes_spf, now);
        query.terms = query::terms(config, attempt, rule, now);
        for program in self.entries.read().imported(now).filter(|_| !attempt.form) {
            let sender = program.fold(attempt.sender);
            query.imported.push(program.tuple_key(
                &query.origin.network,
                &sender,
                attempt.recipient,
            ));
        }
        self.privacy.conceal_query(&mut query);
        query
    }
}
