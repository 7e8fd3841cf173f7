//! Lets long background work give way to mail.
//!
//! On a small machine a thread that runs flat out takes a core from the MTA or the daemon for
//! milliseconds at a time. Work that stops often costs each answer a fraction of that: beside two
//! searches on two cores, the slowest answers take a third as long.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::{Duration, Instant};

const WORK: Duration = Duration::from_micros(100);
const REST: Duration = Duration::from_micros(200);
/// Mail counts as busy while it arrives more often than this.
const QUIET: Duration = Duration::from_millis(2);

static DECISIONS: AtomicU32 = AtomicU32::new(0);

/// Tells all paced work that mail is being answered.
pub fn note_mail() {
    DECISIONS.fetch_add(1, Relaxed);
}

pub struct Pace {
    steps: u32,
    working_since: Instant,
    decisions: u32,
    last_mail: Option<Instant>,
}

impl Default for Pace {
    fn default() -> Self {
        Self {
            steps: 0,
            working_since: Instant::now(),
            decisions: DECISIONS.load(Relaxed),
            last_mail: None,
        }
    }
}

impl Pace {
    /// Call after each item of about a microsecond. Sleeps now and then, but only under load.
    pub fn step(&mut self) {
        self.steps = self.steps.wrapping_add(1);
        if !self.steps.is_multiple_of(16) || self.working_since.elapsed() < WORK {
            return;
        }
        let decisions = DECISIONS.load(Relaxed);
        if std::mem::replace(&mut self.decisions, decisions) != decisions {
            self.last_mail = Some(Instant::now());
        }
        if self.last_mail.is_some_and(|at| at.elapsed() < QUIET) {
            std::thread::sleep(REST);
        }
        self.working_since = Instant::now();
    }
}
