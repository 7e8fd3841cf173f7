//! A release's configuration files, and what a binary makes of them.

use std::fs;

use serde_json::Value;

use super::samples::anywhere;
use crate::cases::mmdb;
use crate::{Release, Site};

/// The names of the release's files in `config`, without `.toml`.
pub fn names(release: Release) -> Vec<String> {
    let files = fs::read_dir(release.fixture("config")).unwrap();
    let files = files.map(|file| file.unwrap().file_name().into_string().unwrap());
    files.filter_map(|file| Some(file.strip_suffix(".toml")?.into())).collect()
}

/// Every setting that is in force with that file.
pub fn settings(site: &Site, release: Release, name: &str) -> Value {
    site.write("greygate.toml", release.read(&format!("config/{name}.toml")));
    for list in ["clients.txt", "senders.txt", "recipients.txt"] {
        site.write(list, "example.org\n");
    }
    for secret in [
        "secret",
        "token",
        "page-password",
        "redis-password",
        "redis-ca.pem",
        "redis-client.pem",
        "redis-client.key",
    ] {
        site.write(secret, "0123456789abcdefghijklmnopqrstuv\n");
    }
    site.write("geo.mmdb", mmdb());
    anywhere(site, &site.json("check-config")["settings"].to_string()).parse().unwrap()
}
