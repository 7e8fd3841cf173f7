//! People whom our users have written to.

use crate::prelude::*;

#[test]
fn bounces_mail_to_oneself_and_strangers_teach_nothing() {
    let site = Site::new("");
    let _daemon = site.start();
    site.passes(&bob_writes_to_alice().from(""));
    site.passes(&bob_writes_to_alice().to("bob@example.com"));
    site.passes(&mail().to("postmaster@example.com"));
    assert!(site.rows("list").is_empty());

    let sim = Sim::new("greylist.learn_outbound = false");
    sim.passes(&bob_writes_to_alice());
    sim.defers(&mail());
}
