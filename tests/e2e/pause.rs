//! `greylist.pause_address`, and what docs/pause.md says of it.

use std::fs;
use std::process::Command;
use std::sync::atomic::{AtomicU64, Ordering};

use greygate_store::Time;
use greygate_tests::mta::{Kind, Mta};
use greygate_tests::net::{Target, free_port};
use greygate_tests::policy::OverPolicy;
use greygate_tests::redis::{Redis, settings};
use greygate_tests::smtp::{Smtp, deliver};
use nix::sys::signal::Signal;
use serde_json::Value;

use super::mtas::site_on;
use crate::prelude::*;

const ON: &str = "greylist.pause_address = 'pause@example.org'\n";
const PAUSE: &str = "pause@example.org";
const BOB: &str = "bob@example.org";
const NOTE: &str = "pause, asked for by mail";
/// Its mail passes at the first attempt.
const LISTED: &str = "whitelist.clients = ['192.0.2.10', '127.0.0.2']\n";

fn forged() -> Mail {
    mail().from(BOB).to(PAUSE)
}

fn local() -> Mail {
    forged().at("127.0.0.1")
}

fn logged_in() -> Mail {
    forged().at("203.0.113.1").login("bob")
}

/// Whether a new stranger's mail to the user passes.
fn is_paused(site: &impl Greylister, user: &str) -> bool {
    static STRANGERS: AtomicU64 = AtomicU64::new(0);
    site.ask(&stranger(STRANGERS.fetch_add(1, Ordering::SeqCst)).to(user)).passed()
}

fn entries(site: &Site) -> Vec<Value> {
    site.rows("whitelist list").into_iter().filter(|row| row["origin"] == "manual").collect()
}

fn end_of(entry: &Value) -> Option<u64> {
    serde_json::from_value::<Option<Time>>(entry["expires"].clone()).unwrap().map(Time::secs)
}

fn on_redis(redis: &Redis, more: &str) -> Site {
    Site::new(&format!("{ON}{LISTED}{}{more}", settings([redis])))
}

#[test]
fn it_holds_at_once_for_that_user_shows_outlasts_a_restart_and_ends() {
    for request in [logged_in(), local()] {
        let site = Site::new(ON);
        let daemon = site.start();
        assert!(!is_paused(&site, BOB));
        site.passes(&request);
        assert!(is_paused(&site, BOB) && is_paused(&site, "Bob+shop@example.org"));
        for other in ["carol@example.org", "bob@example.com", "bob@sub.example.org", PAUSE] {
            assert!(!is_paused(&site, other), "{other}");
        }
        let end = START + 30 * MINUTE;
        site.logged(&format!("paused greylisting for {BOB} until {}", Time::from_secs(end)));
        let [entry] = &entries(&site)[..] else { panic!("not one entry") };
        assert_eq!([&entry["kind"], &entry["value"], &entry["note"]], ["recipient", BOB, NOTE]);
        assert_eq!(end_of(entry), Some(end));
        assert!(site.rows(&format!("list --sender {PAUSE}")).is_empty());

        daemon.stop();
        let _daemon = site.start();
        site.set_clock(end);
        assert!(is_paused(&site, BOB));
        site.wait(1);
        assert!(!is_paused(&site, BOB) && entries(&site).is_empty());
        site.defers(&mail().from(PAUSE).to(BOB));
    }
}

/// Nothing ever reads the entries again in a `Sim`.
#[test]
fn it_needs_no_reading_of_the_entries_and_a_repeat_prolongs_it() {
    let sim = Sim::new(&format!("{ON}greylist.pause = '10m'"));
    sim.passes(&logged_in());
    assert!(is_paused(sim.at(500), BOB));
    sim.passes(&logged_in());
    assert!(is_paused(sim.at(1100), BOB));
    assert!(!is_paused(sim.at(1101), BOB));
}

