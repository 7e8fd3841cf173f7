//! Mail that one release's daemon hears, and another's must remember.
//!
//! Every retry is prompt and from a named host, which earns the same in every release.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use crate::mail::{Greylister, mail, stranger};
use crate::{Daemon, Mail, Site, assert_has, eventually};

/// One retry earns a client's trust, so that no pool is trusted on the way there.
pub const TRUST: &str = "auto_whitelist.after = 1\n";

/// One of everything that a daemon remembers. Lessons have nothing in common with each other.
pub struct Lesson(pub u64);

impl Lesson {
    /// A stranger's mail from a host of the pool, each host in a network of its own.
    fn via(&self, pool: &str, host: u64) -> Mail {
        let mail = stranger(self.0 * 1000 + host);
        mail.host(&format!("o{host}.{pool}{}.example", self.0), &mail.ip)
    }

    /// First attempts, each with its retry.
    fn waiting(&self) -> [(Mail, Mail); 3] {
        let (plain, bounce) = (self.via("plain", 0), self.via("bounce", 1).from(""));
        let tagged = |host, tag| {
            self.via("tagged", host)
                .from(format!("prvs={tag}=news@shop{}.example", self.0))
                .to("bob@example.com")
        };
        [
            (plain.clone(), plain),
            (bounce.clone(), bounce),
            (tagged(2, "0123abcdef"), tagged(3, "9876fedcba")),
        ]
    }

    fn friend(&self) -> String {
        format!("carol@friend{}.example", self.0)
    }

    /// `clocks` are those of all the sites that share the store.
    pub fn teach(&self, site: &Site, clocks: &[&Site]) {
        let wait = || clocks.iter().for_each(|site| site.wait(400));
        let mut proofs = vec![
            self.via("domain", 10).from(format!("alice@firm{}.example", self.0)),
            self.via("client", 11),
        ];
        proofs.extend((20..25).map(|host| self.via("pool", host)));
        proofs.iter().for_each(|mail| drop(site.defers(mail)));
        wait();
        proofs.iter().for_each(|mail| drop(site.passes(mail)));
        site.passes(&mail().login("bob").from("bob@example.com").to(self.friend()));
        site.run(&format!("whitelist add sender partner{}.example", self.0));
        self.waiting().iter().for_each(|(first, _)| drop(site.defers(first)));
        wait();
    }

    /// The one cost of a mixed site. Under the pair key, today's daemon files a tagged sender by
    /// its spelling and its pool, so that a forger cannot match it. Release 1 does not look there.
    pub fn tagged_sender_waits_once_more(&self, release_1: &Site, clocks: &[&Site]) {
        let [.., (_, retry)] = self.waiting();
        release_1.defers(&retry);
        clocks.iter().for_each(|site| site.wait(400));
    }

    pub fn retries_pass(&self, site: &Site) {
        for (_, retry) in self.waiting() {
            assert_has!(site.passes(&retry).headers.concat(), "delayed");
        }
    }

    /// Each `round` has new mail, so that none passes for what an earlier round left.
    pub fn is_honoured(&self, site: &Site, round: u64) {
        let via = |pool, number| self.via(pool, 100 + 10 * round + number);
        let (client, partner) = (self.via("client", 11), format!("a@partner{}.example", self.0));
        eventually("the whitelist entry arrives", || {
            let mail = format!("--client 192.0.2.1 --sender {partner} --recipient bob@example.com");
            site.json(&format!("explain {mail}"))["action"] == "pass"
        });
        for (mail, reason) in [
            (via("domain", 0).from(format!("dave@firm{}.example", self.0)), "domain AWL"),
            (via("client", 1).host(&client.name, &client.ip), "client AWL"),
            (via("pool", 2), "pool AWL"),
            (via("friend", 3).from(self.friend()).to("bob@example.com"), "reply"),
            (via("partner", 4).from(&partner), "sender whitelist"),
        ] {
            site.passes(&mail);
            let [sender, recipient] =
                [&mail.sender, &mail.recipient].map(|address| address.escape_ascii());
            let line =
                format!("client_address={}, sender={sender}, recipient={recipient}", mail.ip);
            assert_has!(site.logged(&line), format!("reason={reason}"));
        }
        site.defers(&via("unknown", 5));
    }
}

/// Only these fields of each row, since a later release may say more.
fn fields(rows: Vec<Value>, names: &[&str]) -> BTreeSet<Vec<String>> {
    rows.iter().map(|row| names.iter().map(|name| row[name].to_string()).collect()).collect()
}

pub fn exported_keys(site: &Site) -> BTreeSet<String> {
    let line = |line: &String| serde_json::from_str::<Value>(line).unwrap();
    site.export().iter().map(line).filter_map(|line| Some(line.get("key")?.to_string())).collect()
}

/// What the commands show of a store.
pub fn shown(site: &Site) -> Value {
    // Releases may differ on listing pools that are not trusted yet. The export has those.
    let mut entries = site.rows("whitelist list");
    entries
        .retain(|row| row["kind"] != "pool" || row["value"].as_str().unwrap().starts_with("pool"));
    entries.retain(|row| row["kind"] != "candidate");
    // A bounce's record outlasts its pass, and only today's daemon knows to hide it then.
    let mut tuples = site.rows("list");
    tuples.retain(|row| row["sender"] != "" || row["state"] != "passed");
    let totals = &site.json("stats")["totals"];
    assert!(totals["deferred"].as_u64() > Some(0), "{totals}");
    let totals = ["deferred", "passed", "came_back"].map(|name| totals[name].clone());
    json!([
        exported_keys(site),
        fields(tuples, &["state", "kind", "scope", "sender", "recipient", "expires"]),
        fields(entries, &["kind", "value", "expires"]),
        totals,
    ])
}

/// Stopping also writes out the statistics.
pub fn stop_without_errors(site: &Site, daemon: Daemon) {
    daemon.stop();
    let log = site.log();
    assert!(!["error", "warning", "store failed"].iter().any(|word| log.contains(word)), "{log}");
}
