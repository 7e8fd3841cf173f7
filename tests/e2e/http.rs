//! Metrics, the health check, and web forms.

use std::fs::File;
use std::process::Command;
use std::time::{Duration, Instant};

use greygate_tests::http::{Response, ask, get};
use greygate_tests::net::{Target, free_port};
use greygate_tests::redis::{self, Redis};
use serde_json::json;

use super::limits::{capped, hung_up_on};
use crate::prelude::*;

fn with_http(settings: &str) -> (Site, Target) {
    let port = free_port();
    (Site::new(&format!("listen.http = '127.0.0.1:{port}'\n{settings}")), Target::port(port))
}

fn post(target: &Target, body: impl AsRef<[u8]>) -> Response {
    ask(target, "POST /v1/check", "", body.as_ref())
}

fn comment(client: &str, author: &str, page: &str) -> String {
    json!({ "client": client, "sender": author, "recipient": page }).to_string()
}

fn promtool() -> Command {
    Command::new(unpacked("prometheus/usr/bin/promtool"))
}

#[test]
fn promtool_accepts_the_metrics_and_the_alerts_that_use_them() {
    let (site, http) = with_http("");
    let _daemon = site.start();
    site.proves(&mail());
    (0..20).for_each(|number| drop(site.defers(&stranger(number))));
    post(&http, comment("192.0.2.1", "anna", "/"));
    let _idle = milter::Session::open(&site.milter()).unwrap();
    let metrics = get(&http, "/metrics").body;
    assert_has!(
        metrics,
        "greygate_decisions_total{source=\"mail\",action=\"defer\",reason=\"new\"} 21\n",
        "greygate_decisions_total{source=\"mail\",action=\"pass\",reason=\"triplet found\"} 1\n",
        "greygate_decisions_total{source=\"form\",action=\"defer\",reason=\"new\"} 1\n",
        "greygate_decision_duration_seconds_count 23\n",
        "greygate_connections 1\n",
        "greygate_store_records ",
    );
    assert!(!metrics.contains("example") && !metrics.contains("192."));
    succeed(
        promtool()
            .args(["check", "metrics"])
            .stdin(File::open(site.write("metrics", &metrics)).unwrap()),
    );

    let alerts = repository("etc/alerts.yml");
    succeed(promtool().args(["check", "rules"]).arg(&alerts));
    let alerts = std::fs::read_to_string(alerts).unwrap();
    let words = alerts.split(|c: char| !c.is_ascii_lowercase() && c != '_');
    words
        .filter(|word| word.starts_with("greygate_"))
        .for_each(|metric| assert_has!(metrics, metric));
}

#[test]
fn the_latency_alert_fires_for_slow_decisions_but_not_for_a_dns_time_out() {
    let (site, http) = with_http("");
    let _daemon = site.start();
    let metrics = get(&http, "/metrics").body;
    let buckets = metrics.lines().filter_map(|line| line.split_once("_bucket{le=\""));
    let bounds: Vec<&str> = buckets.map(|(_, rest)| rest.split('"').next().unwrap()).collect();
    for old in ["0.0001", "0.0005", "0.001", "0.005", "0.025", "0.1", "0.5", "2.5", "+Inf"] {
        assert!(bounds.contains(&old), "{old}");
    }
    // A tenth of the decisions take `seconds`, and the others no time.
    let case = |(seconds, fires): (f64, bool)| {
        let series = bounds.iter().map(|bound| {
            let step = if seconds <= bound.parse().unwrap() { 100 } else { 90 };
            let series = format!("greygate_decision_duration_seconds_bucket{{le=\"{bound}\"}}");
            json!({ "series": series, "values": format!("0+{step}x40") })
        });
        let expr = "count(ALERTS{alertname='GreygateSlow',alertstate='firing'}) or vector(0)";
        let expected = json!([{ "labels": "{}", "value": u8::from(fires) }]);
        json!({
            "interval": "1m",
            "input_series": series.collect::<Vec<_>>(),
            "promql_expr_test": [{ "expr": expr, "eval_time": "35m", "exp_samples": expected }],
        })
    };
    let cases = [(0.6, false), (2.01, false), (2.6, true), (60.0, true)].map(case);
    let tests = json!({ "rule_files": [repository("etc/alerts.yml")], "tests": cases });
    succeed(promtool().args(["test", "rules"]).arg(site.write("tests.yml", tests.to_string())));
}

#[test]
fn the_health_check_fails_while_the_store_does() {
    let mut server = Redis::start("");
    let (site, http) = with_http(&redis::settings([&server]));
    let _daemon = site.start();
    assert_eq!(get(&http, "/healthz").status, 200);
    server.daemon = None;
    eventually("it fails", || get(&http, "/healthz").status == 503);
    site.passes(&mail());
    assert_eq!(post(&http, comment("192.0.2.1", "anna", "/")).status, 200);
    assert_has!(
        get(&http, "/metrics").body,
        "greygate_store_up 0\n",
        "greygate_store_errors_total 2\n"
    );
    server.launch();
    eventually("it recovers", || get(&http, "/healthz").status == 200);
}

