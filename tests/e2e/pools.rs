//! Sender pools, the trust that they and their customers earn, and forgery.

use crate::prelude::*;

#[test]
fn a_retry_from_elsewhere_in_the_pool_leaves_nothing_pending() {
    let site = Site::new(POOL);
    let _daemon = site.start();
    site.defers(&mail().host("o1.example.net", "192.0.2.1"));
    site.wait(60);
    assert_eq!(site.passes(&mail().host("o2.example.net", "198.51.100.1")).headers.len(), 1);
    assert!(site.rows("list --pending").is_empty());
    assert!(site.passes(&mail().host("o1.example.net", "192.0.2.1")).headers.is_empty());
}

#[test]
fn earned_trust_is_listed_and_can_be_revoked() {
    let site = Site::new(POOL);
    let _daemon = site.start();
    (0..4).for_each(|number| site.proves(&via("example.net", number)));
    assert_has!(
        site.run("whitelist list"),
        "4 of its 4 hosts retried",
        "ggggggg.example",
        "from example.net"
    );
    site.run("whitelist remove sender ggggggg.example");
    assert!(!site.run("whitelist list").contains("ggggggg.example"));
    site.passes(&via("example.net", 10));
    site.run("whitelist remove client example.net");
    assert!(!site.run("whitelist list").contains("earned"));
    site.defers(&via("example.net", 1).to("other@example.com"));
}

#[test]
fn mail_to_a_spam_trap_revokes_all_of_the_clients_trust() {
    let site = Site::new("greylist.spam_traps = ['trap@example.com']\nauto_whitelist.after = 1");
    let _daemon = site.start();
    let from = |number: u64| stranger(number).host("mx.example.net", "192.0.2.1");
    (0..4).for_each(|number| drop(site.defers(&from(number))));
    site.wait(60);
    (0..5).for_each(|number| drop(site.passes(&from(number))));

    site.proves(&from(10).to("Trap@example.com"));
    site.logged("spam trap: revoked the trust in mx.example.net[192.0.2.1]");
    site.defers(&from(11));
    site.defers(&from(0).to("other@example.com"));
    site.passes(&from(0));
    site.proves(&from(12));
    site.passes(&from(13));
}

#[test]
fn a_subdomain_revokes_the_trust_that_it_earned_for_its_domain() {
    for command in ["whitelist remove sender", "forget --sender"] {
        let site = Site::new("");
        let _daemon = site.start();
        site.proves(&mail().from("a@news.shop.example"));
        site.passes(&mail().from("b@news.shop.example"));
        site.run(&format!("{command} news.shop.example"));
        site.defers(&mail().from("c@news.shop.example"));
    }
}
