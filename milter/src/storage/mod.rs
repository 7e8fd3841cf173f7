//! The store as mail and commands see it: under privacy, and with the operators' entries at hand.

mod open;
mod privacy;
mod secret;

use std::path::PathBuf;
use std::sync::Arc;

use greygate_store::greylist::Reason;
use greygate_store::{Class, Error, Key, Result, Row, Store, Time};
use parking_lot::RwLock;

pub(crate) use self::open::{OpenMode, open, redis_options};
use self::privacy::Privacy;
pub(crate) use self::privacy::is_hash;
pub(crate) use self::secret::Secret;
use crate::base::system::state_dir::{DirLock, StateDir};
use crate::base::text;
use crate::config::Config;
use crate::config::lists::Match;
use crate::mail::{Attempt, Client};
use crate::whitelist::entries::Entries;
use crate::whitelist::pending_pauses::PendingPauses;
use crate::whitelist::replica::{WhitelistReplica, file_of_lost};

pub(crate) struct Memory {
    pub store: Store,
    pub privacy: Privacy,
    entries: RwLock<Arc<Entries>>,
    pending_pauses: RwLock<PendingPauses>,
    /// Its lock keeps an older reading of the entries from replacing a newer one.
    replica: tokio::sync::Mutex<Option<Kept>>,
}

struct Kept {
    file: PathBuf,
    replica: WhitelistReplica,
    /// What the log last said of lost entries.
    complaint: Option<String>,
    /// By a command that stands in for the daemon.
    _lock: Option<DirLock>,
}

impl Memory {
    pub fn new(store: Store) -> Self {
        let (privacy, entries, pending_pauses, replica) = Default::default();
        Self { store, privacy, entries, pending_pauses, replica }
    }

    /// Keeps the entries in a file too, for when a remote store is away or has lost them.
    pub fn keep_replica_in(&mut self, file: PathBuf) {
        let replica = WhitelistReplica::load(&file);
        self.entries = RwLock::new(Arc::new(Entries::of(&replica, None)));
        *self.replica.get_mut() = Some(Kept { file, replica, complaint: None, _lock: None });
    }

    /// Has a command that changes entries keep the copy of a daemon that is stopped.
    pub async fn stand_in_for_daemon(&self, config: &Config) -> Result<()> {
        let (settings, mut kept) = (&config.settings.store, self.replica.lock().await);
        if kept.is_none()
            && settings.uses_redis()
            && let Ok(state_dir) = settings.directory().map(StateDir::at)
            && state_dir.whitelist_replica().exists()
            && let Ok(Some(lock)) = state_dir.try_lock()
        {
            let file = state_dir.whitelist_replica();
            *kept = Some(Kept {
                replica: WhitelistReplica::load(&file),
                file,
                complaint: None,
                _lock: Some(lock),
            });
            drop(kept);
            return self.read_entries().await;
        }
        Ok(())
    }

    /// The entries that Redis has lost and this MX's copy still has. This changes nothing.
    pub async fn lost_entries(&self, config: &Config, now: Time) -> Result<Vec<Row>> {
        let (Some(ledger), Ok(directory)) =
            (self.store.ledger().await?, config.settings.store.directory())
        else {
            return Ok(Vec::new());
        };
        let stored = self.stored_entries().await?;
        let is_blank = self.store.entries_version().await? == 0 && stored.is_empty();
        let mut lost = match &*self.replica.lock().await {
            Some(kept) => kept.replica.updated(stored, &ledger, is_blank),
            None => WhitelistReplica::load(&StateDir::at(directory).whitelist_replica())
                .updated(stored, &ledger, is_blank),
        }
        .0
        .lost;
        lost.retain(|row| row.record.is_live(now));
        Ok(lost)
    }

    pub fn entries(&self) -> Arc<Entries> {
        self.entries.read().clone()
    }

    /// Makes a stored entry for one recipient work at once, without reading all the others.
    pub fn add_pending_pause(&self, mailbox: &str, until: Time) {
        if self.entries.read().whitelists.recipients.end_of_mailbox(mailbox) < Some(until) {
            self.pending_pauses.write().add(mailbox, until);
        }
    }

