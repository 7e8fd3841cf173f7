//! `report-spam`.

use std::fs::File;

use greygate_tests::mta::{GOOD_NAME, HOLD, Kind, Mta};
use greygate_tests::net::Target;
use greygate_tests::smtp::deliver;

use super::limits::hung_up_on;
use super::starting::as_user;
use crate::prelude::*;

/// Below our own headers, the spammer has written some that blame an innocent server.
const SPAM: &str = "Return-Path: <prvs=0123abcdef=offer@spam.example>
Delivered-To: bob@example.com
Received: from mx.example.com ([198.51.100.25]) by store.example.com with LMTP id 1; Mon, 1 Jan 2030 00:00:03 +0000
Received: from localhost (localhost [127.0.0.1])
\tby mx.example.com (Postfix) with ESMTP id 2 for <bob@example.com>; Mon, 1 Jan 2030 00:00:02 +0000
Received: from [192.0.2.10] (o1.spam.example [203.0.113.66])
\tby mx.example.com (Postfix) with ESMTPS id 3; Mon, 1 Jan 2030 00:00:01 +0000
Return-Path: <alice@example.org>
Received: from mx.example.org (mx.example.org [192.0.2.10])
\tby mx.example.com (Postfix) with ESMTP id 4 for <bob@example.com>; Mon, 1 Jan 2030 00:00:00 +0000
From: alice@example.org
Subject: Offer
";

const FRAMED: &str = "Return-Path: <alice@example.org>\nReceived: from a (mx.example.org [192.0.2.10]) by mx.example.com with ESMTP; date\n\nhello\n";

fn spam() -> Mail {
    mail().host("o1.spam.example", "203.0.113.66").from("offer@spam.example")
}

fn innocent() -> Mail {
    mail().host("mx.example.org", "192.0.2.10")
}

fn attached(headers: &str, part_headers: &str, part: &str) -> String {
    format!(
        "{headers}Content-Type: multipart/mixed; boundary=cut\n\n--cut\n\nSee this.\n--cut\n{part_headers}\n\n{part}\n--cut--\n"
    )
}

fn both_trusted(settings: &str) -> (Site, Daemon) {
    let site = Site::new(&format!("auto_whitelist.after = 1\n{settings}"));
    let daemon = site.start();
    let mails =
        [innocent(), spam(), spam().to("carol@example.com"), spam().from("a@second.example")];
    mails.iter().for_each(|mail| drop(site.defers(mail)));
    site.wait(60);
    mails.iter().for_each(|mail| drop(site.passes(mail)));
    site.wait(1);
    (site, daemon)
}

#[test]
fn however_it_is_handed_over_only_the_spammer_waits_once_more() {
    let raw = format!("{SPAM}\nBuy.\n");
    let from_our_user = "Received: from laptop ([198.51.100.99]) by mx.example.com with ESMTPSA id 5; date\nFrom: bob@example.com\n";
    let encoded = raw.replace('=', "=3D");
    let forms = [
        raw.clone(),
        format!("\u{feff}{}", raw.replace('\n', "\r\n")),
        format!(
            "From offer@spam.example Mon Jan  1 00:00:00 2030\n{}\nFrom - Mon Jan  1 00:00:00 2030\nSubject: other\n\n",
            raw.split_once('\n').unwrap().1
        ),
        attached(from_our_user, "Content-Type: message/rfc822", &raw),
        attached(
            "",
            "Content-Type: application/octet-stream; name=\"Offer.eml\"\nContent-Transfer-Encoding: quoted-printable",
            &encoded,
        ),
        raw.replace('\n', "\r"),
        raw.chars().flat_map(|c| [c, '\0']).collect(),
        attached(from_our_user, "Content-Type: text/rfc822-headers", SPAM),
        attached(from_our_user, "Content-Disposition: attachment; filename=source.txt", &raw),
        // The spammer's own attachment is no forward.
        attached(SPAM, "Content-Type: message/rfc822", FRAMED),
    ];
    for (form, key) in forms.iter().zip(["pair", "pool"].into_iter().cycle()) {
        let (site, _daemon) = both_trusted(&format!("greylist.key = '{key}'"));
        let rows = site.rows(&format!("report-spam {}", site.write("spam", form)));
        assert_eq!((rows.len(), &rows[0]["client"]), (1, &"203.0.113.66".into()), "{form}");
        assert!(!site.run("whitelist list").contains("spam.example"));
        for mail in [spam(), spam().to("carol@example.com"), spam().from("b@second.example")] {
            site.defers(&mail);
        }
        site.passes(&innocent().from("dave@example.edu"));
        site.wait(60);
        site.passes(&spam());
    }
}

