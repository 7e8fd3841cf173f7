//! Trust lasts long for real servers, and is hard to earn by accident.

use crate::prelude::*;

#[test]
fn a_lifetime_that_the_operator_set_holds_for_trust() {
    let cases = [
        ("greylist.lifetime = '36d'", 36),
        ("auto_whitelist.lifetime = '50d'", 50),
        ("greylist.lifetime = '5d'\nauto_whitelist.lifetime = '90d'", 90),
    ];
    for (settings, days) in cases {
        for client in [office(), mail()] {
            let sim = Sim::new(settings);
            sim.proves(&client);
            sim.wait(days * DAY);
            sim.passes(&client.from("carol@example.org"));
            sim.wait(days * DAY + 1);
            sim.defers(&client.from("dave@example.org"));
        }
    }
}

#[test]
fn without_domain_and_pool_trust_any_retry_passes_for_the_lifetime() {
    let sim = Sim::new(NO_TRUST);
    sim.defers(&mail());
    sim.wait(13 * HOUR);
    sim.passes(&mail().at("203.0.113.1"));
    sim.wait(36 * DAY);
    sim.passes(&mail());
}
