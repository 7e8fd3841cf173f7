//! The limits of any greylister that has no outside knowledge: whom it must delay, and whom it can
//! hope to stop.

use std::collections::HashSet;
use std::hash::{BuildHasher, RandomState};

use anyhow::Result;

use super::Period;
use crate::config::settings::Greylist;
use crate::mail::{Client, registrable};
use crate::past_mail::{Fate, Past, Timeline};

#[derive(Hash)]
enum Mark {
    Domain,
    Network,
    Pool,
}

/// The domains, networks and pools of all the wanted mail.
#[derive(Default)]
pub(crate) struct Contacts {
    /// The wanted mail of the period whose domain, network and pool were all new.
    pub first: u64,
    known: HashSet<u64>,
    hasher: RandomState,
    settings: Greylist,
}

impl Contacts {
    pub fn of(timeline: &Timeline, period: &Period) -> Result<Self> {
        let mut contacts = Self::default();
        timeline.for_each(|past| {
            contacts.add(&past, period);
            Ok(())
        })?;
        Ok(contacts)
    }

    /// Neither its network nor its pool ever sends wanted mail.
    pub fn is_stranger(&self, client: &Client) -> bool {
        !self.marks_of(client).iter().flatten().any(|mark| self.known.contains(mark))
    }

    fn add(&mut self, past: &Past, period: &Period) {
        if past.fate == Fate::Accepted {
            let domain = self.mark(Mark::Domain, registrable(past.sender.domain()));
            let marks = self.marks_of(&past.client).into_iter().chain([domain]).flatten();
            let is_first = !marks.clone().any(|mark| self.known.contains(&mark));
            self.first += u64::from(is_first && period.contains(&past.time));
            self.known.extend(marks);
        } else if past.fate == Fate::Outbound {
            self.known.extend(self.mark(Mark::Domain, registrable(past.recipient.domain())));
        }
    }

    fn marks_of(&self, client: &Client) -> [Option<u64>; 2] {
        let origin = self.settings.origin_of(client);
        [self.mark(Mark::Network, &origin.network), self.mark(Mark::Pool, &origin.pool)]
    }

    fn mark(&self, kind: Mark, text: &str) -> Option<u64> {
        (!text.is_empty()).then(|| self.hasher.hash_one((kind, text)))
    }
}
