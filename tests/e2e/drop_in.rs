//! Greygate in postgrey's place, held against the real one.

use std::cell::Cell;
use std::fs;

use greygate_tests::net::{Target, free_port};
use greygate_tests::policy::{OverPolicy, Policy, request};
use greygate_tests::postgrey::{Postgrey, flags};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::limits::hung_up_on;
use crate::prelude::*;

fn drop_in(site: &Site, directory: &str, more: &[&str]) -> Daemon {
    site.start_with(
        site.command("postgrey")
            .env_remove("GREYGATE_CONFIG")
            .args(flags(site, directory))
            .args(more),
    )
}

/// Shows both programs every attempt. Senders react to postgrey's answer.
struct Both<'a> {
    postgrey: Postgrey,
    greygate: OverPolicy<'a>,
    /// What postgrey passed, and how much of that Greygate deferred.
    passed: Cell<(u32, u32)>,
}

impl Greylister for Both<'_> {
    fn ask(&self, mail: &Mail) -> Answer {
        let (theirs, ours) = (self.postgrey.ask(mail), self.greygate.ask(mail));
        assert!(theirs.passed() || !ours.passed(), "postgrey deferred {mail:?}");
        let (passed, deferred) = self.passed.get();
        self.passed.set((
            passed + u32::from(theirs.passed()),
            deferred + u32::from(theirs.passed() && !ours.passed()),
        ));
        theirs
    }

    fn wait(&self, seconds: u64) {
        self.postgrey.wait(seconds);
        self.greygate.wait(seconds);
    }
}

#[test]
fn on_one_trace_it_defers_what_postgrey_defers_and_hardly_more() {
    let site = Site::new("");
    let _daemon = drop_in(&site, "greygate", &[]);
    let both = Both {
        postgrey: Postgrey::start(&site, &[]),
        greygate: OverPolicy::new(&site, "greygate.sock"),
        passed: Cell::default(),
    };
    // Postfix does not ask about its own users.
    let mut messages = model::month(3);
    messages
        .retain(|message| message.kind != model::Kind::Outbound && message.attempts[0].0 < 5 * DAY);
    model::play(&messages, &both);
    let (passed, deferred) = both.passed.get();
    assert!(passed > 2000 && deferred * 200 <= passed, "{deferred} of {passed}");
}

#[test]
fn debians_lists_load_without_a_warning_and_match_as_in_postgrey() {
    let site = Site::new("");
    let _daemon = drop_in(&site, "greygate", &[]);
    assert_eq!(site.log().lines().count(), 1, "{}", site.log());
    let (postgrey, greygate) =
        (Postgrey::start(&site, &[]), OverPolicy::new(&site, "greygate.sock"));
    let list =
        fs::read_to_string(unpacked("postgrey/usr/share/postgrey/whitelist_clients")).unwrap();
    let entries = list.lines().filter_map(|line| line.split('#').next()?.split_whitespace().next());
    let mut passed = 0;
    for (number, entry) in (0..).zip(entries) {
        let plain = entry.replace(r"\d+", "7").replace(['/', '^', '$', '\\'], "");
        let ip = entry.split('/').next().unwrap();
        let mail = match ip.parse::<std::net::IpAddr>() {
            Ok(_) => stranger(number).at(ip),
            Err(_) => stranger(number).host(&plain, "192.0.2.1"),
        };
        if !plain.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.') || mail.name.is_empty()
        {
            assert_eq!(greygate.ask(&mail).passed(), postgrey.ask(&mail).passed(), "{entry}");
            passed += u32::from(greygate.ask(&mail).passed());
        }
    }
    assert!(passed > 100);
}

#[test]
fn replies_and_headers_are_postgreys_to_the_letter() {
    let sets: [&[&str]; 3] = [
        &[],
        &[
            "--greylist-text=Wait %s seconds, {see} https://%r/100%",
            "--delay=77",
            "--greylist-action=451",
        ],
        &["--greylist-text", "4.7.1 Later", "-delay", "60"],
    ];
    for set in sets {
        let site = Site::new("");
        let set =
            [set, &["--x-greylist-header=X-Wait: %t at %h", "--hostname=mx.example.com"]].concat();
        let _daemon = drop_in(&site, "greygate", &set);
        let (postgrey, greygate) =
            (Postgrey::start(&site, &set), OverPolicy::new(&site, "greygate.sock"));
        for wait in [10, 400, 0, 0] {
            assert_eq!(greygate.ask(&mail()), postgrey.ask(&mail()));
            postgrey.wait(wait);
            greygate.wait(wait);
        }
    }
}

