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

#[test]
fn login_codes() {
    let (dns, settings) = (super::dns::server(), example("login-codes"));
    let manual = std::fs::read_to_string(repository("docs/strangers.md")).unwrap();
    assert_has!(manual, &settings[settings.find("[greylist]").unwrap()..]);
    let sim = Sim::new(&(dns.setting() + &settings));
    let without_spf = mail().from("a@absent.example");
    sim.passes(&without_spf.at("192.0.2.10"));
    sim.passes(&mail().at("198.51.100.7"));
    sim.passes(&regular(1));
    assert_has!(sim.defers(&without_spf.at("203.0.113.1")), "60 seconds");
    let listed = regular(2).at("203.0.113.66");
    assert_has!(sim.defers(&listed), "60 minutes");
    sim.wait(HOUR);
    sim.passes(&listed);
}
