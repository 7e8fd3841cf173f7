//! Whether a back end works, and the log lines that say when this changes.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::{Error, Result};

/// A fault that comes and goes is logged at most this many times a minute.
const REPORTS_A_MINUTE: usize = 3;

#[derive(Default)]
pub(crate) struct Health(Mutex<State>);

#[derive(Default)]
struct State {
    fault: Option<String>,
    /// Whether the present fault was logged. Only then is the recovery logged too.
    reported: bool,
    reports: Vec<Instant>,
}

impl Health {
    pub fn fault(&self) -> Option<String> {
        self.0.lock().fault.clone()
    }

    pub fn check(&self) -> Result<()> {
        self.fault().map_or(Ok(()), |fault| Err(Error::Unavailable(fault)))
    }

    pub fn fail(&self, cause: impl ToString) -> Error {
        let cause = cause.to_string();
        let mut state = self.0.lock();
        state.reports.retain(|at| at.elapsed() < Duration::from_secs(60));
        if !state.reported && state.reports.len() < REPORTS_A_MINUTE {
            log::error!("store failed: {cause}; mail follows store.on_error until it recovers");
            state.reported = true;
            state.reports.push(Instant::now());
        }
        state.fault = Some(cause.clone());
        Error::Unavailable(cause)
    }

    pub fn recover(&self) {
        let mut state = self.0.lock();
        state.fault = None;
        if state.reported {
            state.reported = false;
            log::warn!("store recovered: recording again");
        }
    }
}
