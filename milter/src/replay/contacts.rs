//! The least that a greylister without outside knowledge delays.

use std::collections::HashSet;
use std::hash::{BuildHasher, RandomState};

use anyhow::Result;

use super::play::Period;
use crate::history::{Fate, History};
use crate::mail::registrable;
use crate::settings::Greylist;

/// Counts the wanted mail of the period whose domain, network and pool were all new.
pub(crate) fn first_contacts(history: &History, period: &Period) -> Result<u64> {
    let (hasher, settings) = (RandomState::new(), Greylist::default());
    let (mut known, mut count) = (HashSet::new(), 0);
    history.for_each(|past| {
        if past.fate == Fate::Accepted {
            let origin = past.client.origin(&settings);
            let marks = [registrable(past.sender.domain()), &origin.network, &origin.pool];
            let marks = marks.into_iter().enumerate().filter(|(_, mark)| !mark.is_empty());
            let seen_before = marks.filter(|mark| !known.insert(hasher.hash_one(mark))).count();
            count += u64::from(seen_before == 0 && period.contains(&past.time));
        } else if past.fate == Fate::Outbound {
            known.insert(hasher.hash_one((0_usize, registrable(past.recipient.domain()))));
        }
        Ok(())
    })?;
    Ok(count)
}
