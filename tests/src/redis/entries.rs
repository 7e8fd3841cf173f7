//! Whitelist entries by a short name: `add(site, "one")` whitelists the sender one.example.

use super::{Redis, settings};
use crate::Site;

pub fn is_listed(site: &Site, name: &str) -> bool {
    let mail = format!("--client 192.0.2.1 --sender a@{name}.example --recipient bob@example.com");
    site.json(&format!("explain {mail}"))["reason"] == "sender whitelist"
}

pub fn add(site: &Site, name: &str) {
    site.run(&format!("whitelist add sender {name}.example --for 90d --note for-{name}"));
}

/// The entries in Redis itself.
pub fn stored(redis: &Redis) -> Vec<String> {
    let rows = Site::new(&settings([redis])).rows("whitelist list");
    let manual = rows.iter().filter(|row| row["origin"] == "manual");
    let mut notes: Vec<_> =
        manual.map(|row| row["note"].as_str().unwrap().replace("for-", "")).collect();
    notes.sort();
    notes
}
