//! `[[rule]]` tables that need no DNS, and the tarpit.

use std::time::{Duration, Instant};

use greygate_tests::milter::{Session, Step};

use crate::prelude::*;

fn passes_if(condition: &str) -> Sim {
    Sim::new(&format!("[[rule]]\n{condition}\naction = 'pass'"))
}

#[test]
fn each_condition_selects_its_mail() {
    let helo = |name: &str| Mail { helo: name.into(), ..mail() };
    let named = mail().host("mx.example.net", "198.51.100.1");
    let cases = [
        ("client = '198.51.100.0/24'", named.clone()),
        ("client = ['192.0.2.99', 'example.net']", named.clone()),
        ("named = true", named.clone()),
        ("helo = 'example.net'", helo("MX.example.net")),
        ("helo = '/^[^.]*$/'", helo("desktop")),
        ("helo = '10.0.0.0/8'", helo("[10.1.2.3]")),
        ("sender = 'example.net'", mail().from("a@example.net")),
        ("sender = '<>'", mail().from("")),
        ("recipient = 'sales@'", mail().to("sales@example.com")),
    ];
    for (condition, matching) in cases {
        let sim = passes_if(condition);
        sim.passes(&matching);
        sim.defers(&mail());
    }
    let both = passes_if("named = false\nrecipient = 'bob@'");
    both.passes(&mail());
    both.defers(&named);
    both.defers(&mail().to("carol@example.com"));
}

#[test]
fn the_first_rule_that_matches_applies_after_the_whitelists() {
    let opt_in = "whitelist.senders = ['partner.example']\n\
        [[rule]]\nrecipient = 'boss@example.com'\naction = 'pass'\n\
        [[rule]]\nrecipient = 'example.com'\naction = 'greylist'\ndelay = '1h'\n\
        [[rule]]\naction = 'pass'";
    let sim = Sim::new(opt_in);
    sim.passes(&mail().to("boss@example.com"));
    sim.passes(&mail().to("bob@example.net"));
    sim.passes(&mail().from("a@partner.example"));
    assert_has!(sim.defers(&mail()), "60 minutes");
    sim.at(3599).defers(&mail());
    sim.at(3600).passes(&mail());
}

#[test]
fn a_rule_greylists_in_spite_of_earned_trust_only_if_it_says_so() {
    for ignore_trust in [false, true] {
        let sim = Sim::new(&format!(
            "[[rule]]\nrecipient = 'strict@'\naction = 'greylist'\nignore_trust = {ignore_trust}"
        ));
        sim.proves(&mail());
        assert_eq!(sim.ask(&mail().to("strict@example.com")).passed(), !ignore_trust);
        sim.wait(60);
        sim.passes(&mail().to("strict@example.com"));
    }
}

#[test]
fn the_log_and_explain_name_the_rule() {
    let site = Site::new(
        "[[rule]]\nname = 'bare helo'\nhelo = 'desktop'\naction = 'greylist'\ndelay = '2h'\n[[rule]]\naction = 'pass'",
    );
    let _daemon = site.start();
    site.defers(&Mail { helo: "desktop".into(), ..mail() });
    assert!(site.logged("reason=new").ends_with(", rule=bare_helo"));
    site.passes(&mail());
    assert!(site.logged("action=pass, reason=rule").ends_with(", rule=rule[1]"));
    let explanation = site.run("explain --client 192.0.2.10 --helo desktop --sender alice@example.org --recipient bob@example.com");
    assert_has!(
        explanation,
        "defer: early-retry",
        "bare helo: greylist for 2h",
        "pending",
        "2033-05-18T05:33:20Z"
    );
}

#[test]
fn a_mistake_in_a_rule_is_refused_or_warned_of() {
    let site = Site::on_real_time("");
    let cases = [
        ("recipient = 'a@'", "rule[0].action"),
        ("action = 'reject'", "`greylist`"),
        ("action = 'pass'\nrecipeint = 'a@'", "rule[0].recipeint"),
        ("action = 'pass'\ndelay = '1h'", "rule[0].action"),
        ("action = 'greylist'\ndelay = '9d'", "rule[0].delay"),
        ("action = 'pass'\nspf = 'good'", "`softfail`"),
        ("action = 'pass'\nclient = '/(/'", "rule[0].client"),
        ("action = 'pass'\ndns_list = 'a b'", "rule[0].dns_list"),
    ];
    for (rule, complaint) in cases {
        site.configure(&format!("[[rule]]\n{rule}"));
        assert_has!(site.refuses("check-config"), complaint);
    }
    let warnings = |settings: &str| {
        site.configure(settings);
        site.json("check-config")["warnings"].to_string()
    };
    assert_has!(
        warnings("[[rule]]\naction = 'pass'\n[[rule]]\naction = 'greylist'"),
        "never apply"
    );
    assert_eq!(warnings("greylist.tarpit = '5s'"), "[]");
    assert_has!(warnings("greylist.tarpit = '9s'"), "greylist.tarpit", "Sendmail");
    assert_has!(
        warnings("[[rule]]\naction = 'greylist'\ntarpit = '28s'"),
        "rule[0].tarpit",
        "Postfix"
    );
}

#[test]
fn a_strangers_deferral_is_held() {
    let sim = Sim::new("[[rule]]\naction = 'greylist'\ntarpit = '300ms'");
    let began = Instant::now();
    sim.defers(&mail());
    assert!(began.elapsed() >= Duration::from_millis(300));
}

/// A hold of an hour would outlast the client's patience, so an answer shows that there was none.
#[test]
fn holds_are_once_a_message_never_for_known_mail_capped_and_released_on_stop() {
    let site = Site::new(
        "greylist = { tarpit = '1h', max_tarpits = 2 }\n[[rule]]\nrecipient = 'bob@'\naction = 'greylist'\ntarpit = '1ms'",
    );
    let daemon = site.start();
    let with_second_recipient = || {
        let mut session = Session::open(&site.milter()).unwrap();
        session.run([Step::connect(&mail()), Step::mail(&mail()), Step::rcpt(&mail())]).unwrap();
        session.run([Step::rcpt(&mail().to("carol@example.com"))]).unwrap()
    };
    assert!(!with_second_recipient().passed());
    site.wait(60);
    assert!(with_second_recipient().passed());
    site.passes(&mail().to("dave@example.com"));

    std::thread::scope(|scope| {
        let site = &site;
        let held = [1, 2].map(|number| {
            scope.spawn(move || {
                Session::open(&site.milter()).unwrap().run(Step::all(&stranger(number)))
            })
        });
        eventually("both are held", || site.rows("list --pending").len() == 2);
        site.defers(&stranger(3));
        assert!(held.iter().all(|held| !held.is_finished()));
        daemon.stop();
        held.into_iter().for_each(|held| assert!(!held.join().unwrap().unwrap().passed()));
    });
}
