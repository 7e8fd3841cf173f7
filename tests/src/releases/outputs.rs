//! What scripts and monitors read: JSON, log lines and metrics. A release's samples in `output` are
//! its answers to the steps here.

use std::cell::RefCell;

use serde_json::{Value, json};

use super::samples::anywhere;
use crate::mail::{Greylister, mail};
use crate::net::Target;
use crate::{DAY, HOUR, Release, START, Site, http};

const SETTINGS: &str = "
listen.http = 'unix:http.sock'
greylist.hostname = 'mx.example.com'
whitelist.clients = ['partner.example']
whitelist.senders = ['orders@shop.example']
rule = [{ name = 'open door', recipient = 'sales@example.com', action = 'pass' }]
";

/// A trace of past mail, from which one sender's domain is learnt.
pub(super) fn trace() -> String {
    let line = |days_ago: u64, rest: &str| format!("{}\t{rest}\n", START - days_ago * DAY);
    let wanted = "203.0.113.80\tmx.learnt.example\tann@learnt.example\tbob@example.com\twanted";
    let spam = "203.0.114.1\t\tbot@junk.example\tbob@example.com\tspam";
    let heading = "time\tip\tname\tsender\trecipient\tlabel\n".into();
    [heading, line(20, wanted), line(15, spam), line(10, wanted)].concat()
}

const SPAM: &str = "Return-Path: <offer@spam.example>
Delivered-To: bob@example.com
Received: from spam (o1.spam.example [203.0.113.66])
\tby mx.example.com with ESMTP id 1 for <bob@example.com>; Wed, 18 May 2033 03:40:00 +0000

Buy.
";

/// Mail for each reason that needs no fault. Trust comes from the import, and is not earned here.
fn send_mail(site: &Site) {
    let spam = mail().host("o1.spam.example", "203.0.113.66").from("offer@spam.example");
    site.defers(&spam);
    site.proves(&spam);
    site.defers(&mail().host("mail.late.example", "192.0.2.99").from("dean@late.example"));
    site.passes(&mail().login("alice").to("erin@example.net"));
    site.passes(&mail().from("erin@example.net").to("alice@example.org"));
    site.passes(&mail().at("127.0.0.1"));
    site.passes(&mail().host("mx.partner.example", "192.0.2.20"));
    site.passes(&mail().from("orders@shop.example"));
    site.passes(&mail().to("postmaster@example.com"));
    site.passes(&mail().to("sales@example.com"));
    site.passes(&mail().at("203.0.113.9").from("a@one.example"));
    site.passes(&mail().host("mx.domain.example", "192.0.2.30").from("b@domain.example"));
    site.passes(&mail().host("mx.pool.example", "192.0.2.40").from("c@two.example"));
    site.defers(&mail().at("2001:db8::25").from(""));
}

/// The page's types and series, without values, and with labels in order.
fn series(page: &str) -> Vec<String> {
    let line = |line: &str| {
        if line.starts_with('#') {
            return line.starts_with("# TYPE ").then(|| line.into());
        }
        let series = line.rsplit_once(' ')?.0;
        let Some((name, labels)) = series.split_once('{') else { return Some(series.into()) };
        let mut labels: Vec<&str> = labels.trim_end_matches('}').split(',').collect();
        labels.sort_unstable();
        Some(format!("{name}{{{}}}", labels.join(",")))
    };
    page.lines().filter_map(line).collect()
}

/// Takes the release's steps with the site's binary. Returns the name and the text of each sample.
pub fn collect(site: &Site, release: Release) -> Vec<(String, String)> {
    let pause =
        if release >= Release::Two { "greylist.pause_address = 'pause@example.com'" } else { "" };
    site.configure(&format!("{SETTINGS}{pause}"));
    let daemon = site.start();
    let web = Target::Unix(site.path("http.sock"));
    let samples = RefCell::new(Vec::new());
    let keep =
        |name: &str, text: &str| samples.borrow_mut().push((name.into(), anywhere(site, text)));
    let command = |name: &str, arguments: &str| {
        keep(&format!("{name}.json"), &site.run(&format!("{arguments} --json")))
    };
    let check = |name: &str, body: &str| {
        let response = http::ask(&web, "POST /v1/check", "", body.as_bytes());
        let body: Value = serde_json::from_str(&response.body).unwrap();
        let answer = json!({ "status": response.status, "body": body });
        keep(&format!("{name}.json"), &format!("{answer}\n"));
    };
    site.write("seed.jsonl", Release::One.read("seed.jsonl"));
    site.write("spam.eml", SPAM);

    command("check-config", "check-config");
    command("import-dry-run", "import --dry-run seed.jsonl");
    command("import", "import seed.jsonl");
    command("whitelist-add", "whitelist add client 198.51.100.7 --for 30d --note why");
    command("probe-defer", "probe --sender probe@probe.example");
    let comment = r#"{"client": "192.0.2.50", "sender": "Anna", "recipient": "/blog/1"}"#;
    check("check-defer", comment);
    check("check-refused", "{}");
    send_mail(site);
    check("check-pass", comment);
    command("probe-pass", "probe --sender probe@probe.example");
    let explain = "explain --recipient bob@example.com --client 192.0.2.99 --sender";
    command("explain-defer", &format!("{explain} dean@late.example --name mail.late.example"));
    command("explain-pass", &format!("{explain} orders@shop.example"));
    site.wait(2 * HOUR);
    command("list", "list");
    command("stats", "stats");
    command("stats-never-retried", "stats --never-retried");
    command("report-spam", "report-spam spam.eml");
    command("forget", "forget --client 192.0.2.10");
    // Whatever the retries have earned may differ, so it goes before trust is listed.
    site.run("forget --all");
    site.run("import seed.jsonl");
    command("whitelist-list", "whitelist list");
    keep("export.json", &site.run("export"));
    command("whitelist-remove", "whitelist remove client 198.51.100.7");
    if release >= Release::Two {
        steps_of_release_2(site, command);
    }

    keep("metrics.txt", &lines(series(&http::get(&web, "/metrics").body)));
    daemon.stop();
    keep("decisions.log", &lines(site.log().lines().filter(|line| line.contains("action="))));
    samples.into_inner()
}

/// The commands, reasons and log fields that release 2 added.
fn steps_of_release_2(site: &Site, command: impl Fn(&str, &str)) {
    site.write("trace", trace());
    command("replay", "replay trace");
    command("learn-dry-run", "learn --dry-run trace");
    command("learn", "learn trace");
    command("whitelist-extend", "whitelist add sender example.edu --for 1d --extend");

    let named = mail().host("mx.slow.example", "192.0.3.1").from("ann@slow.example");
    let nameless = mail().at("192.0.4.1").from("ben@nameless.example");
    let moving = mail().at("192.0.5.1").from("cat@moving.example");
    site.defers(&named);
    site.defers(&nameless);
    site.wait(7 * HOUR);
    command("explain-by-sender", "explain --sender ann@slow.example");
    site.passes(&named);
    site.defers(&nameless);
    site.defers(&moving);
    site.wait(400);
    site.passes(&moving.at("192.0.6.1"));
    command("list-search", "list slow.example");

    site.passes(&mail().login("bob").from("bob@example.com").to("pause@example.com"));
    command("whitelist-list-with-pause", "whitelist list");
    command("learn-withdraw", "learn --withdraw");
    site.write("greylist.conf", Release::Two.read("greylist.conf"));
    command("import-print-config", "import --from milter-greylist --print-config greylist.conf");
}

fn lines(lines: impl IntoIterator<Item: std::fmt::Display>) -> String {
    lines.into_iter().map(|line| format!("{line}\n")).collect()
}
