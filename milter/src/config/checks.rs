//! Limits that a setting's type cannot state, and settings that contradict each other.

use std::time::Duration;

use anyhow::{Result, ensure};

use super::Settings;

pub(super) fn check(settings: &Settings) -> Result<()> {
    let Settings { listen, greylist, store, log, daemon, .. } = settings;
    ensure!((1..=32).contains(&greylist.ipv4_prefix), "greylist.ipv4_prefix: expected 1 to 32");
    ensure!((1..=128).contains(&greylist.ipv6_prefix), "greylist.ipv6_prefix: expected 1 to 128");
    ensure!(
        greylist.delay.0 < greylist.retry_window.0,
        "greylist.delay: expected less than greylist.retry_window ({}), or no retry could ever pass",
        greylist.retry_window
    );
    ensure!(!greylist.lifetime.0.is_zero(), "greylist.lifetime: expected more than \"0s\"");
    ensure!(listen.max_connections > 0, "listen.max_connections: expected at least 1");
    ensure!(store.max_records >= 100, "store.max_records: expected at least 100");
    ensure!(
        !log.tag.is_empty()
            && log.tag.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_./".contains(&byte)),
        "log.tag: expected a name of letters, digits and hyphens"
    );
    ensure!(
        daemon.group.is_none() || daemon.user.is_some(),
        "daemon.group: expected daemon.user to be set too"
    );
    Ok(())
}

pub(super) fn warnings(settings: &Settings) -> Vec<String> {
    let mut warnings = Vec::new();
    if settings.greylist.retry_window.0 < Duration::from_secs(4 * 3600) {
        warnings.push("greylist.retry_window is under 4h: mail from servers that retry slowly will never pass".into());
    }
    warnings
}
