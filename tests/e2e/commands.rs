//! The operator's commands, with the daemon running and with it stopped.

use std::os::unix::ffi::OsStrExt;

use crate::prelude::*;

const EXPLAIN: &str =
    "explain --client 192.0.2.10 --sender alice@example.org --recipient bob@example.com";

#[test]
fn whitelist_changes_take_effect_at_once() {
    let site = Site::new("");
    let _daemon = site.start();
    let mail = mail().host("mx.example.net", "192.0.2.10");
    for entry in [
        "client 192.0.2.10",
        "client 192.0.2.0/24",
        "client EXAMPLE.net",
        "sender alice@example.org",
        "recipient example.com",
    ] {
        site.run(&format!("whitelist add {entry}"));
        site.passes(&mail);
        site.run(&format!("whitelist remove {}", entry.to_lowercase()));
        site.defers(&mail);
    }
}

#[test]
fn an_entry_expires_and_is_listed_with_its_note_until_then() {
    let site = Site::new("");
    let _daemon = site.start();
    succeed(
        site.command("whitelist add client 192.0.2.10 --for 1h --note")
            .arg("ticket \x1b[2J\u{9b}7"),
    );
    assert_has!(
        site.run("whitelist list"),
        "manual",
        "2033-05-18T04:33:20Z",
        r"ticket \x1b[2J\xc2\x9b7",
        "postmaster@"
    );
    assert_has!(site.run("whitelist list --json"), r"ticket \u001b[2J\u009b7");
    site.wait(HOUR);
    site.passes(&mail());
    site.wait(1);
    site.defers(&mail());
    assert!(!site.run("whitelist list").contains("192.0.2.10"));
}

#[test]
fn a_change_is_on_disk_when_the_command_returns() {
    let site = Site::new("store.flush_interval = '1h'");
    let daemon = site.start();
    site.run("whitelist add sender example.org");
    drop(daemon);
    let _daemon = site.start();
    site.passes(&mail());
}

#[test]
fn every_command_works_while_the_daemon_is_stopped() {
    let site = Site::new("");
    site.run("whitelist add client 198.51.100.0/24");
    let daemon = site.start();
    site.passes(&mail().at("198.51.100.1"));
    site.defers(&mail());
    let commands = ["whitelist list", "list", "list --pending --json", EXPLAIN];
    let running = commands.map(|command| site.run(command));
    daemon.stop();
    assert_eq!(commands.map(|command| site.run(command)), running);
    assert_eq!(site.json("forget --recipient bob@example.com")["removed"], 1);
    site.run("whitelist remove client 198.51.100.0/24");
    site.wait(60);
    let _daemon = site.start();
    site.defers(&mail().at("198.51.100.1"));
}

#[test]
fn a_wrong_request_says_what_to_do() {
    let site = Site::new("");
    assert_has!(site.refuses("whitelist add client alice@example.org"), "sender or recipient list");
    assert_has!(site.refuses("whitelist add client 192.0.2.0/33"), "expected an address");
    assert_has!(site.refuses("whitelist add client 192.0.2.1 --for soon"), "a duration");
    assert_has!(site.refuses("whitelist remove client 192.0.2.1"), "not whitelisted");
    assert_has!(
        site.refuses("whitelist remove recipient postmaster@"),
        "greygate.toml",
        "remove it there"
    );
    assert_has!(site.refuses("forget"), "--all");
    assert_has!(site.refuses("explain --client mx.example --sender a@b --recipient c@d"), "--name");
}

#[test]
fn explain_says_what_would_happen_and_changes_nothing() {
    let site = Site::new("");
    let _daemon = site.start();
    let verdict = || {
        let explanation = site.json(EXPLAIN);
        format!("{} {} {}", explanation["action"], explanation["reason"], explanation["passes_at"])
    };
    assert_eq!(verdict(), r#""defer" "new" "2033-05-18T03:34:20.000Z""#);
    assert!(site.rows("list").is_empty());
    site.defers(&mail());
    site.wait(10);
    assert_eq!(verdict(), r#""defer" "early-retry" "2033-05-18T03:34:20.000Z""#);
    assert_has!(site.run(EXPLAIN), "pending, first seen at 2033-05-18T03:33:20Z", "in 50 seconds");
    site.wait(50);
    assert_eq!(verdict(), r#""pass" "triplet found" null"#);
    assert_eq!(site.rows("list --pending").len(), 1);
}

#[test]
fn explain_names_the_entry_or_the_mistake() {
    let site = Site::new("whitelist.client_files = ['clients']");
    site.write("clients", "# brands\nexample.org\n");
    assert_has!(
        site.run(&format!("{EXPLAIN} --name mx.example.org")),
        "pass: client whitelist",
        "clients:2"
    );
    let mistaken = site.run(&format!("{EXPLAIN} --name o1.service.example"));
    assert_has!(
        mistaken,
        "defer: new",
        "host name (o1.service.example)",
        "whitelist add sender example.org"
    );
}

#[test]
fn list_and_forget_select_by_client_sender_and_recipient() {
    let site = Site::new("");
    let _daemon = site.start();
    site.proves(&mail().host("mx.example.org", "192.0.2.10"));
    site.defers(&mail().at("198.51.100.1").from(b"\xff@example.net"));
    site.defers(&mail().at("2001:db8::1").from("").to("carol@example.com"));
    let cases = [
        ("", 3),
        ("--pending", 2),
        ("--client 192.0.2.10", 1),
        ("--client 192.0.2.1", 0),
        ("--client 2001:db8::/32", 1),
        ("--client example.org", 1),
        ("--sender ALICE@example.org", 1),
        ("--sender <>", 1),
        (r"--sender \xff@example.net", 1),
        ("--recipient example.com", 3),
        ("--recipient bob@ --sender example.net", 1),
    ];
    for (selection, count) in cases {
        assert_eq!(site.rows(&format!("list {selection}")).len(), count, "{selection}");
    }
    let raw = std::ffi::OsStr::from_bytes(b"\xff@example.net");
    assert_has!(succeed(site.command("forget --sender").arg(raw)), "forgot 1 record");

    site.run("forget --sender alice@example.org");
    site.defers(&mail().host("mx.example.org", "192.0.2.10"));
    site.run("forget --all");
    assert_eq!(site.run("list"), "no records\n");
}

#[test]
fn removing_a_client_revokes_what_it_earned() {
    let site = Site::new("auto_whitelist.after = 1");
    let _daemon = site.start();
    site.proves(&mail());
    let earned =
        |row: &serde_json::Value| row["origin"] == "earned" && row["value"] == "192.0.2.10";
    assert!(site.rows("whitelist list").iter().any(earned));
    site.run("whitelist remove client 192.0.2.10");
    site.defers(&mail().to("carol@example.com"));
    site.passes(&mail());
}

#[test]
fn the_demo_shows_a_deferral_and_a_pass() {
    let output = succeed(std::process::Command::new(repository("etc/demo")).arg(site::binary()));
    assert_has!(
        output,
        "deferred: 451 4.7.1 Greylisted",
        "passed: X-Greylist: delayed",
        "pass: triplet found"
    );
}

#[test]
fn lists_and_explain_know_the_sender_behind_a_tag() {
    let site = Site::new("whitelist.senders = ['alice@example.org']");
    let explanation = site.run("explain --client 192.0.2.1 --name o1.example.net --sender prvs=0123abcdef=alice@example.org --recipient b@c");
    assert_has!(
        explanation,
        "pass: sender whitelist",
        "folded to alice@example.org",
        "pool       example.net"
    );
}
