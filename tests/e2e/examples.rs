//! The configuration in etc/examples that needs a DNS server does what its comments say.

use crate::prelude::*;

#[test]
fn suspicious_only() {
    let dns = super::dns::server();
    let sim = Sim::new(&(dns.setting() + &example("suspicious-only")));
    sim.passes(&mail().host("mx.example.org", "192.0.2.10"));
    sim.passes(&mail().from("a@absent.example").host("a2-10.smtp-out.example.net", "203.0.113.1"));
    sim.defers(&mail());
    sim.defers(&mail().host("192-0-2-10.dyn.isp.example", "192.0.2.10"));
    sim.defers(&mail().host("mx.example.edu", "203.0.113.1"));
    assert_has!(sim.defers(&mail().host("mx.example.org", "203.0.113.66")), "60 minutes");
}
