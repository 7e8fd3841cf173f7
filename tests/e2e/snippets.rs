//! The lines that the manual gives for each MTA are those in etc/mta, and work.

use std::fs;

use greygate_tests::mta::{Kind, Mta};
use greygate_tests::net::free_port;
use greygate_tests::smtp::{Smtp, deliver};

use crate::prelude::*;

/// Starts an MTA with a snippet that `pages` must show, moved from its usual port to `port`.
fn mta_with(kind: Kind, snippet: &str, pages: &[&str], port: u16) -> Mta {
    let snippet = fs::read_to_string(repository(&format!("etc/mta/{snippet}"))).unwrap();
    pages
        .iter()
        .for_each(|page| assert_has!(fs::read_to_string(repository(page)).unwrap(), snippet));
    let snippet = snippet.replace("8894", &port.to_string()).replace("10023", &port.to_string());
    Mta::start(kind, "", &snippet.lines().collect::<Vec<_>>())
}

/// Mail is deferred, passes on retry, and passes when the daemon is gone.
fn greylists_and_fails_open(site: &Site, mta: &Mta) {
    let daemon = site.start();
    for sender in ["", "alice@example.com"] {
        assert_has!(deliver(mta, "127.0.0.3", sender, "bob@example.org"), "4.7.1", "Greylisted");
        site.wait(61);
        assert_has!(deliver(mta, "127.0.0.3", sender, "bob@example.org"), "250 ");
    }
    mta.logged("X-Greylist: delayed 61 seconds");
    let mut relaying = Smtp::connect(mta, "127.0.0.3");
    relaying.expect("MAIL FROM:<alice@example.com>", "250");
    assert_has!(relaying.say("RCPT TO:<postmaster@elsewhere.example>"), "Relay", "denied");
    daemon.stop();
    assert_has!(deliver(mta, "127.0.0.4", "carol@example.edu", "bob@example.org"), "250 ");
}

#[test]
fn the_milter_in_both_mtas() {
    for (kind, snippet, page) in [
        (Kind::Postfix, "postfix-milter.cf", "docs/postfix.md"),
        (Kind::Sendmail, "sendmail.mc", "docs/sendmail.md"),
    ] {
        let port = free_port();
        let site = Site::new(&format!("listen.milter = 'inet:{port}@127.0.0.1'"));
        greylists_and_fails_open(&site, &mta_with(kind, snippet, &[page, "README.md"], port));
    }
}

#[test]
fn a_socket_in_postfixs_chroot() {
    let mta = mta_with(Kind::Postfix, "postfix-chroot.cf", &["docs/postfix.md"], 0);
    let directory = mta.path("queue/greygate");
    succeed(
        std::process::Command::new("install")
            .args(["-d", "-m2750", "-onobody", "-gmail"])
            .arg(&directory),
    );
    // As under systemd: no root, and the socket gets its group from the directory.
    let site = Site::new(&format!(
        "listen = {{ milter = 'unix:{}/milter.sock', socket_mode = '0660' }}",
        directory.display()
    ));
    set_mode(&site.path(""), 0o777);
    let _daemon = site.start_with(&mut super::starting::as_user(&site, "nobody", "serve"));
    assert_has!(deliver(&mta, "127.0.0.3", "alice@example.com", "bob@example.org"), "451 4.7.1");
}

#[test]
fn the_policy_service_in_postfix() {
    let port = free_port();
    let site = Site::new(&format!("listen.policy = 'inet:127.0.0.1:{port}'"));
    greylists_and_fails_open(
        &site,
        &mta_with(Kind::Postfix, "postfix-policy.cf", &["docs/postfix.md"], port),
    );
}
