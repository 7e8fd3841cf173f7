//! What scripts and monitors read: JSON, log lines and metrics. The samples are release 1's
//! answers to the steps below.

use serde_json::{Deserializer, Value, json};

use super::samples::{anywhere, keeps, read};
use crate::prelude::net::Target;
use crate::prelude::*;

const SETTINGS: &str = "
listen.http = 'unix:http.sock'
greylist.hostname = 'mx.example.com'
whitelist.clients = ['partner.example']
whitelist.senders = ['orders@shop.example']
rule = [{ name = 'open door', recipient = 'sales@example.com', action = 'pass' }]
";

const SPAM: &str = "Return-Path: <offer@spam.example>
Delivered-To: bob@example.com
Received: from spam (o1.spam.example [203.0.113.66])
\tby mx.example.com with ESMTP id 1 for <bob@example.com>; Wed, 18 May 2033 03:40:00 +0000

Buy.
";

/// The fields whose values scripts compare. Times, counts and sentences need only keep their type.
fn is_stable(field: &str) -> bool {
    let words = ["action", "reason", "kind", "state", "status", "ok", "dry_run", "greygate_format"];
    let names =
        ["client", "client_name", "name", "sender", "recipient", "recipients", "scope", "value"];
    words.contains(&field) || names.contains(&field)
}

fn assert_json(site: &Site, name: &str, printed: &str) {
    let values = |text: &str| {
        Deserializer::from_str(text).into_iter().map(Result::<Value, _>::unwrap).collect()
    };
    let (old, new): (Vec<Value>, Vec<Value>) =
        (values(&read(&format!("output/{name}.json"))), values(&anywhere(site, printed)));
    // Only an export has many values, and may gain lines.
    let result = match (&old[..], &new[..]) {
        ([old], [new]) => keeps(old, new, name, is_stable),
        ([_], _) => Err(format!("{name} is no longer one value: {printed}")),
        _ => keeps(&old.into(), &new.into(), name, is_stable),
    };
    result.unwrap_or_else(|difference| panic!("{difference}"));
}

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

#[test]
fn json_log_lines_and_metrics_keep_their_fields() {
    let site = Site::new(SETTINGS);
    let daemon = site.start();
    let web = Target::Unix(site.path("http.sock"));
    let command = |name: &str, arguments: &str| {
        assert_json(&site, name, &site.run(&format!("{arguments} --json")))
    };
    let check = |name: &str, body: &str| {
        let response = http::ask(&web, "POST /v1/check", "", body.as_bytes());
        let body: Value = serde_json::from_str(&response.body).unwrap();
        assert_json(
            &site,
            name,
            &format!("{}\n", json!({ "status": response.status, "body": body })),
        );
    };
    site.write("seed.jsonl", read("seed.jsonl"));
    site.write("spam.eml", SPAM);

    command("check-config", "check-config");
    command("import-dry-run", "import --dry-run seed.jsonl");
    command("import", "import seed.jsonl");
    command("whitelist-add", "whitelist add client 198.51.100.7 --for 30d --note why");
    command("probe-defer", "probe --sender probe@probe.example");
    let comment = r#"{"client": "192.0.2.50", "sender": "Anna", "recipient": "/blog/1"}"#;
    check("check-defer", comment);
    check("check-refused", "{}");
    send_mail(&site);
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
    assert_json(&site, "export", &site.run("export"));
    command("whitelist-remove", "whitelist remove client 198.51.100.7");

    let page = http::get(&web, "/metrics").body;
    let today = series(&page);
    for old in read("output/metrics.txt").lines() {
        assert!(today.iter().any(|new| new == old), "{old} is missing from:\n{page}");
    }

    daemon.stop();
    let log = site.log();
    let mut decisions = log.lines().filter(|line| line.contains("action="));
    for old in read("output/decisions.log").lines() {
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
