//! The protocols. Each turns bytes into attempts and decisions into bytes, and holds no policy.

mod accept;
pub(crate) mod control;
pub(crate) mod http;
pub mod milter;
pub mod policy;

use std::time::Duration;

pub(crate) use self::accept::Connection;
pub use self::accept::{Acceptor, ConnectionLimit};

/// The most that an MTA may send in one piece. The largest real one is a body chunk of 64 KiB.
const MAX_REQUEST: usize = 96 << 10;
/// When a silent MTA's connection is closed: later than the MTA's own timeouts for its SMTP client.
const IDLE_TIMEOUT: Duration = Duration::from_secs(2 * 3600 + 10);
