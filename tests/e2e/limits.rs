//! Floods and oversized input, under a cap on memory.

use std::io::{Read, Write};
use std::process::Command;

use greygate_tests::milter::{self, OFFER, Session, Step};
use greygate_tests::net::Target;

use crate::prelude::*;

/// Starts the daemon with so little memory that holding what a client announces would end it.
pub fn capped(site: &Site) -> Daemon {
    let daemon = site.start();
    succeed(
        Command::new("prlimit").arg("--data=1300000000").arg(format!("--pid={}", daemon.0.id())),
    );
    daemon
}

/// Sends `bytes`, and returns what came back before the daemon hung up.
pub fn hung_up_on(target: &Target, bytes: &[u8]) -> Vec<u8> {
    let (mut socket, mut answer) = (target.connect().unwrap(), Vec::new());
    let _ = socket.write_all(bytes);
    match socket.read_to_end(&mut answer) {
        Err(error) if error.kind() != std::io::ErrorKind::ConnectionReset => panic!("{error}"),
        _ => answer,
    }
}

#[test]
fn two_thousand_idle_connections_are_served_and_more_than_the_limit_are_refused() {
    let (_, most) =
        nix::sys::resource::getrlimit(nix::sys::resource::Resource::RLIMIT_NOFILE).unwrap();
    nix::sys::resource::setrlimit(nix::sys::resource::Resource::RLIMIT_NOFILE, most, most).unwrap();
    let site = Site::on_real_time("listen.max_connections = 2001");
    let daemon = site.start_with(&mut site.shell("ulimit -Sn 1024; exec \"$0\" serve"));
    let mut idle: Vec<Session> =
        (0..2001).map(|_| Session::open(&site.milter()).unwrap()).collect();
    assert!(hung_up_on(&site.milter(), OFFER).is_empty());
    assert_has!(site.logged("connection refused"), "2001", "listen.max_connections");
    site.run("list");
    for (number, session) in (0..).zip(&mut idle) {
        assert!(!session.run(Step::all(&stranger(number))).unwrap().passed());
    }
    assert!(daemon.peak_mib() < 150.0);
    drop(idle);
    eventually("there is room again", || milter::ask(&site.milter(), &mail()).is_ok());
}

#[test]
fn an_announced_frame_takes_no_memory_and_an_oversized_one_ends_only_its_connection() {
    let site = Site::on_real_time("");
    let daemon = capped(&site);
    let announce = |_| {
        let mut socket = site.milter().connect().unwrap();
        socket.write_all(&[OFFER, b"\0\x01\x7f\0R"].concat()).unwrap();
        socket
    };
    let _waiting: Vec<_> = (0..600).map(announce).collect();
    for frame in
        [&b"\xff\xff\xff\xffR"[..], b"\0\x0f\xff\xffR", b"\0\0\0\0", b"GET / HTTP/1.0\r\n\r\n"]
    {
        assert!(hung_up_on(&site.milter(), frame).is_empty());
    }
    site.logged("milter connection closed");
    site.defers(&mail());
    assert!(daemon.peak_mib() < 80.0);
}

#[test]
fn junk_in_well_formed_frames_harms_nobody_else() {
    let site = Site::on_real_time("");
    let _daemon = capped(&site);
    let mut random = fastrand::Rng::with_seed(5);
    let pieces: [&[u8]; 10] =
        [b"\0", b"\0", b"4", b"6", b"<", b">", b"@", b"\xff", b"192.0.2.1", b"i"];
    for _ in 0..500 {
        let mut bytes = OFFER.to_vec();
        for _ in 0..12 {
            let body: Vec<&[u8]> = (0..random.usize(1..8))
                .map(|_| random.choice(pieces).unwrap())
                .chain([&b"\0"[..]])
                .collect();
            bytes.extend(milter::frame(*random.choice(b"ABCDDEHKLMMMNORRRTU").unwrap(), &body));
        }
        hung_up_on(&site.milter(), &[&bytes, milter::QUIT].concat());
    }
    site.defers(&mail());
    site.logged("sender=alice");
    assert!(!site.log().contains("internal error"));
}

