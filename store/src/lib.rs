//! What Greygate remembers: keys, records, the rules that move a record from unknown to pending to
//! passed, earned trust, and the back ends that keep it all.
//!
//! This crate knows no sockets, configuration files or SMTP replies, and is handed the time.

#![cfg_attr(not(test), deny(clippy::unwrap_used, clippy::expect_used, clippy::panic))]

pub mod backend;
pub mod codec;
pub mod embedded;
mod error;
mod health;
mod lookup;
mod overflow;
pub mod pace;
mod record;
pub mod redis;
mod rules;
mod store;
mod time;
mod trust;
mod visit;

pub use error::{Error, Result};
pub use record::{BUSY_CLIENT, Class, Key, Kind, Origin, Record, Row};
pub use rules::{Finding, Outcome};
pub use store::Store;
pub use time::Time;
pub use visit::{Details, KeyMode, Policy, Visit};
