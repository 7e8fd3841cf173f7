//! `export`, `import`, and the databases of earlier releases.

use std::fs;
use std::io::Read;
use std::process::Stdio;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::prelude::*;

/// A running site that has records of many kinds.
pub fn used(site: &Site) {
    site.run("whitelist add client 198.51.100.0/24 --note partner");
    site.run("whitelist add recipient sales@ --for 30d");
    site.proves(&mail().host("mx.example.org", "2001:db8::1"));
    site.passes(&mail().login("bob").from("bob@example.com").to("carol@example.net"));
    site.defers(&mail().from(b"\xff \"@example.edu"));
}

#[test]
fn an_import_restores_an_export_whole_and_can_be_repeated() {
    let old = Site::new("");
    let _daemon = old.start();
    used(&old);
    let export = old.run("export");
    for running in [true, false] {
        let new = Site::new("");
        new.set_clock(old.now());
        let daemon = running.then(|| new.start());
        new.write("export.jsonl", &export);
        for _ in 0..2 {
            assert_has!(new.run("import export.jsonl"), "imported", "whitelist: 2");
            assert_eq!(new.export(), old.export());
        }
        let _daemon = daemon.unwrap_or_else(|| new.start());
        new.passes(&mail());
        new.passes(&stranger(0).at("198.51.100.7"));
    }
}

#[test]
fn an_export_may_come_through_a_pipe_or_an_editor() {
    let site = Site::new("");
    site.run("whitelist add sender example.org");
    let export = site.run("export");
    for saved in super::lists::as_saved(&export) {
        let new = Site::new("");
        new.write("saved", saved);
        succeed(&mut new.shell("cat saved | \"$0\" import -"));
        assert_eq!(new.run("export"), export);
    }
}

