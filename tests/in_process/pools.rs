//! Sender pools, the trust that they and their customers earn, and forgery.

use crate::prelude::*;

#[test]
fn a_retry_may_come_from_the_same_pool_or_else_the_same_network() {
    let cases = [
        (("o1.sg.example.net", "192.0.2.77"), ("o2.sg.example.net", "198.51.100.98"), true),
        (("", "192.0.2.77"), ("", "198.51.100.98"), false),
        (
            ("a2-219.smtp-out.example.net", "192.0.2.219"),
            ("a2-220.smtp-out.example.net", "192.0.2.220"),
            true,
        ),
        (("mx.example.net", "192.0.2.1"), ("MX.EXAMPLE.NET.", "2001:db8::1"), true),
        (("mx.example.net", "192.0.2.1"), ("", "192.0.2.2"), true),
        (("", "192.0.2.1"), ("mx.example.net", "192.0.2.2"), true),
        (("mx.example.net", "192.0.2.1"), ("mx.example.org", "192.0.2.2"), true),
        (("mx.one.co.uk", "192.0.2.1"), ("mx.two.co.uk", "198.51.100.1"), false),
        (("localhost", "192.0.2.1"), ("localhost", "198.51.100.1"), false),
        (("unknown", "192.0.2.1"), ("unknown", "198.51.100.1"), false),
    ];
    for (first, retry, passes) in cases {
        let sim = Sim::new(&format!("{POOL}{NO_TRUST}"));
        let mail = Mail { helo: "mx.example.net".into(), ..mail() };
        sim.defers(&mail.host(first.0, first.1));
        assert_eq!(
            sim.at(60).ask(&mail.host(retry.0, retry.1)).passed(),
            passes,
            "{first:?} {retry:?}"
        );
    }
}

#[test]
fn one_proven_retry_trusts_the_senders_domain_from_that_pool_only() {
    let sim = Sim::new(POOL);
    sim.proves(&mail().host("o1.example.net", "192.0.2.1"));
    let colleague = mail().from("carol@news.example.org").to("dave@example.com");
    sim.passes(&colleague.host("o2.example.net", "198.51.100.1"));
    sim.defers(&colleague.host("mx.example.edu", "203.0.113.1"));
    sim.defers(&mail().to("new@example.com").at("203.0.113.2"));
    sim.defers(&mail().at("203.0.113.2"));
    sim.defers(&colleague.from("carol@example.edu").host("o2.example.net", "198.51.100.1"));
    sim.wait(400 * DAY + 1);
    sim.defers(&colleague.host("o2.example.net", "198.51.100.1"));
}

#[test]
fn a_pool_that_nearly_always_retries_is_trusted_as_a_whole() {
    let sim = Sim::new(POOL);
    sim.defers(&via("example.net", 100));
    (0..4).for_each(|number| sim.proves(&via("example.net", number)));
    sim.passes(&via("example.net", 101));
    sim.wait(400 * DAY + 1);
    sim.defers(&via("example.net", 102));
}

#[test]
fn hosts_that_share_a_queue_are_trusted_sooner() {
    for (retry_host, trusted) in [("other.example.net", true), ("first.example.net", false)] {
        let sim = Sim::new(POOL);
        for number in 0..3 {
            sim.defers(&stranger(number).host("first.example.net", &stranger(number).ip));
            sim.wait(60);
            sim.passes(&stranger(number).host(retry_host, &stranger(number).ip));
        }
        assert_eq!(sim.ask(&via("example.net", 100)).passed(), trusted);
    }
}

#[test]
fn a_hoster_with_some_real_servers_is_not() {
    let sim = Sim::new(POOL);
    for number in 0..40 {
        if number % 3 == 0 {
            sim.defers(&via("example.net", 100 + number));
        }
        sim.proves(&via("example.net", number));
    }
}

#[test]
fn a_barred_network_or_domain_passes_its_retries_but_earns_nothing() {
    for barred in ["192.0.2.0/24", "example.net", "example.org"] {
        let sim =
            Sim::new(&format!("{POOL}auto_whitelist = {{ after = 1, never = ['{barred}'] }}"));
        for number in 0..6 {
            sim.proves(
                &mail().host("mx.example.net", "192.0.2.1").to(format!("user{number}@example.com")),
            );
        }
    }
}

#[test]
fn the_modelled_month_meets_its_targets() {
    let messages = model::month(20);
    for (key, most_spam) in [("pool", 0.5), ("pair", 4.0)] {
        let sim = Sim::new(&format!("greylist.key = '{key}'"));
        let summary = model::summarise(&messages, &model::play(&messages, &sim));
        assert!(
            summary.delayed <= 3.5 && summary.hours_waited <= 130.0 && summary.lost == 0.0,
            "{key}: {summary:?}"
        );
        assert!(
            summary.codes_delayed <= 1.0 && summary.spam_admitted <= most_spam,
            "{key}: {summary:?}"
        );
    }
}
