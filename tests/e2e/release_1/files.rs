//! Release 1's configuration files still load, and mean what they meant.

use serde_json::Value;

use super::samples::{anywhere, keeps, read};
use crate::prelude::*;

const FILES: [&str; 8] = [
    "sample",
    "every-setting",
    "classic",
    "pairs",
    "postgrey",
    "short-delay",
    "suspicious-only",
    "printed",
];

#[test]
fn every_setting_keeps_its_value() {
    for name in FILES {
        let site = Site::on_real_time("");
        site.write("greygate.toml", read(&format!("config/{name}.toml")));
        for list in ["clients.txt", "senders.txt", "recipients.txt"] {
            site.write(list, "example.org\n");
        }
        for secret in [
            "secret",
            "token",
            "redis-password",
            "redis-ca.pem",
            "redis-client.pem",
            "redis-client.key",
        ] {
            site.write(secret, "0123456789abcdefghijklmnopqrstuv\n");
        }
        let new = anywhere(&site, &site.json("check-config")["settings"].to_string());
        let new: Value = serde_json::from_str(&new).unwrap();
        let old = serde_json::from_str(&read(&format!("config/{name}.json"))).unwrap();
        keeps(&old, &new, name, |_| true).unwrap();
    }
}
