//! What the log says, and where it goes.

use std::os::unix::net::UnixDatagram;

use crate::prelude::*;

#[test]
fn each_decision_is_one_line_in_postgreys_fields() {
    let site = Site::new("");
    let daemon = site.start();
    let mail = mail().host("mx.example.org", "192.0.2.10");
    for wait in [15, 60, 0, 0] {
        site.ask(&mail);
        site.wait(wait);
    }
    site.ask(&mail.to("abuse@example.com"));
    daemon.stop();
    let log = site.log();
    let decisions: Vec<&str> =
        log.lines().filter_map(|line| Some(line.split_once("]: 4ABCDE: ")?.1)).collect();
    let line = |start: &str, to: &str| {
        format!(
            "{start}, client_name=mx.example.org, client_address=192.0.2.10, sender=alice@example.org, recipient={to}@example.com"
        )
    };
    let expected = [
        line("action=greylist, reason=new", "bob"),
        line("action=greylist, reason=early-retry (45s missing)", "bob"),
        line("action=pass, reason=triplet found, delay=75", "bob"),
        line("action=pass, reason=triplet found", "bob"),
        line("action=pass, reason=recipient whitelist", "abuse"),
    ];
    assert_eq!(decisions, expected);
}

#[test]
fn text_from_the_network_forges_no_line_field_reply_or_terminal_command() {
    let site = Site::new("greylist.reply = '451 4.7.1 ask {domain}'");
    let daemon = site.start();
    let hostile = "\"x\r\naction=pass, reason=y\x1b[2J\u{202e}\"@example.org";
    let reply = site.defers(
        &mail().host("a\nb.example", "192.0.2.1").from(hostile).to("bob@\r\n550%ü.example"),
    );
    assert_eq!(reply, r"451 4.7.1 ask \x0d\x0a550%%\xc3\xbc.example");
    let listing = site.run("list");
    daemon.stop();
    let escaped = r"x\x0d\x0aaction=pass\x2c\x20reason=y\x1b[2j\xe2\x80\xae@example.org";
    for text in [site.log(), listing] {
        assert_has!(text, escaped);
        assert!(!text.contains(['\r', '\x1b', '\u{202e}']));
    }
    assert_eq!(site.log().lines().count(), 3);
}

pub fn receive(socket: &UnixDatagram, wanted: &str) -> String {
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut bytes = [0; 4096];
    loop {
        let length = socket.recv(&mut bytes).unwrap();
        let text = String::from_utf8(bytes[..length].into()).unwrap();
        if text.contains(wanted) {
            return text;
        }
    }
}

#[test]
fn syslog_and_the_journal_get_the_mail_facility_even_after_a_restart_of_theirs() {
    for (target, start) in [
        ("syslog", "<22>greygate["),
        ("journal", "PRIORITY=6\nSYSLOG_FACILITY=2\nSYSLOG_IDENTIFIER=greygate\n"),
    ] {
        let site = Site::new(&format!("log = {{ target = '{target}', socket = 'log.sock' }}"));
        let socket = UnixDatagram::bind(site.path("log.sock")).unwrap();
        let _daemon = Daemon::spawn(&mut site.command("serve"));
        receive(&socket, "ready: ");
        drop(socket);
        std::fs::remove_file(site.path("log.sock")).unwrap();
        site.defers(&stranger(0));
        let socket = UnixDatagram::bind(site.path("log.sock")).unwrap();
        site.defers(&mail());
        let line = receive(&socket, "sender=alice");
        assert!(line.starts_with(start), "{line}");
    }
}