#[test]
fn the_operator_can_end_it_and_the_user_can_ask_again() {
    let site = Site::new(ON);
    let _daemon = site.start();
    for _ in 0..3 {
        site.passes(&logged_in());
        assert!(is_paused(&site, BOB));
        site.run(&format!("whitelist remove recipient {BOB}"));
        assert!(!is_paused(&site, BOB));
    }
}

#[test]
fn any_spelling_pauses_the_users_real_address() {
    let sim = Sim::new("greylist.pause_address = 'Pause@Example.ORG'");
    let spellings = [
        ("Ann@Example.org", "PAUSE@example.ORG", "ann@example.org"),
        ("\"ben\"@example.org.", "\"pause\"@example.org.", "ben@example.org"),
        ("cat+shop@example.org", "pause+now@example.org", "cat@example.org"),
        (
            "prvs=0123abcdef=dan+x@example.org",
            "@relay.example:pause@example.org",
            "dan@example.org",
        ),
        ("btv1==0123abc==eve@example.org", PAUSE, "eve@example.org"),
        ("u-12345-67890@example.org", PAUSE, "u-12345-67890@example.org"),
        ("+4912345@example.org", PAUSE, "+4912345@example.org"),
        ("jörg@example.org", PAUSE, "jörg@example.org"),
    ];
    for (sender, recipient, user) in spellings {
        sim.passes(&logged_in().from(sender).to(recipient));
        assert!(is_paused(&sim, user), "{sender}");
    }
    for other in ["pause@example.com", "pause@sub.example.org", "pauses@example.org", "pause"] {
        sim.passes(&logged_in().to(other));
    }
    assert!(!is_paused(&sim, BOB) && !is_paused(&sim, "u-12345-67891@example.org"));
}

#[test]
fn bounces_and_senders_that_would_mean_more_start_none() {
    let senders = [
        "",
        "MAILER-DAEMON",
        "MAILER-DAEMON@example.org",
        "prvs=0123abcdef=mailer-daemon+x@example.org",
        "double-bounce@example.org",
        "double-bounce1a2b@example.org",
        "SRS0=hash=tt=example.net=bob@example.org",
        PAUSE,
        "bob@",
        "bob",
        "@example.org",
        "example.org",
        "*@example.org",
        "/./",
        "/.|@example.org/",
        "prvs=0123abcdef=@example.org",
        "bob%example.org@example.net",
    ];
    for bounces in ["data", "rcpt", "never"] {
        let site = Site::new(&format!("{ON}greylist.bounces = '{bounces}'"));
        let _daemon = site.start();
        for sender in senders {
            site.passes(&logged_in().from(sender));
            site.passes(&local().from(sender));
        }
        assert_eq!(entries(&site), [] as [Value; 0]);
        assert!(!is_paused(&site, BOB));
        assert_has!(site.logged("no pause for bob@:"), "one whole address");
    }
}

#[test]
fn an_operators_entry_is_never_shortened_and_keeps_its_note() {
    let redis = Redis::start("");
    for site in [Site::new(ON), on_redis(&redis, "")] {
        let _daemon = site.start();
        let cases =
            [("", None), ("--for 2h", Some(START + 2 * HOUR)), ("--for 5m", Some(START + 1800))];
        for (lasting, end) in cases {
            site.run(&format!("whitelist add recipient {BOB} --note mine {lasting}"));
            site.passes(&logged_in());
            let [entry] = &entries(&site)[..] else { panic!("not one entry") };
            assert_eq!((end_of(entry), entry["note"].as_str()), (end, Some("mine")));
        }
        site.wait(29 * MINUTE);
        assert!(is_paused(&site, BOB));
    }
}

