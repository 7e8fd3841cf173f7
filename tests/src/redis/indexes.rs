//! Whether a command finds a client's trust, and whether it has to scan the store for it.

use super::Redis;
use crate::{Mail, Site, eventually};

/// One retry earns a client's trust.
pub const TRUST: &str = "auto_whitelist.after = 1\n";

pub fn scans(servers: &[Redis]) -> Vec<Option<String>> {
    let scans =
        |server: &Redis| server.ask::<redis::InfoDict>("INFO commandstats").get("cmdstat_scan");
    servers.iter().map(scans).collect()
}

pub fn trusts(site: &Site, mail: &Mail) -> bool {
    site.rows("whitelist list").iter().any(|row| row["value"] == mail.ip.as_str())
}

pub fn trusts_without_a_scan(site: &Site, servers: &[Redis], mail: &Mail) {
    eventually("the indexes are used", || {
        let before = scans(servers);
        assert!(trusts(site, mail));
        scans(servers) == before
    });
}
