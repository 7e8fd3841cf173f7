//! What a user's request for a pause does.

use greygate_store::Time;
use greygate_tests::net::Target;
use greygate_tests::policy::OverPolicy;
use nix::sys::signal::Signal;

use super::*;

const NOTE: &str = "pause, asked for by mail";

fn end_of(entry: &Value) -> Option<u64> {
    serde_json::from_value::<Option<Time>>(entry["expires"].clone()).unwrap().map(Time::secs)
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
