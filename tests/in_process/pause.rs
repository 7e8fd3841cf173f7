//! `greylist.pause_address`: who can start a pause by mail, and for whom.

use greygate_tests::pause::*;

use crate::prelude::*;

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
fn a_forgery_that_was_deferred_hinders_nobody() {
    let sim = Sim::new(ON);
    sim.defers(&forged());
    sim.passes(&local());
    assert!(is_paused(&sim, BOB));
}

#[test]
fn outside_mail_to_an_alias_of_the_address_starts_none() {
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
