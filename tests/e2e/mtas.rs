//! Real Postfix and real Sendmail in front of the real binary.

use greygate_tests::mta::{GOOD_NAME, Kind, Mta};
use greygate_tests::net::free_port;
use greygate_tests::smtp::{Smtp, deliver};

use crate::prelude::*;

const BOB: &str = "bob@example.org";

/// A site on which ::1 is a stranger too, and the address that an MTA finds it at.
pub fn site_on(tcp: bool, settings: &str) -> (Site, String) {
    let address = format!("inet:127.0.0.1:{}", free_port());
    let listen = if tcp { address.as_str() } else { "unix:milter.sock" };
    let site = Site::new(&format!(
        "listen.milter = '{listen}'\ngreylist.local_networks = ['127.0.0.1']\n{settings}"
    ));
    let address =
        if tcp { address } else { format!("unix:{}", site.path("milter.sock").display()) };
    (site, address)
}

fn whole_life(kind: Kind, tcp: bool) {
    let (site, address) = site_on(tcp, "");
    let mut daemon = site.start();
    let mta = Mta::start(kind, &address, &[]);
    for (round, client) in ["127.0.0.2", "::1"].into_iter().enumerate() {
        let from = |name: &str| deliver(&mta, client, &format!("alice@{name}{round}.example"), BOB);
        assert_eq!(from("first"), "451 4.7.1 Greylisted, please try again in 60 seconds");
        site.wait(20);
        assert_eq!(from("first"), "451 4.7.1 Greylisted, please try again in 40 seconds");
        site.logged(&format!(
            "client_address={client}, sender=alice@first{round}.example, recipient={BOB}"
        ));

        daemon.stop();
        daemon = site.start();
        site.wait(50 + round as u64);
        assert_has!(from("first"), "250 ");
        mta.logged(&format!("X-Greylist: delayed {} seconds by greygate", 70 + round));

        site.run(&format!("whitelist add client {client}"));
        assert_has!(from("listed"), "250 ");
        // This also revokes the first pass.
        site.run(&format!("whitelist remove client {client}"));
        for name in ["second", "third", "fourth"] {
            site.wait(HOUR);
            assert_has!(from(name), "451 ");
            site.wait(60);
            assert_has!(from(name), "250 ");
        }

        daemon.stop();
        daemon = site.start();
        assert_has!(from("promoted"), "250 ");
        assert_has!(site.logged("sender=alice@promoted"), "action=pass, reason=client AWL");
    }
}

#[test]
fn postfix_over_tcp() {
    whole_life(Kind::Postfix, true);
}

#[test]
fn postfix_over_a_unix_socket() {
    whole_life(Kind::Postfix, false);
}

#[test]
fn sendmail_over_tcp() {
    whole_life(Kind::Sendmail, true);
}

#[test]
fn sendmail_over_a_unix_socket() {
    whole_life(Kind::Sendmail, false);
}

fn awkward_mail(kind: Kind) {
    let settings = "greylist.reply = '451 4.7.1 100% temporary for {domain}'\nwhitelist.clients = ['example.net']";
    let (site, address) = site_on(false, settings);
    let _daemon = site.start();
    let mta = Mta::start(kind, &address, &[]);
    let deferral = "451 4.7.1 100% temporary for example.org";

    assert_has!(deliver(&mta, "127.0.0.2", "confirmed@example.com", BOB), "250 ");
    site.logged(&format!("reason=client whitelist, client_name={GOOD_NAME}"));
    assert_eq!(deliver(&mta, "127.0.0.3", "forged@example.com", BOB), deferral);

    let mut smtp = Smtp::connect(&mta, "127.0.0.4");
    for sender in ["a%s%n@example.com", "\"a b\"@example.com", "@relay.example:c@example.com"] {
        smtp.expect(format!("MAIL FROM:<{sender}>"), "250");
        smtp.expect("RCPT TO:<postmaster@example.org>", "250");
        smtp.expect(format!("RCPT TO:<{BOB}>"), deferral);
        smtp.expect("RCPT TO:<abuse@example.org>", "250");
        assert_has!(smtp.data(), "250 ");
    }

    for (expected, pause) in [(deferral, 60), ("250 ", 60), ("250 ", HOUR), (deferral, 0)] {
        smtp.expect("MAIL FROM:<>", "250");
        smtp.expect(format!("RCPT TO:<{BOB}>"), "250");
        assert_has!(smtp.data(), expected);
        site.wait(pause);
    }
}

#[test]
fn postfix_gives_awkward_mail_an_ordinary_answer() {
    awkward_mail(Kind::Postfix);
}

#[test]
fn sendmail_gives_awkward_mail_an_ordinary_answer() {
    awkward_mail(Kind::Sendmail);
}

#[test]
fn postfix_local_mail_and_clients_without_an_address_pass() {
    let site = Site::new("greylist.local_networks = []");
    let _daemon = site.start();
    let address = format!("unix:{}", site.path("milter.sock").display());
    let mta = Mta::start(Kind::Postfix, &address, &["non_smtpd_milters = $smtpd_milters"]);
    mta.submit("cron@mx.lab.test", BOB);
    mta.logged("status=sent");

    let mut smtp = Smtp::connect(&mta, "127.0.0.1");
    smtp.expect("XCLIENT ADDR=[UNAVAILABLE]", "220");
    smtp.expect("EHLO helo.example.net", "250");
    smtp.expect("MAIL FROM:<a@example.com>", "250");
    smtp.expect(format!("RCPT TO:<{BOB}>"), "250");

    let mut smtp = Smtp::connect(&mta, "127.0.0.1");
    smtp.expect("XCLIENT ADDR=192.0.2.1 LOGIN=carol", "220");
    smtp.expect("EHLO helo.example.net", "250");
    smtp.expect("MAIL FROM:<carol@example.org>", "250");
    smtp.expect(format!("RCPT TO:<{BOB}>"), "250");
    site.logged("reason=authenticated");
}

#[test]
fn a_second_postfix_queues_retries_and_delivers() {
    for kind in [Kind::Postfix, Kind::Sendmail] {
        let (site, address) = site_on(true, "");
        let _daemon = site.start();
        let receiver = Mta::start(kind, &address, &[]);
        let sender = Mta::sender(&receiver);
        sender.submit("alice@example.net", BOB);
        sender.logged("status=deferred");
        site.wait(60);
        sender.logged("status=sent");
        receiver.logged("X-Greylist: delayed 60 seconds");
        assert!(!sender.log().contains("status=bounced"));
    }
}