#[test]
fn a_comment_waits_and_passes_by_its_client_author_and_page() {
    let (site, http) = with_http("http = { delay = '10s', tarpit = '200ms' }");
    let _daemon = site.start();
    let (anna, began) = (comment("192.0.2.1", "Anna Müller\n", "/blog/1?a=b"), Instant::now());
    let first = post(&http, &anna);
    assert!(first.status == 429 && began.elapsed() >= Duration::from_millis(200));
    assert_has!(first.head, "retry-after: 10\r");
    site.wait(4);
    assert_has!(post(&http, &anna).head, "retry-after: 6\r");
    site.wait(6);
    for other in [
        anna.replace("0.2.1", "0.2.2"),
        anna.replace("Anna", "Bert"),
        anna.replace("blog/1", "blog/2"),
    ] {
        assert_eq!(post(&http, other).status, 429);
    }
    assert_eq!(post(&http, &anna).body, "{\"action\":\"pass\",\"reason\":\"triplet found\"}\n");
    site.logged(r"form: action=pass, reason=triplet found, delay=10, client_name=unknown, client_address=192.0.2.1, sender=anna\x20müller\x0a");
    site.run("whitelist add client 198.51.100.0/24");
    assert_eq!(post(&http, comment("198.51.100.1", "", "")).status, 200);
}

#[test]
fn what_forms_and_mail_learn_is_kept_apart() {
    let (site, http) = with_http("auto_whitelist.after = 1");
    let _daemon = site.start();
    site.proves(&mail());
    let like_the_mail = comment("192.0.2.10", "alice@example.org", "bob@example.com");
    assert_eq!(post(&http, like_the_mail).status, 429);

    let first = comment("203.0.113.1", "carol@example.net", "bob@example.com");
    post(&http, &first);
    site.wait(60);
    assert_eq!(
        [first, comment("203.0.113.1", "dave", "/")].map(|body| post(&http, body).status),
        [200, 200]
    );
    site.defers(&mail().at("203.0.113.1").from("carol@example.net"));
    let totals = &site.json("stats")["totals"];
    assert_eq!(
        [
            &totals["deferred"],
            &totals["passed"],
            &totals["forms_deferred"],
            &totals["forms_passed"]
        ],
        [2, 1, 2, 2]
    );
}

#[test]
fn a_bad_request_is_told_what_is_wrong() {
    let (site, http) = with_http("");
    let _daemon = site.start();
    let cases = [
        (r#"{"sender": "a", "recipient": "b"}"#, "client: it is missing"),
        (
            r#"{"client": "host", "sender": "a", "recipient": "b"}"#,
            "client: expected an IP address",
        ),
        (r#"{"client": "192.0.2.1", "sender": 7, "recipient": "b"}"#, "sender: expected a string"),
        (
            r#"{"client": "192.0.2.1", "sender": "a", "recipient": null}"#,
            "recipient: expected a string",
        ),
        (
            r#"{"client": "192.0.2.1", "sender": "a", "recipient": "b", "text": ""}"#,
            "text: there is no such field",
        ),
        (r#"["192.0.2.1", "a", "b"]"#, "expected a JSON object"),
        ("client=192.0.2.1", "expected a JSON object"),
    ];
    for (body, why) in cases {
        let response = post(&http, body);
        assert_eq!(response.status, 400);
        assert_has!(response.body, why);
    }
    assert_eq!(
        [
            get(&http, "/v1/check").status,
            get(&http, "/").status,
            ask(&http, "POST /metrics", "", b"").status
        ],
        [405, 404, 405]
    );
}

#[test]
fn bodies_headers_and_connections_are_limited_without_harm_to_mail() {
    let site = Site::new("listen.http = 'unix:http.sock'\nhttp.max_connections = 20");
    let (_daemon, http) = (capped(&site), Target::Unix(site.path("http.sock")));
    assert_eq!(post(&http, vec![b' '; 1 << 20]).status, 413);
    let chunks = format!("1000\r\n{}\r\n", " ".repeat(4096)).repeat(10);
    assert_eq!(
        ask(&http, "POST /v1/check", "Transfer-Encoding: chunked\r\n", chunks.as_bytes()).status,
        413
    );
    assert_eq!(
        ask(&http, "GET /healthz", &format!("X: {}\r\n", "x".repeat(1 << 17)), b"").status,
        431
    );
    let _idle: Vec<_> = (0..20).map(|_| http.connect().unwrap()).collect();
    assert!(hung_up_on(&http, b"").is_empty());
    site.logged("raise http.max_connections");
    site.defers(&mail());
}

#[test]
fn off_loopback_it_needs_a_token_and_a_token_is_always_needed_once_set() {
    assert_has!(
        Site::new("listen.http = '0.0.0.0:8895'").refuses("check-config"),
        "http.token_file"
    );
    let (site, http) = with_http("http.token_file = 'token'");
    site.write("token", "open-sesame\n");
    let _daemon = site.start();
    let status = |header: &str| {
        ask(&http, "POST /v1/check", header, comment("192.0.2.1", "a", "b").as_bytes()).status
    };
    let headers = [
        "",
        "Authorization: Bearer open\r\n",
        "Authorization: Basic  open-sesame\r\n",
        "Authorization: Bearer open-sesame\r\n",
    ];
    assert_eq!(headers.map(status), [401, 401, 401, 429]);
    assert_eq!([get(&http, "/metrics").status, get(&http, "/healthz").status], [200, 200]);
}
