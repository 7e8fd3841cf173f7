//! What commands cost as the store grows, beside a running daemon.

use std::io::{BufWriter, Write};
use std::ops::Range;
use std::process::Stdio;
use std::time::{Duration, Instant, SystemTime};

use greygate_store::Time;
use greygate_tests::mail::stranger;
use greygate_tests::redis::{self, Redis};
use greygate_tests::{DAY, Site, eventually};

use crate::fill::pending;
use crate::median;
use crate::speed::MILLION;

/// One tuple in so many has passed.
const PASSED: u64 = 10;
const RUNS: u64 = 9;

pub fn run() {
    println!(
        "| Store | Records | report-spam | whitelist remove | whitelist list | stats --never-retried | Daemon's peak |"
    );
    for on_redis in [false, true] {
        let server = on_redis.then(|| Redis::start(""));
        let store = server.as_ref().map(|server| redis::settings([server])).unwrap_or_default();
        let site = Site::on_real_time(&format!("{store}store.max_records = 20000000"));
        for (from, to) in [(0, MILLION), (MILLION, 10 * MILLION)] {
            import(&site, from..to);
            let daemon = site.start();
            eventually("the index", || server.as_ref().is_none_or(Redis::is_indexed));
            let milliseconds = |command: &dyn Fn(u64) -> String| {
                let taken = (0..RUNS).map(|run| {
                    let (command, began) = (command(from + 2 * run * PASSED), Instant::now());
                    let output = site.run(&command);
                    assert!(!output.contains(" 0 records"), "{output}");
                    began.elapsed().as_secs_f64() * 1000.0
                });
                format!("{:.0} ms", median(taken))
            };
            let cells = [
                milliseconds(&|number| format!("report-spam {}", site.write("spam", spam(number)))),
                milliseconds(&|number| {
                    let entry = format!("client {}", stranger(number + PASSED).ip);
                    site.run(&format!("whitelist add {entry}"));
                    format!("whitelist remove {entry}")
                }),
                milliseconds(&|_| "whitelist list".into()),
                milliseconds(&|_| "stats --never-retried".into()),
            ];
            let name = if on_redis { "Redis" } else { "embedded" };
            println!("| {name} | {to} | {} | {:.0} MiB |", cells.join(" | "), daemon.peak_mib());
            daemon.stop();
        }
    }
}

pub fn import(site: &Site, numbers: Range<u64>) {
    let mut import = site.command("import -");
    let mut import = import.stdin(Stdio::piped()).stdout(Stdio::null()).spawn().unwrap();
    let (mut input, now) =
        (BufWriter::new(import.stdin.take().unwrap()), Time::from(SystemTime::now()));
    for number in numbers {
        let mut row = pending(number, now);
        if number.is_multiple_of(PASSED) {
            (row.record.passed, row.record.expires) =
                (true, Some(now + Duration::from_secs(36 * DAY)));
        }
        writeln!(input, "{}", serde_json::to_string(&row).unwrap()).unwrap();
    }
    drop(input.into_inner().unwrap());
    assert!(import.wait().unwrap().success());
}

fn spam(number: u64) -> String {
    let mail = stranger(number);
    let sender = String::from_utf8(mail.sender).unwrap();
    format!("Return-Path: <{sender}>\nReceived: from a ([{}]) by mx with SMTP; date\n\n", mail.ip)
}
