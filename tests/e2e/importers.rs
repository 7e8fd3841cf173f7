//! What other greylisters knew is carried over.

use std::fs;

use greygate_tests::postgrey::Postgrey;

use crate::prelude::*;

const KEYS: [&str; 4] = ["pair", "subnet", "host", "pool"];

fn files_of(directory: &std::path::Path) -> Vec<(std::path::PathBuf, Vec<u8>)> {
    let mut files: Vec<_> =
        fs::read_dir(directory).unwrap().map(|file| file.unwrap().path()).collect();
    files.sort();
    files.into_iter().map(|path| (path.clone(), fs::read(path).unwrap())).collect()
}

#[test]
fn mail_that_passed_postgrey_still_passes_under_every_key() {
    let known = [
        mail(),
        mail().at("2001:db8:1:2::25").from("Carol@Example.NET"),
        mail().from("prvs=0123abcdef=dave@example.org"),
        mail().from("list-return-5009-bob=example.com@lists.example"),
        mail().from("SRS0=+2vW=LV=example.org=erin@fwd.example"),
        mail().from("anna.1984+x@example.org"),
        mail().from(b"a/7 \xff@example.org").to("b/c@example.com"),
        mail().from(""),
    ];
    for flags in [&[][..], &["--lookup-by-host"]] {
        let old = Site::new("");
        let postgrey = Postgrey::start(&old, flags);
        known.iter().for_each(|mail| postgrey.proves(mail));
        for number in 0..5 {
            postgrey.wait(HOUR);
            postgrey.proves(&stranger(number).at("203.0.113.5"));
        }
        postgrey.defers(&stranger(10));
        let now = postgrey.now.get();
        // Killed, so that its last records are only in its logs.
        drop(postgrey);
        let before = files_of(&old.path("postgrey"));

        for (key, privacy) in KEYS.into_iter().zip([false, true, false, false]) {
            let site = Site::new(&format!(
                "greylist.key = '{key}'\nstore.privacy = {privacy}\nauto_whitelist.sender_domains = false"
            ));
            site.set_clock(now + 10);
            let _daemon = site.start();
            let import = format!("import --from postgrey {}", old.path("postgrey").display());
            assert_has!(
                site.run(&format!("{import} --dry-run")),
                "would import",
                "passed: 13",
                "pending: 1"
            );
            assert!(site.rows("list").is_empty());
            site.run(&import);
            let once = site.export();
            site.run(&import);
            assert_eq!(site.export(), once);

            known.iter().for_each(|mail| assert!(site.passes(mail).headers.is_empty()));
            site.passes(&mail().from("list-return-5010-bob=example.com@lists.example"));
            site.passes(&stranger(20).at("203.0.113.5"));
            site.defers(&stranger(21));
            assert_has!(site.defers(&stranger(10)), "50 seconds");
            site.wait(50);
            site.passes(&stranger(10));
        }
        assert!(files_of(&old.path("postgrey")) == before);
    }
}

#[test]
fn what_cannot_be_read_from_postgrey_is_explained() {
    let site = Site::new("");
    let postgrey = Postgrey::start(&site, &["--privacy"]);
    postgrey.proves(&mail());
    drop(postgrey);
    assert_has!(
        site.run("import --from postgrey postgrey"),
        "--privacy",
        "imported 0 records; skipped 2"
    );
    assert_has!(
        fail(site.command("import --from postgrey postgrey").env("PATH", "/nowhere")),
        "db_dump is not installed"
    );
    assert_has!(site.refuses("import --from postgrey ."), "no postgrey.db");
    site.write("postgrey.db", "garbage".repeat(1000));
    assert_has!(site.refuses("import --from postgrey ."), "db_dump cannot read postgrey.db");
}

