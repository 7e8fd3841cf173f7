//! Settings and mail for the tests of a pause by mail.

use std::sync::atomic::{AtomicU64, Ordering};

use crate::Mail;
use crate::mail::{Greylister, mail, stranger};

pub const ON: &str = "greylist.pause_address = 'pause@example.org'\n";
pub const PAUSE: &str = "pause@example.org";
pub const BOB: &str = "bob@example.org";

/// Its mail passes at the first attempt.
pub const LISTED: &str = "whitelist.clients = ['192.0.2.10', '127.0.0.2']\n";

pub fn forged() -> Mail {
    mail().from(BOB).to(PAUSE)
}

pub fn local() -> Mail {
    forged().at("127.0.0.1")
}

pub fn logged_in() -> Mail {
    forged().at("203.0.113.1").login("bob")
}

/// Whether a new stranger's mail to the user passes.
pub fn is_paused(site: &impl Greylister, user: &str) -> bool {
    static STRANGERS: AtomicU64 = AtomicU64::new(0);
    site.ask(&stranger(STRANGERS.fetch_add(1, Ordering::SeqCst)).to(user)).passed()
}
