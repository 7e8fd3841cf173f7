//! A server that keeps retrying gets in.

use crate::prelude::*;

#[test]
fn newer_bounces_cannot_use_up_a_slow_ones_wait_twice() {
    let sim = Sim::new(NO_TRUST);
    for _ in 0..2 {
        sim.defers(&bounce());
        sim.wait(2 * MINUTE);
        sim.passes(&bounce());
        sim.wait(6 * HOUR);
    }
    sim.passes(&bounce());
    sim.wait(2 * DAY);
    sim.defers(&bounce());
}