#[test]
fn nor_is_one_that_redis_has_lost() {
    let redis = Redis::start("");
    let site = on_redis(&redis, "");
    let _daemon = site.start();
    site.run(&format!("whitelist add recipient {BOB} --note mine"));
    site.run("whitelist add recipient carol@example.org --note mine --for 5m");
    redis.ask::<()>("FLUSHALL");
    site.passes(&logged_in());
    site.logged("Redis has lost");
    site.passes(&logged_in());
    site.passes(&logged_in().from("carol@example.org"));
    site.wait(29 * MINUTE);
    assert!(is_paused(&site, "carol@example.org"));
    assert!(entries(&site).iter().all(|entry| entry["note"] == "mine"));
    site.wait(DAY);
    assert!(is_paused(&site, BOB));
}

#[test]
fn thousands_of_requests_change_the_entries_once_a_minute() {
    let redis = Redis::start("");
    let site = on_redis(&redis, "");
    let _daemon = site.start();
    for _ in 0..10 {
        std::thread::scope(|scope| {
            for _ in 0..4 {
                scope.spawn(|| (0..50).for_each(|_| drop(site.passes(&logged_in()))));
            }
        });
        site.wait(15);
    }
    let history: String = redis.ask("GET greygate:{entries}history");
    assert_eq!(history.split(' ').nth(1), Some("3"));
    assert!(!site.log().contains("failed"));
}

#[test]
fn it_reaches_every_mx() {
    let redis = Redis::start("");
    let (one, two) = (on_redis(&redis, ""), on_redis(&redis, ""));
    let _daemons = (one.start(), two.start());
    one.passes(&local());
    assert!(is_paused(&one, BOB));
    assert_eq!(entries(&two)[0]["note"], NOTE);
    eventually("the pause arrives", || is_paused(&two, BOB));
    two.run(&format!("whitelist remove recipient {BOB}"));
    eventually("the pause goes", || !is_paused(&one, BOB));
}

#[test]
fn a_store_that_is_down_or_stalled_costs_the_pause_but_not_the_mail() {
    for stalls in [false, true] {
        let mut redis = Redis::start("");
        let site = Site::new(&format!(
            "{ON}store = {{ redis = '{}', on_error = 'defer', redis_timeout = '2s' }}",
            redis.url()
        ));
        let _daemon = site.start();
        match &redis.daemon {
            Some(server) if stalls => server.signal(Signal::SIGSTOP),
            _ => redis.daemon = None,
        }
        site.passes(&logged_in());
        site.logged(&format!("the pause for {BOB} failed"));
        site.passes(&local().from("carol@example.org"));
        site.logged("the pause for carol@example.org failed");
        assert!(!site.log().contains("paused greylisting"));
    }
}

#[test]
fn outside_mail_starts_none_even_if_it_is_handed_back_after_a_crash() {
    let site = Site::new(&format!("{ON}store.flush_interval = '1h'"));
    let daemon = site.start();
    site.proves(&forged());
    site.passes(&local());
    drop(daemon);
    let _daemon = site.start();
    site.wait(5 * DAY);
    site.passes(&local());
    assert_has!(site.logged(&format!("no pause for {BOB}")), "filter", "logs in");
    assert!(!is_paused(&site, BOB) && entries(&site).is_empty());

    site.passes(&logged_in());
    assert!(is_paused(&site, BOB));
    site.wait(HOUR);
    site.passes(&local());
    assert!(is_paused(&site, BOB));
}

#[test]
fn a_forgery_that_was_deferred_hinders_nobody() {
    let sim = Sim::new(ON);
    sim.defers(&forged());
    sim.passes(&local());
    assert!(is_paused(&sim, BOB));
}

#[test]
fn one_that_was_deferred_only_in_name_is_noted() {
    for lenient in ["dry_run = true", "policy_action = 'warn'"] {
        let site = Site::new(&format!("{ON}greylist.{lenient}"));
        let daemon = site.start();
        site.ask(&forged());
        daemon.stop();
        let _daemon = site.start();
        site.passes(&local());
        assert!(entries(&site).is_empty());
        site.passes(&logged_in());
        assert_eq!(entries(&site).len(), 1);
    }
}

