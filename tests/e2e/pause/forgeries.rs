//! Mail from outside starts no pause, even if a filter hands it back.

use super::*;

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
