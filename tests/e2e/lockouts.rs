//! A server that keeps retrying gets in.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fs;

use greygate_tests::policy::OverPolicy;
use greygate_tests::redis::{Redis, settings};

use crate::prelude::*;

const WITH_POLICY: &str = "listen.policy = 'unix:policy.sock'\n";

#[test]
fn a_bounce_that_both_protocols_judge_is_in_at_its_first_retry() {
    let site = Site::new(&format!("{WITH_POLICY}{NO_TRUST}"));
    let _daemon = site.start();
    let policy = OverPolicy::new(&site, "policy.sock");
    policy.defers(&bounce());
    site.wait(15 * MINUTE);
    policy.passes(&bounce());
    site.passes(&bounce());
}

#[test]
fn a_queue_of_bounces_gets_in_in_one_round_and_the_pass_then_ends() {
    let site = Site::new(NO_TRUST);
    let _daemon = site.start();
    (0..200).for_each(|_| drop(site.defers(&bounce())));
    site.wait(5 * MINUTE);
    for _ in 0..200 {
        site.wait(20);
        site.passes(&bounce());
    }
    site.wait(HOUR);
    assert!(site.rows("list").is_empty());
    site.defers(&bounce());
}

/// Its commits do not depend on the time.
fn small(more: &str) -> String {
    format!("store = {{ max_records = 200, flush_interval = '0s' }}\n{more}")
}

/// The newcomer's record must outlast some commits.
fn waits_only_once(site: &Site, first: u64) {
    let newcomers = first..first + 8;
    newcomers.clone().for_each(|number| drop(site.defers(&stranger(number))));
    site.run("list");
    site.wait(60);
    site.passes(&stranger(first));
    assert_has!(site.logged("action=pass"), "triplet found");
    let stored = site.stored_senders();
    assert!(newcomers.map(stranger).all(|mail| stored.contains(&mail.sender)));
}

#[test]
fn a_full_store_keeps_a_fresh_tuple_after_the_retry_window_is_lowered() {
    for age in [0, 13 * HOUR] {
        let site = Site::new(&small(""));
        let daemon = site.start();
        (0..220).for_each(|number| drop(site.ask(&stranger(number))));
        site.configure(&small("greylist.retry_window = '12h'"));
        site.reload(&daemon);
        site.wait(age);
        waits_only_once(&site, 1000);
    }
}

#[test]
fn a_full_store_gives_up_notes_first() {
    let site = Site::new(&small(""));
    let _daemon = site.start();
    for mail in (0..240).map(stranger) {
        site.ask(&mail.host("mail.example.net", &mail.ip));
    }
    site.run("stats");
    assert!(site.rows("list").len() >= 195);
    site.wait(11 * DAY);
    waits_only_once(&site, 1000);
}

#[test]
fn a_full_store_gives_up_what_a_wrong_clock_dated_first() {
    let site = Site::new(&small(""));
    let _daemon = site.start();
    site.set_clock(START + 365 * DAY);
    (0..220).for_each(|number| drop(site.ask(&stranger(number))));
    site.set_clock(START);
    waits_only_once(&site, 1000);
}

#[test]
fn a_store_full_of_older_passes_keeps_a_bounces_brief_one() {
    let site = Site::new(&small(NO_TRUST));
    let _daemon = site.start();
    (0..200).for_each(|number| site.proves(&stranger(number)));
    site.proves(&bounce());
    site.proves(&stranger(1000));
    site.passes(&bounce());
}

#[test]
fn a_flood_that_turns_the_store_over_is_a_store_fault() {
    for on_error in ["pass", "defer"] {
        let site = Site::new(&format!(
            "store = {{ max_records = 200, flush_interval = '0s', on_error = '{on_error}' }}"
        ));
        let _daemon = site.start();
        site.proves(&mail());
        (0..600).for_each(|number| drop(site.ask(&stranger(number))));
        assert_has!(site.logged("store failed"), "flood", "store.max_records");
        let reply = site.ask(&stranger(1000)).deferral.map(|reply| reply[..9].to_string());
        assert_eq!(reply, (on_error == "defer").then(|| "451 4.3.0".into()));
        site.passes(&mail());

        // The last turnover may be noticed only after the first wait.
        eventually("the flood is over", || {
            site.wait(HOUR);
            site.log().contains("store recovered")
        });
        site.proves(&stranger(1001));
    }
}

