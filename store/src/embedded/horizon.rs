//! The time up to which records are swept. Sweeping cannot be undone, so a clock that has jumped
//! ahead is believed only once it has stayed there.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::Time;

const GRACE: Duration = Duration::from_secs(30);

/// Readings of the wall clock, of which only the first is older than the grace.
#[derive(Default)]
pub(super) struct Horizon(VecDeque<(Time, Instant)>);

impl Horizon {
    /// Adds a reading. Returns the present time according to the most cautious recent reading.
    pub fn advance(&mut self, now: Time) -> Time {
        if self.0.is_empty() {
            // The clock at start is doubted too, since it may not be set yet.
            self.0.push_back((Time::default(), Instant::now()));
        }
        if self.0.len() == 1 || self.0.back().is_some_and(|(_, at)| at.elapsed().as_secs() > 0) {
            self.0.push_back((now, Instant::now()));
        }
        while self.0.get(1).is_some_and(|(_, at)| at.elapsed() >= GRACE) {
            self.0.pop_front();
        }
        self.0.iter().map(|&(time, at)| time + at.elapsed()).fold(now, Time::min)
    }
}