#[test]
fn another_mx_knows_a_forgery_however_it_was_rewritten() {
    let redis = Redis::start("");
    let (one, two) = (on_redis(&redis, ""), on_redis(&redis, ""));
    let _daemons = (one.start(), two.start());
    let forgeries = [
        ("ann@example.org", PAUSE, "ann"),
        ("Ben", "PAUSE", "ben"),
        ("cat+x@host.example.org", "pause+y@example.net", "cat"),
        ("prvs=0123abcdef=dan@example.org", "pause%example.org@mx.example.org", "dan"),
        ("example.org!eve", "example.org!pause", "eve"),
        ("fay%example.org@mx.example.org", PAUSE, "fay"),
        // To provoke an automatic reply.
        (PAUSE, "gus@example.org", "gus"),
    ];
    for (sender, recipient, user) in forgeries {
        one.passes(&forged().from(sender).to(recipient));
        two.passes(&local().from(format!("{user}@example.org")));
        two.logged(&format!("no pause for {user}@"));
    }
    assert!(entries(&two).is_empty() && two.rows("list").is_empty());

    // The notes are part of a backup.
    let restored = Site::new(ON);
    restored.run(&format!("import {}", restored.write("backup", two.run("export"))));
    let _daemon = restored.start();
    restored.passes(&local().from("ann@example.org"));
    restored.passes(&local());
    assert!(!is_paused(&restored, "ann@example.org") && is_paused(&restored, BOB));
}

#[test]
fn nor_does_outside_mail_to_an_alias_of_the_address() {
    let sim = Sim::new(&format!("{ON}{LISTED}"));
    sim.passes(&forged().to("hurry@example.org"));
    sim.passes(&local());
    assert!(!is_paused(&sim, BOB));
    sim.passes(&logged_in());
    assert!(is_paused(&sim, BOB));
}

#[test]
fn not_even_if_its_sender_is_masqueraded() {
    let sim = Sim::new(&format!("{ON}{LISTED}"));
    sim.passes(&forged().from("bob@pc.example.org").to("hurry@example.org"));
    sim.passes(&local());
    assert!(!is_paused(&sim, BOB));
}

#[test]
fn the_operator_can_remove_the_note_of_a_namesake() {
    for (forget, works) in
        [("--sender carol@example.org", false), ("--sender bob@example.org", true), ("--all", true)]
    {
        let site = Site::new(&format!("{ON}{LISTED}store.privacy = true"));
        let _daemon = site.start();
        site.passes(&forged().from("bob@elsewhere.example"));
        site.run(&format!("forget {forget}"));
        site.passes(&local());
        assert_eq!(is_paused(&site, BOB), works, "{forget}");
    }
    let site = Site::new(&format!("{ON}greylist.spam_traps = ['pause@']"));
    assert_has!(site.json("check-config")["warnings"].to_string(), "also a spam trap");
}

#[test]
fn a_forgery_that_passed_while_the_store_was_down_is_noted_later() {
    let mut redis = Redis::start("");
    let (one, two) = (on_redis(&redis, ""), on_redis(&redis, "store.on_error = 'defer'"));
    let (_first, second) = (one.start(), two.start());
    redis.daemon = None;
    one.passes(&forged().at("198.51.100.1").from("bob"));
    assert_has!(two.defers(&forged().from("carol@example.org")), "451 4.3.0");
    second.stop();
    redis.launch();
    let _second = two.start();
    eventually("the note is written", || {
        one.passes(&local());
        redis.ask::<bool>("EXISTS greygate:13|||bob")
    });
    two.passes(&local());
    two.logged(&format!("no pause for {BOB}"));
    assert!(entries(&two).is_empty());
}

#[test]
fn privacy_hides_a_forgery_but_not_the_entry() {
    let site = Site::new(&format!("{ON}{LISTED}store.privacy = true"));
    let daemon = site.start();
    site.passes(&forged());
    daemon.stop();
    let _daemon = site.start();
    site.passes(&local());
    assert!(!site.run("export").contains("bob"));
    site.passes(&logged_in());
    assert!(is_paused(&site, BOB));
    assert_eq!(entries(&site)[0]["value"], BOB);
}

