//! Holds deferrals. Each hold occupies one of the MTA's processes, so there are only a few at once.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use tokio::sync::Notify;

#[derive(Default)]
pub(crate) struct Tarpit {
    holding: AtomicUsize,
    released: Notify,
}

/// Counts a hold until it ends, even if its session is dropped first.
struct Hold<'a>(&'a AtomicUsize);

impl Drop for Hold<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

impl Tarpit {
    /// Returns at once if `most` are being held already.
    pub async fn hold(&self, duration: Duration, most: usize) {
        let _hold = Hold(&self.holding);
        let others = self.holding.fetch_add(1, Relaxed);
        if others < most {
            let _ = tokio::time::timeout(duration, self.released.notified()).await;
        }
    }

    /// Ends every hold, so that the MTAs get their answers before the daemon stops.
    pub fn release(&self) {
        self.released.notify_waiters();
    }
}