#[test]
fn a_server_that_is_slower_than_a_steady_overflow_gets_in() {
    let site = Site::new(&small(""));
    let _daemon = site.start();
    let mut strangers = (0..).map(stranger);
    let mut attempts = (0..4).map(|_| {
        let passed = site.ask(&mail()).passed();
        for mail in strangers.by_ref().take(250) {
            site.wait(2 * MINUTE);
            site.defers(&mail);
        }
        passed
    });
    assert!(attempts.any(|passed| passed));
    assert_has!(site.logged("sender=alice@"), "reason=store error");
}

#[test]
fn so_does_one_whose_records_redis_evicts() {
    let redis = Redis::start("maxmemory-policy volatile-ttl");
    let site = Site::new(&settings([&redis]));
    let _daemon = site.start();
    let used: u64 = redis.ask::<::redis::InfoDict>("INFO memory").get("used_memory").unwrap();
    redis.ask::<()>(&format!("CONFIG SET maxmemory {}", used + 300_000));
    let mut keys = 0..;
    let mut fill = || {
        for key in keys.by_ref().take(500) {
            redis.ask::<()>(&format!("SET other{key} {} EX {}", "x".repeat(1000), 30 * DAY));
        }
    };
    fill();
    site.logged("store full");
    let mut attempts = (0..4).map(|_| {
        let passed = site.ask(&mail()).passed();
        fill();
        site.wait(15 * MINUTE);
        passed
    });
    assert!(attempts.any(|passed| passed));
}

/// One host's queue, with other mail all the while. Times are in seconds.
fn retries_until_in(site: &Site, random: &mut fastrand::Rng, delay: u64, window: u64) {
    let policy = OverPolicy::new(site, "policy.sock");
    let judges: &[&dyn Greylister] = &[site, &policy];
    let judges = random.choice([&judges[..1], &judges[1..], judges]).unwrap();
    let host = stranger(random.u64(..1 << 20));
    let name = random.choice(["", "mail.example.net", "dsl-1.isp.example"]).unwrap();
    let senders =
        ["", "a@example.net", "prvs=0123abcdef=a@example.net", "list-return-77@l.example"];
    let sender = random.choice(senders).unwrap();
    let longest_gap = delay + random.choice([600, 2 * HOUR, window - delay]).unwrap();
    let spread = random.choice([1, HOUR, DAY]).unwrap();
    let (count, users) = (random.choice([1, 5, 120]).unwrap(), random.u64(1..4));

    let start = site.now();
    let mut queue: BinaryHeap<_> = (0..count)
        .map(|_| (start + random.u64(..spread), random.u64(..users)))
        .map(|(first, user)| Reverse((first, first, user, 0)))
        .collect();
    while let Some(Reverse((time, first, user, after_delay))) = queue.pop() {
        site.set_clock(time);
        for _ in 0..random.choice([0, 0, 2, if count < 10 { 120 } else { 4 }]).unwrap() {
            site.ask(&stranger(random.u64(1 << 20..1 << 30)));
        }
        let mail = host.host(name, &host.ip).from(sender).to(format!("u{user}@example.com"));
        if !judges.iter().all(|judge| judge.ask(&mail).passed()) {
            let after_delay = after_delay + u8::from(time >= first + delay);
            assert!(after_delay < 3, "{mail:?} at {time}, first tried at {first}");
            queue.push(Reverse((time + random.u64(delay..=longest_gap), first, user, after_delay)));
        }
    }
}

#[test]
fn under_every_shipped_configuration_a_host_is_in_by_its_third_attempt_after_the_delay() {
    let (redis, dns) = (Redis::start(""), super::dns::server());
    let mut files: Vec<_> = fs::read_dir(repository("etc/examples"))
        .unwrap()
        .map(|file| file.unwrap().path())
        .collect();
    files.sort();
    let examples = files.iter().map(|file| fs::read_to_string(file).unwrap());
    let mut random = fastrand::Rng::with_seed(10);
    for example in examples.chain([String::new(), "greylist.key = 'pool'".into()]) {
        for store in ["store.max_records = 100\n".into(), settings([&redis])] {
            redis.ask::<()>("FLUSHALL");
            let site = Site::new(&format!("{WITH_POLICY}{}{store}{example}", dns.setting()));
            let _daemon = site.start();
            let shown = &site.json("check-config")["settings"]["greylist"];
            let [delay, window] = ["delay", "retry_window"].map(|key| {
                shown[key].as_str().unwrap().parse::<greygate::config::Span>().unwrap().0.as_secs()
            });
            (0..5).for_each(|_| retries_until_in(&site, &mut random, delay, window));
        }
    }
}