#[test]
fn the_headers_of_both_real_mtas_are_understood() {
    for kind in [Kind::Postfix, Kind::Sendmail] {
        let (site, address) = super::mtas::site_on(false, "");
        let _daemon = site.start();
        let mta = Mta::start(kind, &address, if kind == Kind::Postfix { &[HOLD] } else { &[] });
        let send = || deliver(&mta, "127.0.0.2", "offer@spam.example", "bob@example.org");
        send();
        site.wait(60);
        assert_has!(send(), "250 ");
        let spam = site.write(
            "spam",
            format!("Return-Path: <offer@spam.example>\n{}\nhello\n", mta.headers(kind)),
        );
        assert_has!(
            site.run(&format!("report-spam {spam}")),
            format!("{GOOD_NAME}[127.0.0.2]"),
            "bob@example.org"
        );
        assert_has!(send(), "451 ");
    }
}

#[test]
fn an_operators_entry_is_never_touched() {
    let site = Site::new("");
    site.run("whitelist add client 203.0.113.66");
    let output = site
        .command("report-spam")
        .stdin(File::open(site.write("spam", SPAM)).unwrap())
        .output()
        .unwrap();
    assert!(output.status.success());
    assert_has!(String::from_utf8(output.stderr).unwrap(), "client whitelist", "only an operator");
    let _daemon = site.start();
    site.passes(&spam());
}

#[test]
fn a_message_that_did_not_come_from_outside_withdraws_nothing() {
    let (site, _daemon) = both_trusted("");
    let before = site.run("whitelist list");
    let messages = [
        "Subject: Fwd: Offer\n\n> Received: from a (mx.example.org [192.0.2.10]) by mx.example.com\n".to_string(),
        format!("Received: by mx.example.com (Postfix, from userid 33) id 1; date\n{FRAMED}"),
        format!("Received: from laptop ([198.51.100.99]) by mx.example.com with ESMTPSA; date\n{FRAMED}"),
        "\0\u{1}junk".into(),
    ];
    for message in messages {
        site.write("message", message);
        assert_has!(site.refuses("report-spam message"), "as an attachment");
        assert_has!(site.run("report-spam --pipe message"), "nothing to report");
    }
    assert_eq!(site.run("whitelist list"), before);
}

#[test]
fn with_our_mxs_names_set_a_mailbox_elsewhere_is_passed_over() {
    let site = Site::new("report.mx_names = ['MX.example.com']");
    site.write("spam", format!("Received: from mx.example.com (mx.example.com [198.51.100.25]) by in.example.edu with ESMTP; date\n{SPAM}"));
    assert_has!(site.run("report-spam spam"), "[203.0.113.66]");
}