#[test]
fn web_forms_explain_learn_and_replay_change_nothing() {
    let site = Site::new(&format!("{ON}{LISTED}listen.http = 'unix:http.sock'"));
    let _daemon = site.start();
    for client in ["127.0.0.1", "192.0.2.10"] {
        let form = format!(r#"{{"client":"{client}","sender":"{BOB}","recipient":"{PAUSE}"}}"#);
        let target = Target::Unix(site.path("http.sock"));
        assert_eq!(http::ask(&target, "POST /v1/check", "", form.as_bytes()).status, 200);
        site.run(&format!("explain --client {client} --sender {BOB} --recipient {PAUSE}"));
    }
    let time = Time::from_secs(START - MINUTE).to_string().replace('Z', "+00:00");
    let log = [
        "smtpd[1]: 4ABCDE1234: client=pc.example.net[203.0.113.1], sasl_method=PLAIN, sasl_username=bob",
        "qmgr[2]: 4ABCDE1234: from=<bob@example.org>, size=1, nrcpt=2 (queue active)",
        "smtp[3]: 4ABCDE1234: to=<pause@example.org>, relay=a.example[192.0.2.1]:25, dsn=2.0.0, status=sent (250 ok)",
        "smtp[3]: 4ABCDE1234: to=<ann@example.net>, relay=a.example[192.0.2.1]:25, dsn=2.0.0, status=sent (250 ok)",
        "qmgr[2]: 4ABCDE1234: removed",
    ];
    site.write("mail.log", log.map(|line| format!("{time} mx postfix/{line}\n")).concat());
    site.run("replay mail.log");
    site.run("learn mail.log");
    let learnt = site.rows("list");
    assert!(!learnt.is_empty() && learnt.iter().all(|row| row["sender"] == "ann@example.net"));
    assert!(entries(&site).is_empty() && !is_paused(&site, BOB));
    site.passes(&local());
    assert!(is_paused(&site, BOB));
}

#[test]
fn a_reload_turns_it_on_and_off_and_mistakes_are_refused() {
    let site = Site::new("");
    let daemon = site.start();
    site.passes(&logged_in());
    assert!(!is_paused(&site, BOB));
    site.configure(ON);
    site.reload(&daemon);
    site.passes(&logged_in());
    site.configure("");
    site.reload(&daemon);
    site.passes(&logged_in().from("carol@example.org"));
    assert!(is_paused(&site, BOB) && !is_paused(&site, "carol@example.org"));

    for bad in [
        "",
        "pause",
        "pause@",
        "@example.org",
        "/pause/",
        "a@b.example, c@d.example",
        "a b@c.example",
    ] {
        site.configure(&format!("greylist.pause_address = '{bad}'"));
        assert_has!(site.refuses("check-config"), "greylist.pause_address", "one whole address");
    }
    site.configure(&format!("{ON}greylist.pause = '0s'"));
    assert_has!(site.refuses("check-config"), "greylist.pause: expected more than");
}

#[test]
fn the_policy_protocol_tells_users_from_strangers() {
    let site = Site::new(&format!("{ON}{LISTED}listen.policy = 'unix:policy.sock'"));
    let _daemon = site.start();
    let policy = OverPolicy::new(&site, "policy.sock");
    for request in [forged(), local(), logged_in().from("")] {
        policy.passes(&request);
    }
    assert!(entries(&site).is_empty());
    policy.passes(&logged_in());
    assert!(is_paused(&policy, BOB));
}

/// The manual's block that starts so, for the domain of the test's MTAs.
fn from_manual(start: &str) -> String {
    let manual = fs::read_to_string(repository("docs/pause.md")).unwrap();
    let block = manual.split("```\n").find(|block| block.starts_with(start)).unwrap();
    block.replace("example.com", "example.org")
}

/// A Postfix that really delivers local mail, with the manual's alias.
fn postfix(milter: &str, lines: &[&str]) -> Mta {
    let base = [
        "local_transport = aliased",
        "alias_maps = hash:$meta_directory/aliases",
        "relay_domains =",
        "mydestination = localhost, example.org",
        "local_recipient_maps = $alias_maps, inline:{bob=1, carol=1}",
    ];
    let service = "aliased unix - n n - - local\n";
    let mta = Mta::with_services(milter, &[&base, lines].concat(), service);
    let users = "bob: /dev/null\ncarol: /dev/null\n";
    fs::write(mta.path("etc/aliases"), from_manual("pause:") + users).unwrap();
    succeed(
        Command::new(unpacked("postfix/usr/sbin/postalias"))
            .env("LD_LIBRARY_PATH", unpacked("postfix/usr/lib/postfix"))
            .env("MAIL_CONFIG", mta.path("etc"))
            .arg(format!("hash:{}", mta.path("etc/aliases").display())),
    );
    mta
}

/// Returns the reply to the mail that started the pause.
fn pauses_through(site: &Site, mta: &Mta) -> String {
    let to_bob = |sender: &str| deliver(mta, "127.0.0.3", sender, BOB);
    assert_has!(deliver(mta, "127.0.0.2", "carol@example.org", PAUSE), "250 ");
    assert_has!(deliver(mta, "127.0.0.1", "carol@example.org", PAUSE), "250 ");
    assert_has!(deliver(mta, "127.0.0.1", "", PAUSE), "250 ");
    assert!(entries(site).is_empty());
    assert_has!(to_bob("before@example.net"), "Greylisted");
    let reply = deliver(mta, "127.0.0.1", BOB, PAUSE);
    assert_has!(reply, "250 ");
    assert_has!(to_bob("during@example.net"), "250 ");
    site.wait(31 * MINUTE);
    assert_has!(to_bob("after@example.net"), "Greylisted");
    reply
}

fn assert_thrown_away(mta: &Mta, reply: &str) {
    mta.envelope(Kind::Postfix, reply).unwrap();
    let (log, id) = (mta.log(), reply.rsplit(' ').next().unwrap());
    let line = log.lines().find(|line| line.contains(&format!("{id}: to="))).unwrap();
    assert_has!(line, "status=sent (delivered to file: /dev/null)");
    assert!(!log.contains("status=bounced"));
}

fn logs_in_and_pauses(site: &Site, mta: &Mta) {
    let mut smtp = Smtp::connect(mta, "127.0.0.1");
    smtp.expect("XCLIENT ADDR=192.0.2.1 LOGIN=carol", "220");
    smtp.expect("EHLO helo.example.net", "250");
    smtp.expect("MAIL FROM:<carol@example.org>", "250");
    smtp.expect(format!("RCPT TO:<{PAUSE}>"), "250");
    assert_has!(smtp.data(), "250 ");
    assert!(is_paused(site, "carol@example.org"));
}

#[test]
fn postfix_with_the_milter_and_the_sendmail_command() {
    let (site, milter) = site_on(false, &format!("{ON}{LISTED}"));
    let daemon = site.start();
    let mta = postfix(&milter, &["non_smtpd_milters = $smtpd_milters"]);
    assert_thrown_away(&mta, &pauses_through(&site, &mta));

    daemon.stop();
    let _daemon = site.start();
    // As a filter would hand the forgery back.
    mta.submit("carol@example.org", PAUSE);
    site.logged("no pause for carol@example.org");
    mta.submit(BOB, PAUSE);
    site.logged(&format!("paused greylisting for {BOB}"));
    assert!(is_paused(&site, BOB) && !is_paused(&site, "carol@example.org"));
    logs_in_and_pauses(&site, &mta);
}

#[test]
fn postfix_with_a_virtual_domain() {
    let (site, milter) = site_on(false, &format!("{ON}{LISTED}"));
    let _daemon = site.start();
    let alias = from_manual("pause@").trim_end().replace(' ', "=");
    let maps = format!("virtual_alias_maps = inline:{{{alias}, {BOB}=bob@localhost}}");
    let lines = ["mydestination = localhost", "virtual_alias_domains = example.org", &maps];
    let mta = postfix(&milter, &lines);
    assert_thrown_away(&mta, &pauses_through(&site, &mta));
}

#[test]
fn postfix_with_the_policy_service() {
    let port = free_port();
    let more = format!(
        "listen.policy = 'inet:127.0.0.1:{port}'\ngreylist.spam_traps = ['trap@example.org']"
    );
    let (site, _) = site_on(false, &format!("{ON}{LISTED}{more}"));
    let _daemon = site.start();
    let lines = super::snippets::snippet("postfix-policy-users.cf", &["docs/postfix.md"], port);
    // At this level Postfix by default tests the recipient before it tests for relaying.
    let mta = postfix("", &lines.lines().chain(["compatibility_level = 2"]).collect::<Vec<_>>());
    assert_thrown_away(&mta, &pauses_through(&site, &mta));
    logs_in_and_pauses(&site, &mta);
    for (refused, reply) in [("v@elsewhere.example", "Relay"), ("nobody@example.org", "550 ")] {
        assert_has!(deliver(&mta, "127.0.0.4", "z@spam.example", refused), reply);
    }
    assert_has!(deliver(&mta, "127.0.0.4", "y@spam.example", "trap@example.org"), "550 ");
    site.logged("recipient=trap@example.org");
    assert!(!site.log().contains("z@spam.example"));
    assert_has!(deliver(&mta, "127.0.0.1", "carol@example.org", "dora@example.net"), "250 ");
    assert_has!(deliver(&mta, "127.0.0.5", "dora@example.net", "carol@example.org"), "250 ");
}

#[test]
fn a_content_filter_that_hands_mail_to_another_mx() {
    let redis = Redis::start("");
    let both = format!("{ON}{LISTED}{}", settings([&redis]));
    let ((front, milter), (back, back_milter)) = (site_on(false, &both), site_on(false, &both));
    let _daemons = (front.start(), back.start());
    let behind = Mta::start(Kind::Postfix, &back_milter, &["myhostname = back.lab.test"]);
    let filter = format!("content_filter = smtp:[127.0.0.1]:{}", behind.port);
    let mta = Mta::with_services(&milter, &[&filter, "myorigin = example.org"], "");
    for (sender, user) in [(BOB, "bob"), ("carol", "carol"), ("example.org!dave", "dave")] {
        assert_has!(deliver(&mta, "127.0.0.2", sender, PAUSE), "250 ");
        back.logged(&format!("no pause for {user}@example.org: this may be mail from outside"));
    }
    assert!(entries(&back).is_empty());
}

#[test]
fn sendmail_with_the_milter() {
    let (site, milter) = site_on(false, &format!("{ON}{LISTED}"));
    let _daemon = site.start();
    let mta = Mta::start(Kind::Sendmail, &milter, &["LOCAL_DOMAIN(`example.org')"]);
    assert_has!(deliver(&mta, "127.0.0.1", BOB, PAUSE), "550 ");
    fs::write(mta.path("aliases"), from_manual("pause:") + "bob: root\npostmaster: root\n")
        .unwrap();
    succeed(
        Command::new(repository("tests/scripts/mta-lab"))
            .arg("submit")
            .arg(mta.path(""))
            .arg("-bi"),
    );
    pauses_through(&site, &mta);
    eventually("the queue is empty", || fs::read_dir(mta.path("queue")).unwrap().count() == 0);
    // A bounce would be delivered too.
    let delivered = fs::read_dir(mta.path("delivered")).unwrap();
    let delivered: Vec<_> =
        delivered.map(|file| fs::read_to_string(file.unwrap().path()).unwrap()).collect();
    assert_eq!(delivered, ["during@example.net\nroot\n"]);
}
