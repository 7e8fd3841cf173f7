//! The records that bear on one visit, read in a single round trip.

use crate::backend::Slot;
use crate::{Details, Key, Kind, Policy, Record, Time, Visit};

/// Every key that the rules may ask about. The visit's own tuple comes first.
pub(crate) fn keys(visit: &Visit, details: &Details, policy: &Policy) -> Vec<Key> {
    let mut keys = visit.tuple_keys(details, &visit.origin, policy.key);
    keys.extend(visit.folded_keys(details, policy.key));
    keys.extend(visit.imported.iter().cloned());
    keys.push(visit.client_key());
    if policy.sender_domains {
        keys.extend(visit.domain_keys(policy.key));
    }
    if policy.pools {
        keys.extend(visit.pool_key());
    }
    if policy.replies && !visit.is_bounce() {
        keys.extend(visit.reply_keys(details));
    }
    keys
}

/// A live record, with the position of its key.
pub(crate) type Found<'a> = (usize, &'a Record);

pub(crate) struct Seen<'a> {
    pub keys: &'a [Key],
    pub slots: &'a [Slot],
    pub now: Time,
}

impl<'a> Seen<'a> {
    pub fn all(&self, wanted: impl Fn(Kind) -> bool) -> impl Iterator<Item = Found<'a>> {
        let now = self.now;
        let pairs = self.keys.iter().zip(self.slots).enumerate();
        pairs.filter_map(move |(at, (key, slot))| {
            Some((at, slot.live(now).filter(|_| wanted(key.kind))?))
        })
    }

    pub fn first(&self, kind: Kind) -> Option<Found<'a>> {
        self.all(|found| found == kind).next()
    }

    pub fn client(&self) -> Option<Found<'a>> {
        self.first(Kind::Client).or_else(|| self.first(Kind::FormClient))
    }

    pub fn is_unscoped(&self, at: usize) -> bool {
        self.keys.get(at).is_some_and(|key| key.client.is_empty())
    }

    pub fn is_imported(&self, at: usize) -> bool {
        self.keys.get(at).is_some_and(|key| key.kind.is_imported())
    }
}
