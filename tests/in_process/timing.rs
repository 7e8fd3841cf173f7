//! When mail passes, on an injected clock.

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use crate::prelude::*;

fn tuples_only(greylist: &str) -> Sim {
    Sim::new(&format!("{NO_TRUST}[greylist]\n{greylist}"))
}

#[test]
fn an_early_retry_does_not_restart_the_wait() {
    let sim = tuples_only("delay = '300s'");
    assert_eq!(sim.defers(&mail()), "451 4.7.1 Greylisted, please try again in 5 minutes");
    assert_eq!(
        sim.at(200).defers(&mail()),
        "451 4.7.1 Greylisted, please try again in 100 seconds"
    );
    sim.at(310).passes(&mail());
}

#[test]
fn a_retry_a_day_later_passes() {
    let sim = Sim::new("");
    let mail = mail().host("mx.example.org", "192.0.2.10");
    sim.defers(&mail);
    sim.at(90_370).passes(&mail);
}

#[test]
fn a_retry_after_the_window_starts_over() {
    let sim = Sim::new("");
    sim.defers(&mail());
    sim.wait(2 * DAY + 1);
    sim.proves(&mail());
}

#[test]
fn mail_keeps_passing_for_its_lifetime_from_the_last_use() {
    let sim = tuples_only("");
    sim.proves(&mail());
    for _ in 0..3 {
        sim.wait(36 * DAY);
        sim.passes(&mail());
    }
    sim.wait(36 * DAY + 1);
    sim.defers(&mail());
}

#[test]
fn only_the_pass_that_ends_a_wait_gets_the_header() {
    let sim = Sim::new("greylist.hostname = 'mx.example.com'");
    sim.defers(&mail());
    let header = "X-Greylist: delayed 75 seconds by greygate-0.1.0 at mx.example.com; Wed, 18 May 2033 03:34:35 +0000";
    assert_eq!(
        sim.at(75).passes(&mail()).headers,
        [header.replace("0.1.0", env!("CARGO_PKG_VERSION"))]
    );
    assert!(sim.passes(&mail()).headers.is_empty());

    let sim = Sim::new("greylist.header = false");
    sim.defers(&mail());
    assert!(sim.at(75).passes(&mail()).headers.is_empty());
}

#[test]
fn the_key_says_where_a_retry_may_come_from() {
    let cases = [
        ("", "192.0.2.10", "198.51.100.1", true),
        ("key = 'subnet'", "192.0.2.10", "192.0.2.200", true),
        ("key = 'subnet'", "192.0.2.10", "192.0.3.10", false),
        ("key = 'subnet'\nipv4_prefix = 16", "192.0.2.10", "192.0.3.10", true),
        ("key = 'subnet'", "2001:db8:1:2::a", "2001:db8:1:2::b", true),
        ("key = 'subnet'", "2001:db8:1:2::a", "2001:db8:1:3::a", false),
        ("key = 'subnet'\nipv6_prefix = 48", "2001:db8:1:2::a", "2001:db8:1:3::a", true),
        ("key = 'host'", "192.0.2.10", "192.0.2.11", false),
        ("key = 'host'", "2001:db8::1", "2001:db8::2", false),
        ("key = 'host'", "192.0.2.10", "192.0.2.10", true),
    ];
    for (settings, first, retry, passes) in cases {
        let sim = tuples_only(settings);
        sim.defers(&mail().at(first));
        assert_eq!(
            sim.at(60).ask(&mail().at(retry)).passed(),
            passes,
            "{settings} {first} {retry}"
        );
    }
}

#[test]
fn a_bounce_is_deferred_at_the_end_and_passes_for_a_short_while() {
    let (sim, bounce) = (Sim::new(""), mail().from(""));
    assert!(sim.ask(&bounce).at_end);
    sim.at(60).defers(&bounce.at("203.0.113.1"));
    assert_eq!(sim.passes(&bounce).headers.len(), 1);
    assert!(sim.passes(&bounce).headers.is_empty());
    sim.wait(30 * MINUTE + 1);
    assert!(sim.ask(&bounce).at_end);
}

#[test]
fn bounces_can_be_deferred_at_the_recipient_or_never() {
    let (sim, bounce) = (Sim::new("greylist.bounces = 'rcpt'"), mail().from(""));
    assert!(!sim.ask(&bounce).at_end);
    sim.proves(&bounce);
    Sim::new("greylist.bounces = 'never'").passes(&bounce);
}

fn seeded() -> Config {
    Config {
        cases: 64,
        rng_seed: RngSeed::Fixed(7),
        failure_persistence: None,
        ..Config::default()
    }
}

proptest! {
    #![proptest_config(seeded())]

    /// Gaps cluster around the delay, the window and the lifetime, where a mistake would be.
    #[test]
    fn any_schedule_gets_what_the_rules_say(
        attempts in prop::collection::vec((0..3_u64, prop_oneof![0..12_u64, 95..105_u64, 995..1005_u64]), 1..60)
    ) {
        let sim = tuples_only("delay = '10s'\nretry_window = '100s'\nlifetime = '1000s'");
        let (mut now, mut first, mut last_pass) = (0, [None; 3], [None; 3]);
        for (who, gap) in attempts {
            now += gap;
            sim.wait(gap);
            let at = who as usize;
            let known = last_pass[at].is_some_and(|last| now - last <= 1000);
            let waited = first[at].map(|first| now - first).filter(|&waited| waited <= 100);
            let passes = known || waited.is_some_and(|waited| waited >= 10);
            prop_assert_eq!(sim.ask(&stranger(who)).passed(), passes);
            if passes {
                (first[at], last_pass[at]) = (None, Some(now));
            } else if waited.is_none() {
                first[at] = Some(now);
            }
        }
    }

    #[test]
    fn no_jump_of_the_clock_locks_a_sender_out(
        key in prop::sample::select(&["pair", "subnet", "host", "pool"][..]),
        jumps in prop::collection::vec(prop_oneof![-30..30_i64, -200_000..200_000_i64, -1_900_000_000..9_000_000_000_i64], 1..8),
    ) {
        let sim = Sim::new(&format!("greylist.key = '{key}'"));
        let mail = mail().host("mx.example.org", "192.0.2.10");
        for jump in jumps {
            sim.at(jump).ask(&mail);
        }
        // The delay, and the ten seconds that count as skew and not as a jump.
        sim.wait(70);
        sim.passes(&mail);
    }
}