#[test]
fn a_bad_line_is_reported_by_number_and_changes_nothing() {
    let old = Site::new("");
    let _daemon = old.start();
    used(&old);
    let (export, new) = (old.run("export"), Site::new(""));
    let pending = export.lines().last().unwrap();
    let bad = [
        ("not json".to_string(), "expected a line"),
        (pending[..40].to_string(), "EOF"),
        (pending.replace("\"kind\":\"", "\"kind\":\"x"), "unknown variant"),
        (pending.replace("\"first\":\"2033", "\"first\":\"33"), "expected a time"),
        (r#"{"greygate_format":2}"#.to_string(), "newer"),
        ("x".repeat(2 << 20), "longer than"),
    ];
    for (line, why) in bad {
        new.write("export.jsonl", format!("{export}{line}\n"));
        assert_has!(
            new.refuses("import export.jsonl"),
            "nothing was imported",
            format!("line {}: ", export.lines().count() + 1),
            why
        );
        assert_eq!(new.export().len(), 1);
    }
}

#[test]
fn an_export_that_is_cut_anywhere_is_refused() {
    let (old, new) = (Site::new(""), Site::new(""));
    let _daemon = old.start();
    used(&old);
    let export = old.run("export");
    let lines: Vec<&str> = export.split_inclusive('\n').collect();
    for kept in 0..lines.len() {
        let cut = lines[..kept].concat();
        new.write("cut", &cut);
        assert_has!(new.refuses("import cut"), if kept == 0 { "empty" } else { "cut short" });
        if kept > 0 {
            new.write("joined", cut + &export);
            assert_has!(new.refuses("import joined"), "cut short");
        }
    }
    assert_eq!(new.export().len(), 1);
    new.write("some", "{\"greygate_format\":1}\n".to_owned() + &lines[1..3].concat());
    assert_has!(new.run("import some"), "imported 2 records");
    new.write("joined", export.repeat(2));
    new.run("import joined");
    assert_eq!(new.export(), old.export());
}

#[test]
fn an_import_under_another_secret_is_refused() {
    let private = |secret: &str| {
        let site = Site::new("store = { privacy = true, secret_file = 'secret' }");
        site.write("secret", secret.repeat(16));
        site
    };
    let old = private("one");
    let _daemon = old.start();
    used(&old);
    for (new, takes) in [(private("two"), false), (Site::new(""), false), (private("one"), true)] {
        new.set_clock(old.now());
        new.write("export", old.run("export"));
        if takes {
            new.run("import export");
            assert_eq!(new.export(), old.export());
        } else {
            assert_has!(new.refuses("import export"), "nothing was imported", "secret_file");
            assert_has!(new.refuses("import --dry-run export"), "secret_file");
        }
    }
}

#[test]
fn a_backup_is_replaced_only_by_a_whole_one() {
    let site = Site::new("");
    let daemon = site.start();
    let long = |number: u64| stranger(number).to(format!("{}@example.com", "b".repeat(700)));
    // More than the 8 MiB that an export holds in memory if it has a temporary file.
    (0..9000).for_each(|number| drop(site.defers(&long(number))));
    daemon.stop();
    let (whole, backup) = (site.run("export"), || fs::read_to_string(site.path("backup")).unwrap());
    assert_eq!(succeed(site.command("export").env("TMPDIR", "/nowhere")), whole);
    site.write("backup", "old");
    std::os::unix::fs::symlink("backup", site.path("link")).unwrap();
    let small = "trap '' XFSZ; ulimit -f 1000; \"$0\" export --output backup";
    assert_has!(fail(&mut site.shell(small)), "unchanged");
    assert_eq!(backup(), "old");
    assert_has!(site.refuses("export --output state"), "no plain file");
    assert_eq!(site.run("export --output link"), "");
    assert_eq!(backup(), whole);

    fs::write(site.path("state/greygate.redb"), "not a database").unwrap();
    site.refuses("export --output backup");
    assert_eq!(backup(), whole);
    assert!(site.command("export").output().unwrap().stdout.is_empty());
    fs::remove_dir_all(site.path("state")).unwrap();
    assert_has!(site.refuses("export --output backup"), "missing or empty");
    assert_eq!(backup(), whole);
}

#[test]
fn a_time_may_have_an_offset() {
    let row = |first: &str, last: &str| {
        format!(
            r#"{{"key":{{"kind":"whitelist","sender":"example.org"}},"record":{{"first":"{first}","last":"{last}","passed":true}}}}"#
        )
    };
    let site = Site::new("");
    site.write("export", row("2030-01-01T01:30:00+01:30", "2029-12-31T19:00:00.5-05:00"));
    site.run("import export");
    assert_has!(site.run("export"), "2030-01-01T00:00:00.000Z", "2030-01-01T00:00:00.500Z");
}

#[test]
fn an_export_under_load_is_one_moment() {
    let site = Site::new("auto_whitelist = { after = 0, sender_domains = false }");
    let _daemon = site.start();
    (0..1500).for_each(|number| drop(site.defers(&stranger(number))));
    site.wait(60);
    let done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        // Each pass moves a record to a part of the table that the export has already read.
        scope.spawn(|| {
            (0..1500).for_each(|number| drop(site.passes(&stranger(number))));
            done.store(true, Ordering::SeqCst);
        });
        while !done.load(Ordering::SeqCst) {
            let export = site.run("export");
            assert_eq!(export.matches(r#""kind":"tuple""#).count(), 1500);
        }
    });
}

#[test]
fn an_import_shows_its_progress_on_a_terminal_only() {
    let site = Site::on_real_time("");
    site.run("whitelist add sender example.org");
    site.write("export.jsonl", site.run("export"));
    assert!(site.command("import export.jsonl").output().unwrap().stderr.is_empty());
    let on_terminal = succeed(
        site.shell("script -qec \"$0 import export.jsonl\" /dev/null").env("TERM", "xterm"),
    );
    assert_has!(on_terminal, "storing", "1/1");
}

#[test]
fn the_database_and_export_of_format_1_open_whole() {
    let fixture = |name: &str| repository(&format!("tests/fixtures/format-1.{name}"));
    let mut expected: Vec<String> =
        fs::read_to_string(fixture("jsonl")).unwrap().lines().skip(1).map(String::from).collect();
    expected.sort();
    let (copied, imported) = (Site::new(""), Site::new(""));
    fs::create_dir(copied.path("state")).unwrap();
    fs::copy(fixture("redb"), copied.path("state/greygate.redb")).unwrap();
    succeed(imported.command("import").arg(fixture("jsonl")));
    for site in [copied, imported] {
        assert_eq!(site.export()[1..], expected);
        let _daemon = site.start();
        site.passes(&mail());
        site.passes(&stranger(0).at("198.51.100.7"));
        site.defers(&stranger(0));
    }
}

#[test]
fn a_listing_that_nobody_reads_fails_before_it_fills_the_disk() {
    let site = Site::new("store.flush_interval = '0s'");
    let _daemon = site.start();
    // Far more than the pipe and the socket hold.
    let long = |number: u64| stranger(number).to(format!("{}@example.com", "b".repeat(700)));
    (0..1500).for_each(|number| drop(site.defers(&long(number))));
    let mut export = site.command("list --json");
    let mut export = export.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    export.stdout.as_mut().unwrap().read_exact(&mut [0; 100]).unwrap();
    let mut rounds = (1500..30_000).step_by(100);
    while !site.log().contains("ended a listing or export") {
        let first = rounds.next().expect("the export was never ended");
        (first..first + 100).for_each(|number| drop(site.defers(&stranger(number))));
    }
    let output = export.wait_with_output().unwrap();
    assert!(!output.status.success());
    assert_has!(String::from_utf8(output.stderr).unwrap(), "paused for too long");
}
