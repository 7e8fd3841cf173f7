//! The configurations in etc/examples do what their comments say.

use crate::prelude::*;

/// Checks the delay and the lifetime, and whether a neighbour may finish the retry.
fn keeps_time(name: &str, delay: u64, lifetime: u64, neighbour_passes: bool) -> Sim {
    let sim = Sim::new(&example(name));
    sim.defers(&mail());
    sim.wait(delay - 1);
    sim.defers(&mail());
    sim.wait(1);
    assert_eq!(sim.ask(&mail().at("192.0.2.11")).passed(), neighbour_passes);
    sim.passes(&mail());
    sim.defers(&mail().to("carol@example.com"));
    sim.wait(lifetime);
    sim.passes(&mail());
    sim.wait(lifetime + 1);
    sim.defers(&mail());
    sim
}

#[test]
fn classic() {
    let sim = keeps_time("classic", HOUR, 36 * DAY, false);
    sim.wait(4 * HOUR + 1);
    sim.defers(&mail());
}

#[test]
fn short_delay() {
    keeps_time("short-delay", 5 * MINUTE, 14 * DAY, false);
}

#[test]
fn pairs() {
    let sim = keeps_time("pairs", HOUR, 36 * DAY, true);
    sim.passes(&mail().login("bob").from("bob@example.com").to("alice@example.org"));
    sim.passes(&mail().at("203.0.113.1"));
}

#[test]
fn postgrey() {
    let sim = keeps_time("postgrey", 5 * MINUTE, 35 * DAY, true);
    for number in 0..5 {
        sim.proves(&stranger(number).at("192.0.2.10"));
        sim.wait(HOUR);
    }
    sim.passes(&stranger(5).at("192.0.2.10"));
}
