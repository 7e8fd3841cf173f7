//! Senders that may only be probing an address, and are judged when a message follows.

use greygate_tests::milter::{Session, Step};
use greygate_tests::mta::{Kind, Mta};
use greygate_tests::net::Target;
use greygate_tests::policy::{OverPolicy, Policy, request};
use greygate_tests::smtp::Smtp;

use super::mtas::site_on;
use crate::prelude::*;

const POLICY: &str = "listen.policy = 'unix:policy.sock'";

#[test]
fn a_verifier_passes_rcpt_and_its_message_is_judged() {
    for bounces in ["data", "never", "rcpt"] {
        let site = Site::new(&format!("{POLICY}\ngreylist.bounces = '{bounces}'\n{}", NO_TRUST));
        let _daemon = site.start();
        let policy = OverPolicy::new(&site, "policy.sock");
        for (judge, domain) in [(&site as &dyn Greylister, "a.example"), (&policy, "b.example")] {
            for name in ["double-bounce", "Double-Bounce3nbt"] {
                let mail = mail().from(format!("{name}@{domain}"));
                let answer = judge.ask(&mail);
                assert_eq!((answer.passed(), answer.at_end), (false, bounces != "rcpt"), "{name}");
                site.wait(60);
                judge.passes(&mail);
            }
        }
        assert!(!site.ask(&mail().from("postmaster@a.example")).at_end);
        // Postfix may ask about the end on a new connection.
        let unseen = request(&mail().from("double-bounce@c.example"), "DATA", 1, "");
        let action = Policy::open(&Target::Unix(site.path("policy.sock"))).send(&unseen);
        assert_eq!(action == "DUNNO", bounces == "rcpt");
    }
}

#[test]
fn a_real_postfix_verifies_an_address_at_once() {
    let (site, milter) = site_on(false, "");
    let _daemon = site.start();
    let ours = Mta::start(Kind::Postfix, &milter, &[]);
    let lines = ["smtpd_sender_restrictions = reject_unverified_sender", "address_verify_map ="];
    let theirs = Mta::relaying(ours.port, &lines);
    let mut smtp = Smtp::connect(&theirs, "127.0.0.1");
    smtp.expect("MAIL FROM:<bob@example.org>", "250");
    smtp.say("RCPT TO:<carol@example.org>");
    theirs.logged("status=");
    assert_has!(theirs.log(), "status=deliverable");
    assert!(site.rows("list").is_empty());
}

#[test]
fn a_bounce_gets_a_temporary_failure_beyond_its_last_recipient() {
    let site = Site::new(POLICY);
    let _daemon = site.start();
    for (bounce, limited) in [(mail().from(""), true), (mail().from("").at("127.0.0.1"), false)] {
        let mut session = Session::open(&site.milter()).unwrap();
        let mut policy = Policy::open(&Target::Unix(site.path("policy.sock")));
        session.run([Step::connect(&bounce), Step::mail(&bounce)]).unwrap();
        for number in 0..1000 {
            let mail = bounce.to(format!("postmaster+{number}@example.com"));
            assert!(session.run([Step::rcpt(&mail)]).unwrap().passed());
            assert_eq!(policy.send(&request(&mail, "RCPT", 1, "")), "DUNNO");
        }
        let deferral = session.run([Step::rcpt(&bounce)]).unwrap().deferral.unwrap_or_default();
        assert_eq!(deferral.starts_with("452 4.5.3"), limited);
        let action = policy.send(&request(&bounce, "RCPT", 1, ""));
        assert_eq!(action.starts_with("DEFER_IF_PERMIT 4.5.3"), limited);
        assert!(session.run([Step::end()]).unwrap().passed());
    }
}
