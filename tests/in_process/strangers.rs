//! `greylist.strangers`: who is spared the wait, and what they gain by it.

use crate::prelude::*;

#[test]
fn the_setting_says_which_kinds_wait() {
    let home_line = Mail {
        helo: "dsl-7.isp.example".into(),
        ..stranger(4).host("dsl-7.isp.example", "203.0.113.4")
    };
    let forger = regular(5).from("ceo@example.org");
    let mails = [regular(1), regular(6).from(""), odd(2), stranger(3), home_line, forger];
    for (settings, passing) in [
        ("", 0),
        ("greylist.strangers = 'all'", 0),
        (SUSPECT, 2),
        ("greylist.strangers = 'none'", 6),
    ] {
        let sim = Sim::new(settings);
        for (at, mail) in mails.iter().enumerate() {
            assert_eq!(sim.ask(mail).passed(), at < passing, "{settings}: {mail:?}");
        }
        sim.wait(60);
        mails.iter().for_each(|mail| drop(sim.passes(mail)));
    }
}

#[test]
fn a_spared_server_earns_nothing() {
    let sim = Sim::new(&format!("{SUSPECT}auto_whitelist.after = 1"));
    for _ in 0..10 {
        assert!(sim.passes(&regular(1)).headers.is_empty());
        sim.wait(2 * HOUR);
    }
    sim.defers(&odd(1));
}

#[test]
fn a_wait_that_a_regular_server_ends_leaves_only_a_brief_pass() {
    for more in ["", NO_TRUST] {
        let sim = Sim::new(&format!("{SUSPECT}{more}"));
        sim.defers(&odd(1));
        sim.wait(10);
        assert_has!(sim.passes(&regular(1)).headers[0], "delayed 10 seconds");
        sim.wait(HOUR);
        sim.defers(&odd(1));
        sim.wait(60);
        sim.passes(&odd(1));
    }
}

#[test]
fn a_rule_comes_before_the_setting() {
    for strangers in ["suspect", "none"] {
        let rule = format!("[[rule]]\nclient = '{}'\naction = 'greylist'", regular(1).ip);
        let sim = Sim::new(&format!("greylist.strangers = '{strangers}'\n{rule}"));
        sim.proves(&regular(1));
        sim.passes(&regular(2));
    }
}

#[test]
fn a_trap_and_the_never_list_end_the_benefit_of_the_doubt() {
    let barred = [regular(1).ip, regular(2).name[3..].into(), "barred.example".into()];
    let settings = format!("greylist.spam_traps = ['trap@']\nauto_whitelist.never = {barred:?}\n");
    let sim = Sim::new(&format!("{SUSPECT}{settings}"));
    sim.passes(&regular(4));
    sim.defers(&regular(4).to("trap@example.org"));
    sim.wait(300 * DAY);
    for mail in [regular(1), regular(2), regular(3).from("a@barred.example"), regular(4)] {
        sim.proves(&mail);
    }
    // A retry earns it what any other does, but not the benefit of the doubt.
    sim.passes(&regular(4).to("carol@example.org"));
    sim.defers(&regular(4).from("a@another.example"));
    sim.passes(&regular(5));
}

#[test]
fn none_defers_nobody() {
    let settings = "greylist.spam_traps = ['trap@']\nauto_whitelist.never = ['0.0.0.0/0']";
    let sim = Sim::new(&format!("greylist.strangers = 'none'\n{settings}"));
    for mail in [stranger(1).to("trap@example.org"), stranger(1), stranger(2).from("")] {
        sim.passes(&mail);
    }
}

#[test]
fn a_spared_server_does_not_end_another_clients_wait() {
    for sender in ["", "a@shop.example"] {
        let sim = Sim::new(SUSPECT);
        let bot = mail().at("203.0.113.220").from(sender);
        sim.defers(&bot);
        assert!(
            sim.passes(&regular(1).at("203.0.113.10").from(sender).to(&bot.recipient))
                .headers
                .is_empty()
        );
        sim.defers(&bot);
    }
}
