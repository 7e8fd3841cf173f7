//! Keys and records as they are stored.

pub mod codec;
mod glimpse;
mod key;
mod record;

pub use self::glimpse::Glimpse;
pub use self::key::{Key, Kind};
pub use self::record::{BUSY_CLIENT, Class, Origin, Record, Row};
