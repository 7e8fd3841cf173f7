//! A pass serves only the one who earned it.

use crate::prelude::*;

#[test]
fn a_match_through_folding_counts_only_from_the_same_pool_or_network() {
    for [real, other] in FOLDED {
        let sim = Sim::new(NO_TRUST);
        sim.defers(&service(2).from(real));
        sim.wait(60);
        sim.defers(&mail().at("203.0.113.1").from(other).to("bob@example.com"));
        sim.passes(&service(2).from(real));
        sim.defers(&mail().at("203.0.114.1").from(other));
        sim.passes(&service(3).from(other));
        sim.passes(&mail().at("192.0.2.99").from(other));
    }
}

fn bob_writes_to(correspondent: &str) -> Mail {
    mail().login("bob").from("bob@example.com").to(correspondent)
}

#[test]
fn an_invented_token_is_no_reply() {
    let (sim, [real, other]) = (Sim::new(""), FOLDED[0]);
    sim.passes(&bob_writes_to(real));
    sim.defers(&mail().at("203.0.113.1").from(other));
    sim.passes(&mail().at("198.51.100.1").from(real));
    sim.passes(&service(2).from(other));
}

#[test]
fn a_client_whose_trust_does_not_count_cannot_claim_a_reply() {
    let rule = "[[rule]]\nclient = 'dyn.isp.example'\naction = 'greylist'\nignore_trust = true";
    for distrust in [
        "auto_whitelist.never = ['dyn.isp.example']",
        "auto_whitelist.never = ['203.0.113.0/24']",
        rule,
    ] {
        let sim = Sim::new(&format!("greylist.key = 'pool'\n{distrust}"));
        sim.passes(&bob_writes_to("friend@isp.example"));
        let friend = mail().from("friend@isp.example");
        sim.defers(&friend.host("line-7.dyn.isp.example", "203.0.113.7"));
        sim.passes(&friend.host("smtp.isp.example", "192.0.2.1"));
    }
}

#[test]
fn mail_that_a_filter_hands_back_is_not_our_users() {
    let inbound = mail().from("bob@example.com").to("postmaster@example.com");
    // By SMTP or by the sendmail command, and with the alias expanded or not.
    for (filter, recipient) in [("127.0.0.1", "postmaster@example.com"), ("", "root@example.com")] {
        let sim = Sim::new("");
        sim.passes(&inbound);
        sim.wait(3 * HOUR);
        sim.passes(&inbound.at(filter).to(recipient));
        sim.defers(&mail().from(recipient).to("bob@example.com"));

        sim.passes(&inbound.at(filter).to("alice@example.org"));
        sim.passes(&mail());
    }
}

#[test]
fn an_odd_address_gets_the_strictest_rule_that_it_may_stand_for_and_is_no_reply() {
    let sim = Sim::new(
        "[[rule]]\nrecipient = 'sales@'\naction = 'greylist'\ndelay = '1s'\n\
         [[rule]]\nrecipient = 'example.com'\naction = 'greylist'\ndelay = '1h'\n\
         [[rule]]\naction = 'pass'",
    );
    sim.passes(&bob_writes_to("alice@example.org"));
    for recipient in ["bob+x%example.com@example.com", "bob@[192.0.2.1]", "carol"] {
        assert_has!(sim.defers(&mail().to(recipient)), "60 minutes");
    }
}
