//! Has each release's binary write its fixtures again, into target/fixtures.
//!
//! This shows that the steps in tests/src/releases are still ones that the release can take. It is
//! also how a new release gets its fixtures.

use std::fs;

use greygate_tests::releases::stores::{self, Setup};
use greygate_tests::releases::{configs, outputs};

use crate::prelude::*;

fn record(release: Release) {
    let folder = target("fixtures").join(release.name());
    let _ = fs::remove_dir_all(&folder);
    let write = |name: String, text: String| {
        fs::create_dir_all(folder.join(&name).parent().unwrap()).unwrap();
        fs::write(folder.join(name), text).unwrap();
    };
    for name in configs::names(release) {
        let settings = configs::settings(&Site::on(release, ""), release, &name);
        write(format!("config/{name}.json"), format!("{settings:#}\n"));
    }
    for (file, text) in outputs::collect(&Site::on(release, ""), release) {
        write(format!("output/{file}"), text);
    }
    for setup in Setup::ALL {
        let (mut site, redis) = setup.new_site();
        site.go_back_to(release);
        stores::fill(&site, release);
        stores::save(&site, redis.as_ref(), &folder.join(setup.folder()));
        // What today's daemon is asked to remember, the release itself must.
        stores::is_remembered(&site, release);
    }
}

#[test]
fn release_1_writes_its_fixtures() {
    record(Release::One);
}

#[test]
fn release_2_writes_its_fixtures() {
    record(Release::Two);
}
