//! A client that passes often is whitelisted.

use crate::prelude::*;

const CLIENTS_ONLY: &str = "auto_whitelist.sender_domains = false\nauto_whitelist.pools = false\n";

fn from(ip: &str, number: u64) -> Mail {
    stranger(number).at(ip)
}

fn earn(sim: &Sim, ip: &str, numbers: std::ops::Range<u64>, gap: u64) {
    for number in numbers {
        sim.proves(&from(ip, number));
        sim.wait(gap);
    }
}

#[test]
fn three_spaced_passes_promote_a_client_until_it_goes_unused() {
    let sim = Sim::new(CLIENTS_ONLY);
    earn(&sim, "192.0.2.10", 0..3, HOUR);
    assert!(sim.passes(&from("192.0.2.10", 10)).headers.is_empty());
    sim.defers(&from("192.0.2.11", 11));
    sim.wait(36 * DAY);
    sim.passes(&from("192.0.2.10", 12));
    sim.wait(36 * DAY + 1);
    sim.defers(&from("192.0.2.10", 13));
}

#[test]
fn a_burst_of_passes_counts_once() {
    let sim = Sim::new(CLIENTS_ONLY);
    earn(&sim, "192.0.2.10", 0..8, 0);
    sim.defers(&from("192.0.2.10", 10));
}

#[test]
fn after_zero_promotes_nobody() {
    let sim = Sim::new(&format!("{CLIENTS_ONLY}auto_whitelist.after = 0"));
    earn(&sim, "192.0.2.10", 0..6, HOUR);
}

#[test]
fn an_ipv6_client_is_its_64() {
    let sim = Sim::new(CLIENTS_ONLY);
    (0..3).for_each(|number| {
        earn(&sim, &format!("2001:db8:1:2::{number}"), number..number + 1, HOUR)
    });
    sim.passes(&from("2001:db8:1:2::ffff", 10));
    sim.defers(&from("2001:db8:1:3::1", 11));
}

#[test]
fn later_passes_of_mail_that_the_client_proved_count_unless_turned_off() {
    for (settings, promoted) in [("", true), ("auto_whitelist.count_repeats = false", false)] {
        let sim = Sim::new(settings);
        sim.proves(&mail());
        for _ in 0..2 {
            sim.wait(HOUR);
            sim.passes(&mail());
        }
        assert_eq!(sim.ask(&from(&mail().ip, 0)).passed(), promoted);
    }
}

#[test]
fn presenting_a_known_pair_or_finishing_anothers_retry_earns_nothing() {
    let (sim, bot) = (Sim::new(""), "203.0.113.9");
    for number in 0..5 {
        sim.proves(&stranger(100 + number));
        sim.defers(&stranger(number));
        sim.wait(HOUR);
        sim.passes(&from(bot, number));
        sim.passes(&from(bot, 100 + number));
    }
    sim.defers(&from(bot, 10));
    sim.defers(&from(bot, 0).to("other@example.com"));
}

#[test]
fn a_sender_that_has_proved_itself_may_add_recipients() {
    let sim = Sim::new("");
    let to = |name: &str| mail().to(format!("{name}@example.com"));
    ["a", "b", "c"].iter().for_each(|name| drop(sim.defers(&to(name))));
    sim.wait(300);
    ["d", "a", "b", "c"].iter().rev().for_each(|name| drop(sim.passes(&to(name))));
}