#[test]
fn mail_that_passed_milter_greylist_still_passes_under_every_key() {
    for key in KEYS {
        let site = Site::new(&format!("greylist.key = '{key}'\n{NO_TRUST}"));
        site.set_clock(1_797_746_040);
        let mut dump = fs::read(repository("tests/fixtures/milter-greylist.db")).unwrap();
        dump.extend(b"192.0.2.99\t<half a row\n");
        site.write("dump", dump);
        assert_has!(
            site.run("import --from milter-greylist dump"),
            "line 20: ",
            "passed: 4",
            "pending: 2",
            "skipped 1"
        );
        let once = site.export();
        site.run("import --from milter-greylist dump");
        assert_eq!(site.export(), once);

        let _daemon = site.start();
        site.passes(&mail());
        site.passes(&mail().at("2001:db8:1:2::25").from("carol@example.net"));
        site.passes(
            &mail().at("198.51.100.9").from("SRS0=abcd=LV=example.org=dave@fwd.example.net"),
        );
        site.passes(&mail().at("203.0.113.5").from("room#4@example.org"));
        site.passes(&mail().at("203.0.113.77").from("erin@example.org").to("sales@example.com"));
        site.defers(&mail().from("mallory@example.org"));
        // Used once, it outlives the imported record.
        site.wait(35 * DAY + HOUR);
        site.passes(&mail());
    }
}

const GREYLIST_CONF: &str = r#"# Ours
socket "/run/milter-greylist/milter-greylist.sock"
list "my network" addr { 10.0.0.0/8 \
    2001:db8::/32 }   # comment
list "users" rcpt { \
    sales@example.com \
    /^<order-.*@example\.com>$/ \
}
racl whitelist list "my network"
racl whitelist list "users" report "ours #1"
acl "partner" whitelist domain .partner.example
racl whitelist from /newsletter/
addr 203.0.113.7
racl whitelist addr 198.51.100.0/24 rcpt bob@example.com
racl blacklist from spam@example.org
racl whitelist list "absent"
racl greylist default delay 30m
racl whitelist from late@example.org
"#;

#[test]
fn the_whitelist_rules_of_a_greylist_conf_become_entries_and_the_rest_is_named() {
    let site = Site::new("");
    site.write("greylist.conf", GREYLIST_CONF);
    let report = site.run("import --from milter-greylist greylist.conf");
    assert_has!(
        report,
        "line 2: socket",
        "line 14: ",
        "line 15: ",
        "never rejects",
        "line 16: ",
        "line 17: ",
        "line 18: ",
        "never applied"
    );
    assert_has!(report, "whitelist: 7", "skipped 6");
    let _daemon = site.start();
    let passing = [
        mail().at("10.1.2.3"),
        mail().at("2001:db8::1"),
        mail().to("sales@example.com"),
        mail().to("order-7@example.com"),
        mail().host("mx.partner.example", "192.0.2.1"),
        mail().from("weekly-newsletter@example.org"),
        mail().at("203.0.113.7"),
    ];
    passing.iter().for_each(|mail| drop(site.passes(mail)));
    site.defers(&mail().at("198.51.100.1"));
    site.defers(&mail().from("late@example.org"));
    assert_has!(site.run("whitelist list"), "from greylist.conf, line 9");
}

#[test]
fn a_greylist_conf_may_shout_and_its_unused_lists_are_named() {
    let site = Site::new("");
    let conf = "LIST \"spare\" addr { 10.0.0.1 }\nextendedregex\nRACL Whitelist FROM /^<(a|b)@/ autowhite 1d\n";
    site.write("greylist.conf", conf);
    assert_has!(
        site.run("import --from milter-greylist greylist.conf"),
        "line 1: list \"spare\"",
        "whitelist: 1"
    );
    let _daemon = site.start();
    site.passes(&mail().from("b@example.org"));
}

#[test]
fn a_dump_is_known_by_its_rows_however_it_was_saved_and_other_text_is_refused() {
    let site = Site::new("");
    site.set_clock(1_797_746_040);
    let dump = fs::read_to_string(repository("tests/fixtures/milter-greylist.db")).unwrap();
    for saved in [dump.replace('\n', "\r"), format!("Our old greylist\n{dump}")] {
        site.write("dump", saved);
        assert_has!(site.run("import --from milter-greylist dump"), "passed: 4", "pending: 2");
    }
    site.write("notes", "Buy milk\n192.0.2.1 is the printer\n");
    assert_has!(site.refuses("import --from milter-greylist notes"), "no tuple and no rule");
}
