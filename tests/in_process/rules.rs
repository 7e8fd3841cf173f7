//! `[[rule]]` tables that need no DNS, and the tarpit.

use std::time::{Duration, Instant};

use crate::prelude::*;

fn passes_if(condition: &str) -> Sim {
    Sim::new(&format!("[[rule]]\n{condition}\naction = 'pass'"))
}

#[test]
fn each_condition_selects_its_mail() {
    let helo = |name: &str| Mail { helo: name.into(), ..mail() };
    let named = mail().host("mx.example.net", "198.51.100.1");
    let cases = [
        ("client = '198.51.100.0/24'", named.clone()),
        ("client = ['192.0.2.99', 'example.net']", named.clone()),
        ("named = true", named.clone()),
        ("helo = 'example.net'", helo("MX.example.net")),
        ("helo = '/^[^.]*$/'", helo("desktop")),
        ("helo = '10.0.0.0/8'", helo("[10.1.2.3]")),
        ("sender = 'example.net'", mail().from("a@example.net")),
        ("sender = '<>'", mail().from("")),
        ("recipient = 'sales@'", mail().to("sales@example.com")),
    ];
    for (condition, matching) in cases {
        let sim = passes_if(condition);
        sim.passes(&matching);
        sim.defers(&mail());
    }
    let both = passes_if("named = false\nrecipient = 'bob@'");
    both.passes(&mail());
    both.defers(&named);
    both.defers(&mail().to("carol@example.com"));
}

#[test]
fn the_first_rule_that_matches_applies_after_the_whitelists() {
    let opt_in = "whitelist.senders = ['partner.example']\n\
        [[rule]]\nrecipient = 'boss@example.com'\naction = 'pass'\n\
        [[rule]]\nrecipient = 'example.com'\naction = 'greylist'\ndelay = '1h'\n\
        [[rule]]\naction = 'pass'";
    let sim = Sim::new(opt_in);
    sim.passes(&mail().to("boss@example.com"));
    sim.passes(&mail().to("bob@example.net"));
    sim.passes(&mail().from("a@partner.example"));
    assert_has!(sim.defers(&mail()), "60 minutes");
    sim.at(3599).defers(&mail());
    sim.at(3600).passes(&mail());
}

#[test]
fn a_rule_greylists_in_spite_of_earned_trust_only_if_it_says_so() {
    for ignore_trust in [false, true] {
        let sim = Sim::new(&format!(
            "[[rule]]\nrecipient = 'strict@'\naction = 'greylist'\nignore_trust = {ignore_trust}"
        ));
        sim.proves(&mail());
        assert_eq!(sim.ask(&mail().to("strict@example.com")).passed(), !ignore_trust);
        sim.wait(60);
        sim.passes(&mail().to("strict@example.com"));
    }
}

#[test]
fn a_strangers_deferral_is_held() {
    let sim = Sim::new("[[rule]]\naction = 'greylist'\ntarpit = '300ms'");
    let began = Instant::now();
    sim.defers(&mail());
    assert!(began.elapsed() >= Duration::from_millis(300));
}

#[test]
fn not_and_also_combine_tables() {
    let sim = passes_if(
        "client = '192.0.2.0/24'\nalso.client = 'example.net'\n\
         not = [{ recipient = 'boss@' }, { sender = 'spam.example', recipient = 'sales@' }]",
    );
    let known = mail().host("mx.example.net", "192.0.2.1");
    sim.passes(&known.to("sales@example.com"));
    sim.passes(&known.from("a@spam.example"));
    sim.defers(&known.from("a@spam.example").to("sales@example.com"));
    sim.defers(&known.to("boss@example.com"));
    sim.defers(&mail());
    // It might be the boss.
    sim.defers(&known.to("boss%example.com@example.com"));
}
