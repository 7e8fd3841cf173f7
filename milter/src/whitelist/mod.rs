//! The operator's entries: their cache, and the replica that outlives Redis.

pub(crate) mod entries;
pub(crate) mod pending_pauses;
pub(crate) mod replica;
