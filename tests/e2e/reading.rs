//! Commands that only read the embedded store.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs;
use std::io::Read;
use std::process::Stdio;

use crate::damage::{DATABASE, flip, sender, site_with_tuples};
use crate::prelude::*;

pub const READERS: [&str; 6] = [
    "export",
    "list",
    "whitelist list",
    "stats",
    "stats --never-retried",
    "explain --client 192.0.2.1 --sender a@example.org --recipient b@example.com",
];

fn files(site: &Site) -> BTreeMap<OsString, Vec<u8>> {
    let files = fs::read_dir(site.path("state")).unwrap().map(Result::unwrap);
    files.map(|file| (file.file_name(), fs::read(file.path()).unwrap_or_default())).collect()
}

#[test]
fn they_create_nothing() {
    let site = Site::new("");
    READERS.iter().for_each(|command| drop(site.run(command)));
    assert!(!site.path("state").exists());
    site.configure("store.privacy = true");
    fs::create_dir(site.path("state")).unwrap();
    site.run("export");
    assert!(files(&site).is_empty());
}

#[test]
fn they_change_nothing_and_fail_on_damage() {
    let site = site_with_tuples(500);
    drop(site.start());
    let before = files(&site);
    READERS.iter().for_each(|command| drop(site.run(command)));
    assert!(files(&site) == before);

    site.start().stop();
    flip(&site, DATABASE, &sender(250));
    let before = files(&site);
    for command in READERS {
        assert_has!(site.refuses(command), "greygate.redb", "damaged");
    }
    assert!(files(&site) == before);
}

#[test]
fn they_work_on_a_read_only_disk_with_or_without_a_daemon() {
    let site = site_with_tuples(10);
    site.run("whitelist add sender example.edu");
    let read_only = |arguments: &str| {
        let script = format!("mount --bind -o ro state state; exec \"$0\" {arguments}");
        let mut command = site.program("unshare");
        command.args(["--mount", "sh", "-ec", &script]).arg(site::binary());
        command
    };
    let read = || {
        READERS.iter().for_each(|command| drop(succeed(&mut read_only(command))));
        assert_has!(succeed(&mut read_only("export")), "example.edu", sender(9));
    };
    read();
    let _daemon = site.start_with(&mut read_only("serve"));
    read();
    site.passes(&mail().from("a@example.edu"));
    site.logged("reason=sender whitelist");
}

#[test]
fn a_paused_one_lets_the_daemon_start_and_is_whole_or_fails() {
    let site = site_with_tuples(5000);
    let mut list = site.command("list");
    let mut list = list.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let mut listed = vec![0; 100];
    list.stdout.as_mut().unwrap().read_exact(&mut listed).unwrap();
    let _daemon = site.start();
    site.run("forget --all");
    (0..200).for_each(|number| drop(site.defers(&stranger(number))));
    let output = list.wait_with_output().unwrap();
    listed.extend(output.stdout);
    let senders = String::from_utf8(listed).unwrap().matches("@example.org").count();
    assert!(senders == 5000 || !output.status.success(), "{senders}");
}
