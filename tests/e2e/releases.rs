//! What the earlier releases wrote still means the same. The fixtures stand in for their binaries.

use std::fs;

use greygate_tests::releases::lesson::shown;
use greygate_tests::releases::samples::keeps;
use greygate_tests::releases::stores::{self, Setup};
use greygate_tests::releases::{configs, outputs};
use serde_json::{Deserializer, Value};

use crate::prelude::*;

#[test]
fn every_setting_keeps_its_value() {
    for (release, files) in [(Release::One, 8), (Release::Two, 4)] {
        let names = configs::names(release);
        assert_eq!(names.len(), files, "{names:?}");
        for name in names {
            let new = configs::settings(&Site::on_real_time(""), release, &name);
            let old = release.read(&format!("config/{name}.json")).parse().unwrap();
            keeps(&old, &new, &format!("{release:?}, {name}"), |_| true).unwrap();
        }
    }
}

/// The fields whose values scripts compare. Times, counts and sentences need only keep their type.
fn is_stable(field: &str) -> bool {
    let words = ["action", "reason", "kind", "state", "status", "ok", "dry_run", "greygate_format"];
    let names =
        ["client", "client_name", "name", "sender", "recipient", "recipients", "scope", "value"];
    words.contains(&field) || names.contains(&field)
}

fn assert_json(name: &str, sample: &str, printed: &str) {
    let values = |text: &str| {
        Deserializer::from_str(text).into_iter().map(Result::<Value, _>::unwrap).collect()
    };
    let (old, new): (Vec<Value>, Vec<Value>) = (values(sample), values(printed));
    // Only an export has many values, and may gain lines.
    let result = match (&old[..], &new[..]) {
        ([old], [new]) => keeps(old, new, name, is_stable),
        ([_], _) => Err(format!("{name} is no longer one value: {printed}")),
        _ => keeps(&old.into(), &new.into(), name, is_stable),
    };
    result.unwrap_or_else(|difference| panic!("{difference}"));
}

fn assert_metrics(sample: &str, today: &str) {
    for old in sample.lines() {
        assert!(today.lines().any(|new| new == old), "{old} is missing from:\n{today}");
    }
}

fn assert_decisions(sample: &str, today: &str) {
    let mut decisions = today.lines();
    for old in sample.lines() {
        // New fields come last, where log tools pass over them.
        let new = message(decisions.next().unwrap_or_default());
        let old = message(old);
        assert!(new == old || new.starts_with(&format!("{old}, ")), "was: {old}\n is: {new}");
    }
}

/// What follows the time and the process id.
fn message(line: &str) -> &str {
    line.split_once("]: ").map_or(line, |(_, message)| message)
}

#[test]
fn json_log_lines_and_metrics_keep_their_fields() {
    for release in Release::ALL {
        let printed = outputs::collect(&Site::new(""), release);
        assert_eq!(printed.len(), fs::read_dir(release.fixture("output")).unwrap().count());
        for (file, today) in printed {
            let sample = release.read(&format!("output/{file}"));
            match file.split_once('.').unwrap() {
                ("metrics", _) => assert_metrics(&sample, &today),
                ("decisions", _) => assert_decisions(&sample, &today),
                (name, _) => assert_json(&format!("{release:?}, {name}"), &sample, &today),
            }
        }
    }
}

/// An export's lines after its heading, sorted.
fn records(export: &str) -> Vec<&str> {
    let mut lines: Vec<&str> = export.lines().skip(1).collect();
    lines.sort_unstable();
    lines
}

fn stores_open_whole(release: Release) {
    for setup in Setup::ALL {
        let ((site, redis), folder) = (setup.new_site(), setup.folder());
        stores::restore(&site, redis.as_ref(), &release.fixture(&folder));
        let export = release.read(&format!("{folder}/export.jsonl"));
        assert_eq!(records(&site.run("export")), records(&export), "{setup:?}");
        let old: Value = release.read(&format!("{folder}/shown.json")).parse().unwrap();
        assert_eq!(shown(&site), old, "{setup:?}");
        stores::is_remembered(&site, release);
    }
}

#[test]
fn the_stores_of_release_1_open_whole() {
    stores_open_whole(Release::One);
}

#[test]
fn the_stores_of_release_2_open_whole() {
    stores_open_whole(Release::Two);
}

fn exports_import_whole(release: Release) {
    for setup in Setup::ALL {
        let ((site, _redis), folder) = (setup.new_site(), release.fixture(&setup.folder()));
        stores::restore_clock(&site, &folder);
        if setup == Setup::Private {
            fs::create_dir(site.path("state")).unwrap();
            fs::copy(folder.join("state/secret"), site.path("state/secret")).unwrap();
        }
        let export = fs::read_to_string(folder.join("export.jsonl")).unwrap();
        site.run(&format!("import {}", site.write("export", &export)));
        assert_eq!(records(&site.run("export")), records(&export), "{setup:?}");
        stores::is_remembered(&site, release);
    }
}

#[test]
fn the_exports_of_release_1_import_whole() {
    exports_import_whole(Release::One);
}

#[test]
fn the_exports_of_release_2_import_whole() {
    exports_import_whole(Release::Two);
}

#[test]
fn release_2s_file_of_entries_outlives_its_database() {
    let (site, _) = Setup::Embedded.new_site();
    stores::restore(&site, None, &Release::Two.fixture(&Setup::Embedded.folder()));
    fs::remove_file(site.path("state/greygate.redb")).unwrap();
    let _daemon = site.start();
    site.passes(&stranger(0).at("198.51.100.7"));
    site.defers(&stranger(1).from("news@removed.example"));
}

#[test]
fn each_releases_copy_of_the_whitelist_stands_in_while_redis_is_down() {
    for release in Release::ALL {
        let (site, redis) = Setup::Redis.new_site();
        stores::restore(&site, None, &release.fixture(&Setup::Redis.folder()));
        drop(redis);
        let _daemon = site.start();
        site.passes(&mail().from("a@partner0.example"));
        assert_has!(site.logged("sender=a@partner0.example"), "reason=sender whitelist");
    }
}
