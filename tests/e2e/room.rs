//! The room that the embedded store takes on its disk.

use std::os::unix::fs::MetadataExt;

use crate::damage::{DATABASE, export_of, tuples};
use crate::faults::{is_greylisted, send_until};
use crate::prelude::*;
use crate::reading::READERS;

fn kib(site: &Site) -> u64 {
    site.path(DATABASE).metadata().unwrap().blocks() / 2
}

#[test]
fn a_disk_that_the_store_filled_is_read_and_then_freed_by_expiry() {
    let site = Site::new("log.level = 'debug'");
    let script = "mkdir state; mount -t tmpfs -o size=8m small state; exec \"$0\" serve";
    let daemon = site.start_with(
        site.program("unshare").args(["--mount", "sh", "-ec", script]).arg(site::binary()),
    );
    let beside = |arguments: &str| {
        let mut command = site.program("nsenter");
        command.arg(format!("-t{}", daemon.0.id())).args(["--mount", "--wd"]).arg(site::binary());
        command.args(arguments.split(' '));
        command
    };
    succeed(&mut beside("whitelist add sender kept.example"));
    let is_full = |round: u64| {
        let rows = tuples(round * 500..(round + 1) * 500, round.is_multiple_of(2), 150);
        !beside(&format!("import {}", export_of(&site, &rows))).output().unwrap().status.success()
    };
    assert!((0..100).any(is_full));
    assert_has!(site.logged("store failed"), "No space left");
    READERS.iter().for_each(|command| drop(succeed(&mut beside(command))));
    assert!(succeed(&mut beside("list")).lines().count() > 5000);
    let added = beside("whitelist add sender late.example").output().unwrap().status.success();

    site.wait(40 * DAY);
    site.logged("swept ");
    send_until(&site, 0, is_greylisted);
    let entries = succeed(&mut beside("whitelist list"));
    assert_has!(entries, "kept.example");
    assert_eq!(entries.contains("late.example"), added);
}

#[test]
fn forgetting_gives_room_back() {
    for running in [false, true] {
        let site = Site::new("");
        site.run(&format!("import {}", export_of(&site, &tuples(0..20_000, true, 400))));
        site.run("whitelist add sender kept.example");
        assert!(kib(&site) > 8000);
        let _daemon = running.then(|| site.start());
        site.run("forget --all");
        eventually("the file shrinks", || kib(&site) < 2100);
        assert_has!(site.run("whitelist list"), "kept.example");
    }
}

#[test]
fn long_addresses_count_as_several_records() {
    let site = Site::new("store.max_records = 2000");
    let _daemon = site.start();
    let long = |number: u64| {
        let local = "x".repeat(700);
        stranger(number)
            .from(format!("{local}@example.org"))
            .to(format!("{local}@{number}.example"))
    };
    (0..1000).for_each(|number| drop(site.ask(&long(number))));
    eventually("the sweep", || (100..=2000 * 256 / 700).contains(&site.rows("list").len()));
}
