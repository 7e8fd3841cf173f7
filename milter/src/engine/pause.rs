//! A user's mail to `greylist.pause_address` whitelists that user as a recipient for a while.

use std::time::Duration;

use greygate_store::{Result, Time};
use tokio::sync::Semaphore;

use super::forgery;
use crate::config::Config;
use crate::config::lists::{Field, Pattern};
use crate::mail::{Address, Attempt, Clarity, mailbox_of, split};
use crate::storage::SiteStore;
use crate::whitelist::entries;

const NOTE: &str = "pause, asked for by mail";
/// A repeated request is stored only if it prolongs the pause by this much, or by a thirtieth of a
/// shorter pause. Each change makes every MX reload all entries.
const LEAST_GAIN: Duration = Duration::from_secs(60);
/// Each write to Redis takes a connection of its own.
const WRITERS: usize = 16;

const FORGED: &str = "this may be mail from outside that a filter has handed back, since such mail \
    lately used the same name; a user who logs in can pause all the same";

pub(super) struct Pauses {
    writers: Semaphore,
}

impl Default for Pauses {
    fn default() -> Self {
        Self { writers: Semaphore::new(WRITERS) }
    }
}

impl Pauses {
    /// Only the log tells the outcome, since our user's mail passes regardless. `is_ours` is false
    /// if this daemon saw the same sender come in from outside.
    pub async fn ask(
        &self,
        config: &Config,
        site: &SiteStore,
        attempt: &Attempt<'_>,
        is_ours: bool,
        now: Time,
    ) {
        let sender = attempt.sender;
        let user = match user_of(config, sender) {
            Ok(user) => user,
            Err(why) => return log::info!("no pause for {sender}: {why}"),
        };
        let start = async {
            if !is_ours
                || !attempt.authenticated && forgery::is_remembered(site, sender, now).await?
            {
                return Ok(None);
            }
            self.store(site, &user, config.settings.greylist.pause.0, now).await.map(Some)
        };
        match site.store.in_time(start).await {
            Ok(Some(Time::MAX)) => log::info!("no pause for {user}: it is whitelisted for good"),
            Ok(Some(end)) => log::info!("paused greylisting for {user} until {end}"),
            Ok(None) if is_ours => log::warn!(
                "no pause for {user}: {FORGED}, and `greygate forget --sender` with this address removes the note of that mail"
            ),
            Ok(None) => log::warn!(
                "no pause for {user}: {FORGED}, and you can use `greygate whitelist add recipient` with --for"
            ),
            Err(error) => log::warn!(
                "the pause for {user} failed: {error}; the user can ask again once the store works"
            ),
        }
    }

    /// Returns when the user's entry ends.
    async fn store(
        &self,
        site: &SiteStore,
        user: &Pattern,
        lasting: Duration,
        now: Time,
    ) -> Result<Time> {
        let (mailbox, wanted) = (user.to_string(), now + lasting);
        // Redis may have lost an operator's longer entry, which a new one would replace in the
        // replicas.
        let read = site.whitelist.entries();
        let known = read.whitelists.recipients.end_of_mailbox(&mailbox);
        if let Some(end) = known.filter(|&end| end > wanted) {
            return Ok(end);
        }
        let mut row = entries::row_of(Field::Recipient, user, NOTE.into(), now, Some(wanted));
        if let Some(lost) = read.lost_entry(&row.key, now) {
            row.record.note.clone_from(&lost.record.note);
        }
        // Dropped before waiting, or after a reload the mail thread would have to free the lists.
        drop(read);
        let _turn = self.writers.acquire().await;
        let gain = LEAST_GAIN.min(lasting / 30);
        let stands = match site.store.get(vec![row.key.clone()], now).await?.pop() {
            Some(old) if old.record.expires.is_none_or(|end| end + gain > wanted) => old,
            _ => site.store.prolong(row, now).await?,
        };
        let end = stands.record.expires.unwrap_or(Time::MAX);
        site.whitelist.add_pending_pause(&mailbox, end);
        Ok(end)
    }
}

/// The entry for the sender's own mailbox, or why there can be none.
fn user_of(config: &Config, sender: &Address) -> std::result::Result<Pattern, &'static str> {
    let mailbox = mailbox_of(sender).ok_or("the mail was forwarded for someone else")?;
    if sender.is_null() || sender.is_verifier() || split(&mailbox).0 == "mailer-daemon" {
        return Err("the mail is a bounce or a probe");
    }
    if config.pause_address.as_ref().is_some_and(|pause| pause.is(sender)) {
        return Err("it is the pause address itself");
    }
    Pattern::of_address(&mailbox)
        .filter(|_| sender.clarity() != Clarity::Unclear)
        .ok_or("the sender is not one whole address; send from an address such as bob@example.com")
}