    pub async fn entries_are_stale(&self) -> bool {
        let version = self.store.entries_version().await;
        version.is_ok_and(|version| {
            self.pending_pauses.read().count() > 0 || self.entries.read().version != Some(version)
        })
    }

    /// This blocks, so it is not for the thread that answers mail.
    pub async fn read_entries(&self) -> Result<()> {
        let mut kept = self.replica.lock().await;
        // These are stored already, so this reading has the last word on them.
        let settled = self.pending_pauses.read().count();
        let version = self.store.entries_version().await?;
        let entries = match &mut *kept {
            None => Entries::of(&WhitelistReplica::of(self.stored_entries().await?), Some(version)),
            Some(kept) => {
                // If the store is not in order yet, the next round of upkeep reads again.
                let in_order = self.update_replica(kept, version).await?;
                Entries::of(&kept.replica, in_order.then_some(version))
            }
        };
        let _old = std::mem::replace(&mut *self.entries.write(), Arc::new(entries));
        self.pending_pauses.write().drop_first(settled);
        Ok(())
    }

    async fn stored_entries(&self) -> Result<Vec<Row>> {
        let mut scan = self.store.scan(Class::Operator..=Class::Operator).await?;
        let mut rows = Vec::new();
        while let Some(more) = scan.next().await? {
            rows.extend(more);
        }
        Ok(rows)
    }

    /// False if the store has forgotten removals, and could not be told.
    async fn update_replica(&self, kept: &mut Kept, version: u64) -> Result<bool> {
        let before = self.store.ledger().await?.and_then(|ledger| ledger.history);
        let stored = self.stored_entries().await?;
        let mut in_order = true;
        if let Some(ledger) = self.store.ledger().await? {
            if before.is_some_and(|before| !ledger.history.is_some_and(|now| now.continues(before)))
            {
                return Err(Error::Unavailable(
                    "it lost its data while it was read; try again".into(),
                ));
            }
            let is_blank = version == 0 && stored.is_empty();
            let (mut replica, forgotten) = kept.replica.updated(stored, &ledger, is_blank);
            // At the dawn of time every entry is live, so none is passed over.
            in_order = self.store.remove(forgotten.revived, Time::default()).await.is_ok()
                && self.store.note_removed(&forgotten.unnoted).await.is_ok();
            if !in_order {
                replica.stay_behind(&kept.replica);
            }
            kept.replica = replica;
        } else {
            kept.replica = WhitelistReplica::of(stored);
        }
        if let Err(error) = kept.replica.save(&kept.file) {
            log::warn!(
                "cannot save the whitelist in {}: {error}; it is needed if Redis is away at a start, or loses its data",
                kept.file.display()
            );
        }
        // An import leaves out those that have ended.
        let now = std::time::SystemTime::now().into();
        let lost = kept.replica.lost.iter().filter(|row| row.record.is_live(now)).count() as u64;
        let complaint = (lost > 0).then(|| {
            format!(
                "Redis has lost {}; this MX goes on using its copy; to restore it, start every MX and run `greygate import {}`",
                text::counted(lost, "whitelist record"),
                file_of_lost(&kept.file).display()
            )
        });
        complaint.iter().filter(|_| complaint != kept.complaint).for_each(|it| log::error!("{it}"));
        kept.complaint = complaint;
        Ok(in_order)
    }

    /// Removes an entry from the store, or from the copies if the store has lost it. Returns how
    /// many there were. This blocks, like `read_entries`.
    pub async fn remove_entry(&self, key: Key, now: Time) -> Result<u64> {
        let mut removed = self.store.remove(vec![key.clone()], now).await?.len() as u64;
        self.read_entries().await?;
        if let Some(lost) = self.entries().lost.iter().find(|row| row.key == key) {
            self.store.note_removed(&[(key, lost.record.last)]).await?;
            self.read_entries().await?;
            removed = 1;
        }
        Ok(removed)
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
            // First, since an entry leaves these only after it has joined the others.
            .or_else(|| self.pending_pauses.read().whitelists.find(attempt, now))
            .or_else(|| self.entries.read().whitelists.find(attempt, now))
    }

    pub fn listed_client(&self, config: &Config, client: &Client, now: Time) -> Option<Match> {
        let configured = config.whitelists.clients.find_client(client, now);
        configured.or_else(|| self.entries.read().whitelists.clients.find_client(client, now))
    }
}