#[test]
fn the_printed_configuration_is_the_flags_and_runs_as_it_is() {
    let site = Site::new("");
    let more = "--lookup-by-host --max-age 10 --retry-window=6h --auto-whitelist-clients --ipv4cidr=16 --ipv6cidr=48 --privacy \
                --exim --socketmode=0600 --listen-queue-size=50 --syslog-facility=local3 -q --del=120 --print-config";
    let printed = succeed(
        site.command("postgrey").args(flags(&site, "greygate")).args(more.split_whitespace()),
    );
    let expected = [
        r#"key = "host""#,
        r#"lifetime = "10d""#,
        r#"retry_window = "6h""#,
        "after = 5",
        "ipv4_prefix = 16",
        "ipv6_prefix = 48",
        "privacy = true",
        r#"socket_mode = "0600""#,
        "backlog = 50",
        r#"facility = "local3""#,
        r#"level = "warn""#,
        r#"delay = "2m""#,
    ];
    expected.iter().for_each(|line| assert_has!(printed, line));

    site.write("greygate.toml", printed.replace("\"warn\"", "\"info\""));
    let _daemon = site.start();
    let exim = b"request=smtpd_access_policy\nclient_address=192.0.2.1\nclient_name=\nsender=a@b\nrecipient=c@d.example\n\n";
    let answer =
        String::from_utf8(hung_up_on(&Target::Unix(site.path("greygate.sock")), exim)).unwrap();
    assert!(
        answer.starts_with("action=DEFER_IF_PERMIT Greylisted")
            && answer.ends_with("d.example.html\n\n"),
        "{answer}"
    );
}

#[test]
fn flags_that_would_bounce_mail_or_listen_nowhere_are_refused() {
    let site = Site::on_real_time("");
    assert_has!(site.refuses("postgrey --delay=60"), "--inet or --unix");
    assert_has!(
        site.refuses("postgrey --inet=10023 --greylist-action=REJECT"),
        "might bounce mail"
    );
    assert_has!(site.refuses("postgrey --inet=10023 --retry-window=soon"), "hours as in 6h");
}

/// Stops a daemon that is not our child.
struct Detached(Pid);

impl Drop for Detached {
    fn drop(&mut self) {
        let _ = kill(self.0, Signal::SIGTERM);
    }
}

#[test]
fn under_the_name_postgrey_it_goes_into_the_background_as_its_user() {
    let (site, port) = (Site::on_real_time(""), free_port());
    std::os::unix::fs::symlink(site::binary(), site.path("postgrey")).unwrap();
    let arguments =
        format!("-d --inet={port} --pidfile=pid --dbdir=db --user=nobody --group=nogroup");
    let start = || {
        let mut command = site.program(site.path("postgrey"));
        command.args(arguments.split(' ')).env("GREYGATE_LOG__SOCKET", site.path("syslog"));
        command
    };
    succeed(&mut start());
    let pid = fs::read_to_string(site.path("pid")).unwrap().trim().to_string();
    let daemon = Detached(Pid::from_raw(pid.parse().unwrap()));
    assert_has!(
        Policy::open(&Target::port(port)).send(&request(&mail(), "RCPT", 1, "")),
        "DEFER_IF_PERMIT 4.2.0 Greylisted"
    );
    assert_has!(
        fs::read_to_string(format!("/proc/{pid}/status")).unwrap(),
        "Name:\tpostgrey",
        "Uid:\t65534",
        format!("NSsid:\t{pid}")
    );
    assert_has!(fail(&mut start()), "already running", "did not start");
    drop(daemon);
    eventually("the daemon stops", || !site.path("db/control.sock").exists());
}

#[test]
fn the_first_start_in_postgreys_directory_takes_over_what_it_knew() {
    let site = Site::new("");
    let postgrey = Postgrey::start(&site, &[]);
    postgrey.proves(&mail());
    drop(postgrey);
    site.wait(HOUR);

    let mut without_tools = site.command("postgrey");
    let daemon =
        site.start_with(without_tools.args(flags(&site, "postgrey")).env("PATH", "/nowhere"));
    assert_has!(site.logged("not imported"), "db_dump is not installed", "db-util");
    daemon.stop();

    let daemon = drop_in(&site, "postgrey", &[]);
    site.logged("imported 2 records");
    OverPolicy::new(&site, "postgrey.sock").passes(&mail());
    daemon.stop();
    let _daemon = drop_in(&site, "postgrey", &[]);
    assert!(!site.log().contains("imported"));
}

#[test]
fn a_trial_action_and_an_empty_count_are_taken_as_postgrey_takes_them() {
    let site = Site::new("");
    let config =
        site.run("postgrey --greylist-action=DUNNO --auto-whitelist-clients= --print-config");
    assert_has!(config, "policy_action = \"DUNNO\"", "after = 5");
    assert_has!(
        site.refuses("postgrey --greylist-action=my_class --print-config"),
        "--greylist-action"
    );
}

#[test]
fn words_that_are_no_flags_are_ignored_as_postgrey_ignores_them() {
    let site = Site::new("");
    // An unquoted text, and the empty word of Debian's init script.
    let set = ["--greylist-text=Come", "back", "later", "--delay=77", ""];
    let _daemon = drop_in(&site, "greygate", &set);
    assert_has!(site.logged("ignoring \"back\""), "needs quotes");
    let (postgrey, greygate) =
        (Postgrey::start(&site, &set), OverPolicy::new(&site, "greygate.sock"));
    assert_eq!(greygate.ask(&mail()), postgrey.ask(&mail()));
}
