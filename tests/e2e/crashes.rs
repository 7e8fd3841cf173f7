//! kill -9.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use greygate_tests::milter;

use crate::prelude::*;

/// Sends new mail from four clients while `meanwhile` runs, then kills the daemon. Returns the
/// number of each mail that was deferred, and how long before the kill that was.
fn load_then_kill(
    site: &Site,
    daemon: Daemon,
    next: &AtomicU64,
    meanwhile: impl FnOnce(),
) -> Vec<(u64, Duration)> {
    std::thread::scope(|scope| {
        let client = || {
            let numbers = (0..20_000).map(|_| next.fetch_add(1, Ordering::Relaxed));
            let answers = numbers.map_while(|number| {
                Some((number, milter::ask(&site.milter(), &stranger(number)).ok()?))
            });
            let deferred = answers.inspect(|(_, answer)| assert!(!answer.passed()));
            deferred.map(|(number, _)| (number, Instant::now())).collect::<Vec<_>>()
        };
        let clients = [(); 4].map(|()| scope.spawn(client));
        meanwhile();
        let killed = Instant::now();
        drop(daemon);
        let answered = clients.into_iter().flat_map(|client| client.join().unwrap());
        answered.map(|(number, at)| (number, killed.saturating_duration_since(at))).collect()
    })
}

#[track_caller]
fn assert_remembered(site: &Site, numbers: impl Iterator<Item = u64>) {
    let stored = site.stored_senders();
    let numbers: Vec<u64> = numbers.collect();
    assert!(!numbers.is_empty());
    numbers.iter().for_each(|&number| {
        assert!(stored.contains(&stranger(number).sender), "mail {number} was lost")
    });
}

fn fifty_kills(flush_interval: &str, is_promised: impl Fn(Duration) -> bool) {
    let site = Site::on_real_time(&format!("store.flush_interval = '{flush_interval}'"));
    let (mut random, next, mut promised) =
        (fastrand::Rng::with_seed(9), AtomicU64::new(0), Vec::new());
    for round in 0..50 {
        // Now and then during the start itself.
        if round % 5 == 0 {
            let _starting =
                Daemon::spawn(site.command("serve").stderr(std::process::Stdio::null()));
            std::thread::sleep(Duration::from_millis(random.u64(..40)));
        }
        let answered = load_then_kill(&site, site.start(), &next, || {
            site.run(&format!("whitelist add client 10.0.0.{round}"));
            let long = if round == 49 { 5000 } else { 0 };
            std::thread::sleep(Duration::from_millis(long + random.u64(..60)));
        });
        promised.extend(
            answered.into_iter().filter(|&(_, age)| is_promised(age)).map(|(number, _)| number),
        );
    }
    let _daemon = site.start();
    assert_remembered(&site, promised.into_iter());
    assert_eq!(
        site.rows("whitelist list").iter().filter(|row| row["origin"] == "manual").count(),
        50
    );
    assert!(!site.path("state/greygate.redb.damaged-1").exists());
}

#[test]
fn no_operators_change_and_nothing_older_than_the_flush_interval_is_lost() {
    fifty_kills("4s", |age| age > Duration::from_secs(4));
}

#[test]
fn with_no_flush_interval_nothing_that_was_answered_is_lost() {
    fifty_kills("0s", |_| true);
}

/// Whether the mail's record has reached the file, which asking the daemon would bring about.
fn is_written(site: &Site, mail: &Mail) -> bool {
    let file = std::fs::read(site.path("state/greygate.redb")).unwrap();
    file.windows(mail.sender.len()).any(|bytes| bytes == mail.sender)
}

#[test]
fn the_flush_interval_alone_decides_when_a_record_is_written() {
    let site = Site::on_real_time("store.flush_interval = '1h'");
    let daemon = site.start();
    site.defers(&stranger(1));
    // Upkeep has its turn several times.
    std::thread::sleep(Duration::from_secs(4));
    assert!(!is_written(&site, &stranger(1)));
    daemon.stop();
    assert!(is_written(&site, &stranger(1)));

    site.configure("store.flush_interval = '3s'");
    let _daemon = site.start();
    site.defers(&stranger(2));
    eventually("the flush", || is_written(&site, &stranger(2)));
}
