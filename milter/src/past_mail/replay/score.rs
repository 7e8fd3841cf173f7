//! Counts the wanted mail that a replay delayed and the spam that it admitted, by recipient.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use greygate_store::Time;
use greygate_store::records::Stranger;
use serde::Serialize;

use super::Contacts;
use crate::mail::{Attempt, Sign, registrable};
use crate::past_mail::{Fate, Past};

const WEEK: u64 = 7 * 86_400;
/// Weeks start on Monday, and 1 January 1970 was a Thursday: three days into its week.
const TO_EPOCH: u64 = 3 * 86_400;
const SENDERS: usize = 10;

#[derive(Default, Serialize)]
pub(crate) struct Score {
    pub name: String,
    pub wanted: Wanted,
    pub spam: Spam,
    pub weeks: Vec<Week>,
    /// The domains that waited most often.
    pub senders: Vec<Sender>,
    pub notes: Vec<String>,
    /// Messages that count as a regular server's only because their HELO is assumed to agree.
    pub helo_assumed: u64,
}

#[derive(Clone, Copy, Default, Serialize)]
pub(crate) struct Wanted {
    pub messages: u64,
    pub delayed: u64,
    /// Still deferred when its server would have given up.
    pub lost: u64,
    pub seconds_waited: u64,
}

#[derive(Clone, Copy, Default, Serialize)]
pub(crate) struct Spam {
    pub messages: u64,
    pub admitted: u64,
    /// Not admitted here, although it really came back to the site's own greylister.
    pub stopped_but_retried: u64,
    /// From a network and a pool that never send wanted mail.
    pub from_strangers: u64,
    pub admitted_from_strangers: u64,
    /// The two `admitted` counts again, if all spam from regular servers is retried.
    pub admitted_if_regular_retry: u64,
    pub admitted_from_strangers_if_regular_retry: u64,
}

#[derive(Serialize)]
pub(crate) struct Week {
    pub start: Time,
    #[serde(flatten)]
    pub wanted: Wanted,
}

#[derive(Serialize)]
pub(crate) struct Sender {
    pub domain: String,
    #[serde(flatten)]
    pub wanted: Wanted,
}

#[derive(Default)]
pub(super) struct Scoring {
    score: Score,
    weeks: BTreeMap<u64, Wanted>,
    senders: HashMap<String, Wanted>,
}

impl Scoring {
    /// `waited` is `None` for mail that never got in.
    pub fn count(&mut self, past: &Past, waited: Option<Duration>, contacts: &Contacts) {
        let sign = Sign::of(&Attempt::new(&past.client, &past.sender, &past.recipient));
        self.score.helo_assumed += u64::from(sign == Sign::HeloAssumedToAgree);
        if past.fate != Fate::Accepted {
            // Mail that the site's own greylister saw give up is known not to retry.
            let may_retry = sign.stranger() == Stranger::Regular && past.fate != Fate::NeverRetried;
            let at_most = u64::from(waited.is_some() || may_retry);
            let spam = &mut self.score.spam;
            spam.messages += 1;
            spam.admitted += u64::from(waited.is_some());
            spam.admitted_if_regular_retry += at_most;
            if contacts.is_stranger(&past.client) {
                spam.admitted_from_strangers_if_regular_retry += at_most;
                spam.from_strangers += 1;
                spam.admitted_from_strangers += u64::from(waited.is_some());
            }
            spam.stopped_but_retried += u64::from(waited.is_none() && !past.waited.is_zero());
            return;
        }
        let domain = match registrable(past.sender.domain()) {
            "" => past.sender.to_string(),
            domain => domain.into(),
        };
        let week = self.weeks.entry((past.time.secs() + TO_EPOCH) / WEEK).or_default();
        for wanted in [&mut self.score.wanted, week, self.senders.entry(domain).or_default()] {
            wanted.messages += 1;
            wanted.delayed += u64::from(waited != Some(Duration::ZERO));
            wanted.lost += u64::from(waited.is_none());
            wanted.seconds_waited += waited.unwrap_or_default().as_secs();
        }
    }

    pub fn finish(self, name: String, notes: Vec<String>) -> Score {
        let start = |week: u64| Time::from_secs((week * WEEK).saturating_sub(TO_EPOCH));
        let weeks =
            self.weeks.into_iter().map(|(week, wanted)| Week { start: start(week), wanted });
        let senders = self.senders.into_iter().filter(|(_, wanted)| wanted.delayed > 0);
        let mut senders: Vec<_> =
            senders.map(|(domain, wanted)| Sender { domain, wanted }).collect();
        senders.sort_unstable_by(|a, b| {
            (b.wanted.delayed, &a.domain).cmp(&(a.wanted.delayed, &b.domain))
        });
        senders.truncate(SENDERS);
        Score { name, notes, weeks: weeks.collect(), senders, ..self.score }
    }
}
