//! Keeps a warning that a stranger can provoke from flooding the log.

use std::fmt;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

const INTERVAL: Duration = Duration::from_secs(10);

/// When the warning was last logged, and how often it has been suppressed since.
pub(crate) struct Throttle(Mutex<(Option<Instant>, u64)>);

impl Throttle {
    pub const fn new() -> Self {
        Self(Mutex::new((None, 0)))
    }

    pub fn warn(&self, message: fmt::Arguments<'_>) {
        let (last_logged, suppressed) = &mut *self.0.lock();
        if last_logged.is_some_and(|last| last.elapsed() < INTERVAL) {
            *suppressed += 1;
            return;
        }
        match *suppressed {
            0 => log::warn!("{message}"),
            more => log::warn!("{message} ({more} more since this was last logged)"),
        }
        (*last_logged, *suppressed) = (Some(Instant::now()), 0);
    }
}