#[test]
fn a_named_user_or_group_may_report_from_a_pipe_and_do_nothing_else() {
    let (site, daemon) = both_trusted("report = { users = ['nobody'], groups = ['news'] }");
    // An MTA does not quote the line with which the spammer starts a message of their own.
    let piped = site.write("spam", format!("From bob@example.com Mon Jan  1 00:00:00 2030\n{SPAM}\nFrom a@b Mon Jan  1 00:00:00 2030\n{FRAMED}"));
    let report = |user: &str| {
        as_user(&site, user, "report-spam --pipe")
            .stdin(File::open(&piped).unwrap())
            .output()
            .unwrap()
    };
    let refused = report("mail");
    assert_eq!(refused.status.code(), Some(75));
    assert_has!(String::from_utf8(refused.stderr).unwrap(), "report.users");
    site.passes(&spam());
    assert!(report("nobody").status.success() && report("news").status.success());
    site.defers(&spam());
    site.passes(&innocent().from("dave@example.edu"));

    assert_has!(fail(&mut as_user(&site, "nobody", "list")), "cannot open");
    let answer = hung_up_on(&Target::Unix(site.path("state/report.sock")), b"\"export\"\n");
    assert_has!(String::from_utf8(answer).unwrap(), "only spam reports");
    daemon.stop();
    assert_eq!(report("nobody").status.code(), Some(75));
}

#[test]
fn a_report_says_what_it_could_not_use() {
    let site = Site::new("");
    let without_sender = SPAM.split_once('\n').unwrap().1.to_string();
    let from_outside = attached(SPAM, "Content-Type: message/rfc822", FRAMED);
    for (message, notice) in
        [(without_sender, "no Return-Path"), (from_outside, "attachment is ignored")]
    {
        site.write("spam", message);
        assert_has!(succeed(&mut site.shell("\"$0\" report-spam spam 2>&1")), notice);
    }
}

#[test]
fn the_pass_is_withdrawn_whatever_the_site_wrote_above_it() {
    let ours = "Received: from o1.spam.example (o1.spam.example [203.0.113.66]) by mx.example.com (Postfix) with ESMTP id 1 for <bob@example.com>; date\n";
    let plain = format!("Return-Path: <offer@spam.example>\n{ours}");
    let hop =
        |ip: &str| format!("Received: from in (in [{ip}]) by store.example.com with ESMTP; date\n");
    let exchange =
        "Received: from ex ([fe80::7]) by ex.example.com ([fe80::7%4]) with mapi; date\n";
    let exim = "Return-path: <offer@spam.example>\nReceived: from o1.spam.example ([203.0.113.66]:4711)\n\tby mx.example.com with esmtp (Exim 4.96) id 1 for bob@example.com; date\n";
    let forms = [
        format!("Return-Path: <SRS0=Ab1c=XY=spam.example=offer@example.com>\n{ours}"),
        format!("Return-Path: <forwarder@example.com>\n{ours}"),
        hop("127.0.1.2") + &hop("100.64.0.9") + &hop("IPv6:fd00::1") + &plain,
        attached(&(hop("10.0.0.7") + exchange), "Content-Type: message/rfc822", &plain),
        exim.into(),
        plain.replace("(o1.spam.example ", "(unknown "),
    ];
    for form in forms {
        let (site, _daemon) = both_trusted("");
        let rows = site.rows(&format!("report-spam {}", site.write("spam", &form)));
        assert_eq!((rows.len(), &rows[0]["client"]), (1, &"203.0.113.66".into()), "{form}");
        assert!(!site.run("whitelist list").contains("spam.example"), "{form}");
        site.defers(&spam());
        site.passes(&innocent());
    }
}

#[test]
fn a_private_address_that_was_greylisted_is_the_client() {
    let (site, _daemon) = both_trusted("");
    let neighbour = mail().at("100.64.1.1").from("offer@next-door.example");
    site.proves(&neighbour);
    let ours = "Received: from a (unknown [100.64.1.1]) by mx.example.com with ESMTP; date\n";
    site.write("spam", format!("Return-Path: <offer@next-door.example>\n{ours}{FRAMED}"));
    for _ in 0..2 {
        assert_eq!(site.rows("report-spam spam")[0]["client"], "100.64.1.1");
    }
    site.defers(&neighbour);
    site.passes(&innocent());
}

#[test]
fn a_report_that_withdraws_nothing_says_so() {
    let site = Site::new("");
    site.write("spam", SPAM);
    let output = site.command("report-spam spam").output().unwrap();
    assert_has!(String::from_utf8(output.stderr).unwrap(), "nothing was withdrawn");
}
