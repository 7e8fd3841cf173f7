//! What a search needs to know of a row. It is read without copying, at a fraction of the row's
//! cost.

use super::{Key, Kind, Origin, Row};
use crate::Time;

#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Glimpse<'a> {
    pub kind: Kind,
    pub first: Time,
    pub sender: &'a str,
    pub recipient: &'a str,
    /// The key's client, and the origin's address, name and pool.
    pub clients: [&'a str; 4],
}

impl Row {
    pub fn glimpse(&self) -> Glimpse<'_> {
        let Key { kind, client, sender, recipient } = &self.key;
        let Origin { address, name, pool, .. } = &self.record.origin;
        let clients = [client, address, name, pool].map(String::as_str);
        Glimpse { kind: *kind, first: self.record.first, sender, recipient, clients }
    }
}