#[test]
fn a_bounce_to_endless_recipients_is_cut_off_after_a_thousand() {
    let site = Site::on_real_time("");
    let _daemon = capped(&site);
    let bounce = mail().from("");
    let recipients =
        (0..3000).map(|number| Step::rcpt(&bounce.to(format!("{number}@example.com"))));
    let steps = [Step::connect(&bounce), Step::mail(&bounce)].into_iter().chain(recipients);
    let mut session = Session::open(&site.milter()).unwrap();
    assert_has!(session.run(steps).unwrap().deferral.unwrap(), "452 4.5.3");
    assert!(session.run([Step::end()]).unwrap().at_end);
    assert_eq!(site.rows("list").len(), 1000);
}

#[test]
fn a_bad_or_endless_control_request_is_refused() {
    let site = Site::on_real_time("");
    let _daemon = capped(&site);
    let control = Target::Unix(site.path("state/control.sock"));
    assert_has!(
        String::from_utf8(hung_up_on(&control, &vec![b'['; 8 << 20])).unwrap(),
        "larger than 8 MiB"
    );
    for junk in
        [&b"\xff\n"[..], b"{\"explain\":7}\n", &[vec![b'['; 100_000], b"\n".into()].concat()]
    {
        assert_has!(String::from_utf8(hung_up_on(&control, junk)).unwrap(), "does not understand");
    }
    site.run("list");
}

#[test]
fn an_endless_list_file_is_refused() {
    let site = Site::on_real_time("whitelist.client_files = ['clients']");
    site.write("clients", "");
    let daemon = capped(&site);
    site.write("clients", "? ?\n".repeat(2000));
    assert_has!(site.reload(&daemon), "is it a client list?");
    site.configure("whitelist.client_files = ['/dev/zero']");
    assert_has!(site.reload(&daemon), "larger than 64 MiB");
    site.defers(&mail());
}

/// Records are dropped with each commit, and what is left must not depend on when those fall.
fn on_a_small_store(test: impl Fn(&Site)) {
    for flush_interval in ["0s", "1h"] {
        let site = Site::new(&format!(
            "store = {{ max_records = 200, flush_interval = '{flush_interval}' }}"
        ));
        let _daemon = site.start();
        test(&site);
    }
}

fn flood(site: &Site, mails: impl Iterator<Item = Mail>) {
    mails.for_each(|mail| drop(site.defers(&mail)));
    eventually("the store is within its cap", || site.rows("list").len() <= 200);
}

#[test]
fn a_flood_drops_the_oldest_pending_records_and_nothing_else() {
    on_a_small_store(|site| {
        site.run("whitelist add sender listed.example");
        site.proves(&mail());
        // Slowly, or it would be a fault.
        flood(site, (0..1000).map(stranger).inspect(|_| site.wait(30)));
        let stored = site.stored_senders();
        assert!(stored.contains(&mail().sender));
        assert_eq!(
            [0, 750, 850, 999].map(|number| stored.contains(&stranger(number).sender)),
            [false, false, true, true]
        );
        assert_has!(site.run("whitelist list"), "listed.example", "example.org");
        site.logged("store full");
    });
}

#[test]
fn one_network_pays_for_its_own_flood() {
    on_a_small_store(|site| {
        flood(site, (0..100).map(stranger));
        flood(
            site,
            (1000..2000).map(|number| stranger(number).at(&format!("203.0.113.{}", number % 250))),
        );
        flood(
            site,
            (2000..3000).map(|number| stranger(number).at(&format!("2001:db8:1:{number}::1"))),
        );
        // Retrying them all would not show it: what they earn takes the room of those that wait.
        let stored = site.stored_senders();
        let (kept, lost): (Vec<Mail>, Vec<Mail>) =
            (0..100).map(stranger).partition(|mail| stored.contains(&mail.sender));
        // One network in 65,536, chosen by the database's secret, is counted with each flooder.
        assert!(lost.len() <= 2, "{} were dropped", lost.len());
        site.wait(60);
        site.passes(&kept[0]);
    });
}

#[test]
fn a_store_full_of_passed_mail_still_has_room_for_a_newcomer() {
    on_a_small_store(|site| {
        for number in 0..300 {
            site.proves(&stranger(number));
        }
        site.defers(&mail());
        flood(site, (1000..1010).map(stranger));
        site.wait(60);
        site.passes(&mail());
    });
}
