//! Postfix's policy protocol, beside the milter.

use greygate_tests::net::Target;
use greygate_tests::policy::{OverPolicy, Policy, request};

use super::limits::{capped, hung_up_on};
use crate::prelude::*;

fn with_policy(settings: &str) -> (Site, Target) {
    let site = Site::new(&format!("listen.policy = 'unix:policy.sock'\n{settings}"));
    let target = Target::Unix(site.path("policy.sock"));
    (site, target)
}

#[test]
fn the_same_mail_has_the_same_key_on_both_protocols() {
    let (site, _) = with_policy(&format!("greylist.key = 'host'\n{}", NO_TRUST));
    let _daemon = site.start();
    let policy = OverPolicy::new(&site, "policy.sock");
    let spellings: [(&[u8], &[u8]); 4] = [
        (b"\"A b\"@Example.org.", b"a b@example.org"),
        (b"\"a(b)\\\"c\"@example.org", b"a(b)\"c@example.org"),
        (b"\xff=@example.org", b"\xff=@example.org"),
        (b"", b""),
    ];
    for (over_milter, over_policy) in spellings {
        site.defers(&mail().at("IPv6:2001:db8:0:0:0:0:0:1").from(over_milter));
        site.wait(60);
        assert_eq!(policy.passes(&mail().at("2001:db8::1").from(over_policy)).headers.len(), 1);
    }
}

#[test]
fn a_deferral_yields_to_postfixs_own_refusal_and_keeps_its_percent_sign() {
    let (site, target) = with_policy("greylist.reply = '451 4.7.1 100% temporary'");
    let _daemon = site.start();
    let captured = std::fs::read(repository("tests/fixtures/postfix-policy-request.txt")).unwrap();
    assert_eq!(Policy::open(&target).send(&captured), "DEFER_IF_PERMIT 4.7.1 100% temporary");
    site.logged("client_name=good.example.net, client_address=127.0.0.2, sender=a@example.net, recipient=grey@example.org");
}

#[test]
fn a_message_gets_one_header_and_a_request_cannot_set_the_clock() {
    let (site, target) = with_policy("");
    let _daemon = site.start();
    let (mut policy, mails) = (Policy::open(&target), [mail(), mail().to("carol@example.com")]);
    for more in ["", "policy_test_time=2100000000\n"] {
        mails.iter().for_each(|mail| {
            assert_has!(policy.send(&request(mail, "RCPT", 1, more)), "DEFER_IF_PERMIT")
        });
    }
    site.wait(60);
    assert_has!(
        policy.send(&request(&mails[0], "RCPT", 2, "")),
        "PREPEND X-Greylist: delayed 60 seconds"
    );
    assert_eq!(policy.send(&request(&mails[1], "RCPT", 2, "")), "DUNNO");
}

#[test]
fn a_bounce_is_judged_once_at_the_end_for_all_its_recipients() {
    let (site, target) = with_policy("");
    let _daemon = site.start();
    let (mut policy, bounce) = (Policy::open(&target), mail().from(""));
    for (instance, expected) in [(1, "DEFER_IF_PERMIT"), (2, "PREPEND")] {
        for recipient in ["bob@example.com", "carol@example.com"] {
            assert_eq!(policy.send(&request(&bounce.to(recipient), "RCPT", instance, "")), "DUNNO");
        }
        assert_has!(policy.send(&request(&bounce.to(""), "DATA", instance, "")), expected);
        site.wait(60);
    }
    assert_eq!(policy.send(&request(&bounce, "END-OF-MESSAGE", 2, "")), "DUNNO");
    site.wait(HOUR);
    assert_has!(Policy::open(&target).send(&request(&bounce, "DATA", 3, "")), "DEFER_IF_PERMIT");
}

#[test]
fn whatever_is_not_a_strangers_recipient_gets_dunno() {
    let (site, target) = with_policy("");
    let _daemon = site.start();
    let requests = [
        request(&mail().login("bob"), "RCPT", 1, ""),
        request(&mail().at("unknown"), "RCPT", 2, ""),
        request(&mail().to("postmaster@example.com"), "RCPT", 3, ""),
        request(&mail(), "VRFY", 4, ""),
        request(&mail(), "DATA", 5, ""),
        b"request=other\nsender=a@b\nrecipient=c@d\nclient_address=192.0.2.1\n\n".into(),
        b"\n\xff junk\r\n\r\n".into(),
    ];
    let mut policy = Policy::open(&target);
    requests.iter().for_each(|request| assert_eq!(policy.send(request), "DUNNO"));
}

#[test]
fn an_endless_request_ends_only_its_connection() {
    let (site, target) = with_policy("listen.max_connections = 2");
    let _daemon = capped(&site);
    let policy = OverPolicy::new(&site, "policy.sock");
    for endless in ["x".repeat(1 << 20), "a=b\n".repeat(1 << 18)] {
        assert!(hung_up_on(&target, endless.as_bytes()).is_empty());
    }
    site.logged("policy connection closed");
    let _last = milter::Session::open(&site.milter()).unwrap();
    assert!(hung_up_on(&target, b"").is_empty());
    policy.defers(&mail());
}

#[test]
fn repeating_data_does_not_get_a_bounce_through() {
    let (site, target) = with_policy("");
    let _daemon = site.start();
    let (mut policy, bounce) = (Policy::open(&target), mail().from(""));
    policy.send(&request(&bounce, "RCPT", 1, ""));
    for _ in 0..2 {
        assert_has!(policy.send(&request(&bounce, "DATA", 1, "")), "DEFER_IF_PERMIT");
    }
}
