//! Recipients that the MTA refuses by itself. They can spring a trap, and nothing else.

use greygate_tests::mta::{Kind, Mta};
use greygate_tests::smtp::{Smtp, deliver};

use super::mtas::site_on;
use crate::prelude::*;

/// A client earns trust, writes to `trap`, which is no mailbox, and is a stranger again.
pub fn springs(site: &Site, mta: &Mta, trap: &str) {
    let send = |sender, recipient| deliver(mta, "127.0.0.2", sender, recipient);
    assert_has!(send("alice@example.com", "bob@example.org"), "Greylisted");
    site.wait(60);
    assert_has!(send("alice@example.com", "bob@example.org"), "250 ");
    assert_has!(send("", trap), "550 ");
    assert_has!(send("anna@example.com", "bob@example.org"), "250 ");
    assert_has!(send("alice@example.com", trap), "550 ");
    assert_has!(send("amy@example.com", "bob@example.org"), "Greylisted");
    site.logged("spam trap: revoked");
}

#[test]
fn a_trap_that_is_no_mailbox_fires_and_other_unknown_users_leave_no_trace() {
    for (kind, lines) in
        [(Kind::Postfix, &["local_recipient_maps = inline:{root=1}"][..]), (Kind::Sendmail, &[])]
    {
        let (site, milter) = site_on(false, "greylist.spam_traps = ['trap@mx.lab.test']");
        let _daemon = site.start();
        let mta = Mta::start(kind, &milter, lines);
        springs(&site, &mta, "trap@mx.lab.test");

        let mut smtp = Smtp::connect(&mta, "127.0.0.3");
        smtp.expect("MAIL FROM:<eve@example.edu>", "250");
        for _ in 0..2 {
            smtp.expect("RCPT TO:<unknown-user@mx.lab.test>", "550");
            smtp.expect("RCPT TO:<bob@example.org>", "451");
        }
        smtp.expect("RSET", "250");
        smtp.expect("MAIL FROM:<>", "250");
        smtp.expect("RCPT TO:<unknown-user@mx.lab.test>", "550");
        smtp.expect("RCPT TO:<abuse@example.org>", "250");
        assert_has!(smtp.data(), "250 ");
        site.logged("recipient=abuse@");
        assert!(!(site.log() + &site.run("export")).contains("unknown-user"));
    }
}

#[test]
fn a_trap_in_sendmails_virtusertable_fires() {
    let (site, milter) = site_on(false, "greylist.spam_traps = ['trap@example.org']");
    let _daemon = site.start();
    let entry = "trap@example.org no-such-user\n";
    assert_has!(std::fs::read_to_string(repository("docs/sendmail.md")).unwrap(), entry);
    let table = format!("FEATURE(`virtusertable', `text -k0 -v1 {}')", site.write("table", entry));
    let mta = Mta::start(Kind::Sendmail, &milter, &[&table, "VIRTUSER_DOMAIN(`example.org')"]);
    springs(&site, &mta, "trap@example.org");
}

/// Postfix names the mailer `error` for these too, although it accepts them.
#[test]
fn a_virtual_alias_is_judged_as_typed() {
    let settings = "greylist.spam_traps = ['trap@']\nwhitelist.recipients = ['bob@example.org']";
    let (site, milter) = site_on(false, settings);
    let _daemon = site.start();
    let lines = [
        "virtual_alias_domains = alias.example",
        "virtual_alias_maps = inline:{sales@alias.example=bob@example.org}",
    ];
    let mta = Mta::start(Kind::Postfix, &milter, &lines);
    for recipient in ["sales@alias.example", "\"sales\"@alias.example"] {
        assert_has!(deliver(&mta, "127.0.0.3", "alice@example.com", recipient), "451 ");
    }
    site.logged("recipient=sales@alias.example");
}
