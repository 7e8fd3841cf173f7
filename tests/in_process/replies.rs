//! People whom our users have written to.

use crate::prelude::*;

#[test]
fn a_reply_to_that_user_is_not_delayed() {
    for outbound in
        [bob_writes_to_alice(), Mail { login: None, ..bob_writes_to_alice().at("127.0.0.1") }]
    {
        let sim = Sim::new("");
        sim.passes(&outbound.from("prvs=0123abcdef=bob@example.com"));
        sim.defers(&mail().to("carol@example.com"));
        sim.defers(&mail().from("eve@example.org"));
        sim.passes(&mail().from("prvs=9876fedcba=alice@example.org"));
        sim.wait(36 * DAY);
        sim.passes(&mail().to("bob+list@example.com"));
        sim.wait(36 * DAY + 1);
        sim.defers(&mail());
    }
}

#[test]
fn under_the_stricter_keys_a_forger_cannot_pose_as_the_correspondent() {
    for key in ["pool", "subnet", "host"] {
        let sim = Sim::new(&format!("greylist.key = '{key}'"));
        sim.passes(&bob_writes_to_alice());
        sim.defers(&Mail { helo: "mx.example.org".into(), ..mail().at("203.0.113.1") });
        sim.defers(&mail().host("dsl-1.isp.example", "198.51.100.1"));
        sim.passes(&mail().host("mx.example.org", "192.0.2.1"));

        // Her provider has no name in her domain, but is known to retry.
        sim.proves(&stranger(0).host("o1.provider.example", "192.0.3.1"));
        sim.passes(&mail().host("o2.provider.example", "192.0.4.1"));
    }
}
