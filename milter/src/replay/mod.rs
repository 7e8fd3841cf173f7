//! Plays past mail through the real engine, on a scratch store and a clock of its own.

mod contacts;
mod play;
mod score;

pub(crate) use self::contacts::first_contacts;
pub(crate) use self::play::{ASSUMPTIONS, Trial};
pub(crate) use self::score::{Score, Wanted};
