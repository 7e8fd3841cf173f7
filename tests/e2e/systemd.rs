//! Readiness, reload, the watchdog and socket activation.

use std::os::unix::net::UnixDatagram;

use greygate_tests::net::{Target, free_port};
use greygate_tests::policy::OverPolicy;
use nix::sys::signal::Signal;

use crate::prelude::*;

#[test]
fn the_service_manager_hears_of_each_stage() {
    let site = Site::on_real_time("");
    let manager = UnixDatagram::bind(site.path("notify")).unwrap();
    let daemon =
        site.start_with(&mut site.shell(
            "NOTIFY_SOCKET=$PWD/notify WATCHDOG_USEC=300000 WATCHDOG_PID=$$ exec \"$0\" serve",
        ));
    let hears = |state: &str| drop(super::logging::receive(&manager, state));
    ["READY=1", "WATCHDOG=1", "WATCHDOG=1"].into_iter().for_each(hears);
    daemon.signal(Signal::SIGHUP);
    ["RELOADING=1", "READY=1"].into_iter().for_each(hears);
    daemon.signal(Signal::SIGTERM);
    hears("STOPPING=1");
}

#[test]
fn sockets_from_systemd_take_the_place_of_the_configured_ones() {
    let (site, port) = (Site::on_real_time(""), free_port());
    let mut activate = site.program("systemd-socket-activate");
    activate
        .arg(format!("--listen=127.0.0.1:{port}"))
        .arg("--listen")
        .arg(site.path("policy.sock"));
    activate
        .args(["--fdname=other:policy", "--setenv=GREYGATE_CONFIG"])
        .arg(site::binary())
        .arg("serve");
    let daemon = Daemon::spawn(activate.stderr(std::process::Stdio::null()));
    eventually("systemd listens", || site.path("policy.sock").exists());
    assert!(!milter::ask(&Target::port(port), &mail()).unwrap().passed());
    OverPolicy::new(&site, "policy.sock").defers(&mail());
    daemon.stop();
    assert!(site.path("policy.sock").exists() && !site.path("milter.sock").exists());
}

#[test]
fn the_unit_reloads_with_nothing_but_a_shell() {
    let site = Site::on_real_time("");
    let daemon = site.start();
    let unit = std::fs::read_to_string(repository("etc/systemd/greygate.service")).unwrap();
    for line in unit.lines().filter_map(|line| line.strip_prefix("ExecReload=")) {
        assert!(line.starts_with("@BINDIR@/") || line.starts_with("/bin/sh "), "{line}");
        let line = line.replace("@BINDIR@/greygate", "\"$0\"");
        succeed(
            &mut site.shell(&format!("export PATH=/nowhere MAINPID={}; {line}", daemon.0.id())),
        );
    }
    site.logged("reloaded");
}
