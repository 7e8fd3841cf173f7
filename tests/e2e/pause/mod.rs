//! `greylist.pause_address`, and what docs/pause.md says of it.

mod forgeries;
mod mtas;
mod requests;

use std::sync::atomic::{AtomicU64, Ordering};

use greygate_tests::redis::{Redis, settings};
use serde_json::Value;

use crate::prelude::*;

const ON: &str = "greylist.pause_address = 'pause@example.org'\n";
const PAUSE: &str = "pause@example.org";
const BOB: &str = "bob@example.org";
/// Its mail passes at the first attempt.
const LISTED: &str = "whitelist.clients = ['192.0.2.10', '127.0.0.2']\n";

fn forged() -> Mail {
    mail().from(BOB).to(PAUSE)
}

fn local() -> Mail {
    forged().at("127.0.0.1")
}

fn logged_in() -> Mail {
    forged().at("203.0.113.1").login("bob")
}

/// Whether a new stranger's mail to the user passes.
fn is_paused(site: &impl Greylister, user: &str) -> bool {
    static STRANGERS: AtomicU64 = AtomicU64::new(0);
    site.ask(&stranger(STRANGERS.fetch_add(1, Ordering::SeqCst)).to(user)).passed()
}

fn entries(site: &Site) -> Vec<Value> {
    site.rows("whitelist list").into_iter().filter(|row| row["origin"] == "manual").collect()
}

fn on_redis(redis: &Redis, more: &str) -> Site {
    Site::new(&format!("{ON}{LISTED}{}{more}", settings([redis])))
}
