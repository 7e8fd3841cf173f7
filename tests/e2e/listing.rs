//! "Where is my mail?" at the command line: `list`, and `explain` from the sender alone.

use greygate_tests::dns::Dns;
use greygate_tests::redis::{self, Redis};

use crate::prelude::*;

fn named() -> Mail {
    mail().host("o1.example.net", "192.0.2.10")
}

fn lines(site: &Site, arguments: &str) -> Vec<String> {
    site.run(&format!("list {arguments}")).lines().skip(1).map(String::from).collect()
}

#[test]
fn a_delivery_has_one_row_under_every_key_and_json_has_each_record() {
    let server = Redis::start("");
    let keys = ["pair", "pool", "subnet", "host"].map(|key| format!("greylist.key = '{key}'\n"));
    let on_redis = keys[1].clone() + &redis::settings([&server]);
    for settings in keys.iter().chain([&on_redis]) {
        let site = Site::new(settings);
        let _daemon = site.start();
        let sent = ["alice@example.org", "prvs=0123abcdef=carol@example.edu", ""];
        for sender in sent {
            site.defers(&named().from(sender));
            site.wait(1);
        }
        let listed = lines(&site, "");
        assert_eq!(listed.len(), 3, "{settings}{listed:#?}");
        assert_has!(
            listed[0],
            "2033-05-18T03:33:20Z  pending",
            "alice@",
            "from 2033-05-18T03:34:20Z"
        );
        assert_has!(listed[1], "carol@example.edu", "from 2033-05-18T03:34:21Z");
        assert_has!(listed[2], "<>", "from 2033-05-18T03:34:22Z");
        site.wait(100);
        assert_has!(lines(&site, "")[0], "on the next attempt", "has yet to retry");

        let is_pool = settings.contains("pool");
        site.passes(&if is_pool { named().host("o2.example.net", "203.0.113.5") } else { named() });
        let listed = lines(&site, "--sender alice@example.org");
        assert_eq!(listed.len(), 1, "{settings}{listed:#?}");
        assert_has!(listed[0], "passed", "its server retried");
        assert_eq!(lines(&site, "--pending").len(), 2);
        assert_eq!(site.rows("list --sender alice@example.org").len(), if is_pool { 2 } else { 1 });
    }
}

#[test]
fn deliveries_from_two_clients_in_one_instant_stay_two() {
    let site = Site::new("greylist.key = 'host'");
    let _daemon = site.start();
    site.defers(&mail().at("192.0.2.1"));
    site.proves(&mail().at("192.0.2.2"));
    assert_eq!(lines(&site, "").len(), 2);
}

#[test]
fn a_long_listing_is_in_time_order_with_or_without_room_for_sorting() {
    let site = Site::new("");
    let record = |number: u64, scope: &str| {
        let first = greygate_store::Time::from_secs(START - number * 7919 % 20_011);
        let row = serde_json::json!({
            "key": { "kind": "tuple", "client": scope, "recipient": "bob@example.com",
                     "sender": format!("{}{number}@example.org", "s".repeat(200)) },
            "record": { "first": first, "last": first, "passed": number.is_multiple_of(3),
                        "expires": "2033-05-20T00:00:00Z", "origin": { "address": "192.0.2.1" } },
        });
        format!("{row}\n")
    };
    let twins = |number| [record(number, "example.net"), record(number, "192.0.2.0/24")];
    site.write("export", (0..20_000).flat_map(twins).collect::<String>());
    site.run("import export");
    let listed = site.run("list");
    let times: Vec<&str> = listed.lines().skip(1).map(|line| &line[..20]).collect();
    assert!(times.len() == 20_000 && times.is_sorted(), "{}", times.len());
    assert!(succeed(site.command("list").env("TMPDIR", "/nonexistent")) == listed);
}

#[test]
fn when_it_passes_follows_rules_and_entries() {
    let dns = Dns::start(&[("bl.example", "static")], &["10.2.0.192.bl.example A 127.0.0.2"]);
    let rule =
        "rule = [{ name = 'listed', dns_list = 'bl.example', action = 'greylist', delay = '1h' }]";
    let site = Site::new(&format!("{}dns.timeout = '5s'\n{rule}", dns.setting()));
    let _daemon = site.start();
    site.defers(&named());
    site.wait(10 * MINUTE);
    assert_has!(lines(&site, "")[0], "from 2033-05-18T04:33:20Z", "rule: listed");
    site.run("whitelist add sender example.org");
    assert_has!(lines(&site, "")[0], "on the next attempt", "the sender is whitelisted");
}

#[test]
fn a_nameless_server_that_is_hours_late_needs_two_more_attempts() {
    let site = Site::new("");
    let _daemon = site.start();
    site.defers(&mail());
    site.wait(7 * HOUR);
    assert_has!(lines(&site, "")[0], "after two more attempts", "has no name");
    site.proves(&mail());
}

#[test]
fn mail_that_an_entry_lets_in_has_come_back_and_earns_nothing() {
    let site = Site::new("greylist.key = 'pool'\ngreylist.delay = '1h'");
    let _daemon = site.start();
    site.defers(&named());
    site.run("whitelist add sender example.org");
    site.wait(300);
    assert_has!(site.passes(&named()).headers[0], "delayed 300 seconds");
    assert!(site.passes(&named()).headers.is_empty());
    assert_has!(lines(&site, "")[0], "passed", "a whitelist entry let it in");
    assert!(lines(&site, "--pending").is_empty());
    let totals = &site.json("stats")["totals"];
    assert_eq!([&totals["came_back"], &totals["may_still_come_back"]], [1, 0]);
    site.run("whitelist remove sender example.org");
    site.defers(&named());
}

#[test]
fn one_text_finds_any_field() {
    let site = Site::new("");
    let _daemon = site.start();
    site.defers(&named().from("prvs=0123abcdef=alice@example.org"));
    site.defers(
        &mail().at("2001:db8::25").from("malice@notexample.org").to("jimbob@bücher.example"),
    );
    let found = |text: &str| {
        let listed = succeed(site.command("list").arg(text));
        [listed.contains("bob@example.com"), listed.contains("jimbob")]
    };
    let first =
        ["Alice@Example.org", "Alice <alice@example.org>", "example.org", "bob@", "@example.com"];
    let by_client = ["example.net", "o1.example.net[192.0.2.10]", "192.0.0.0/16", " o1 "];
    first
        .iter()
        .chain(&by_client)
        .for_each(|text| assert_eq!(found(text), [true, false], "{text}"));
    for text in
        ["2001:DB8::25", "2001:db8::/32", "xn--bcher-kva.example", "Bücher.example", "/^mal/"]
    {
        assert_eq!(found(text), [false, true], "{text}");
    }
    assert_eq!(
        [found("alice"), found("198.51.100.1"), found("a b.c")],
        [[true; 2], [false; 2], [false; 2]]
    );
}

#[test]
fn a_search_finds_what_a_person_means() {
    let site = Site::new("greylist.key = 'subnet'");
    let _daemon = site.start();
    site.defers(&mail().at("203.0.113.5").from("SRS0=HHH=TT=orig.example=carol@fwd.example"));
    site.defers(&mail().at("203.0.113.77").from("ÖMER@example.edu"));
    for (text, sender) in [
        ("203.0.113.77", "Ömer"),
        ("ömer", "Ömer"),
        ("carol@orig.example", "carol"),
        ("orig.example", "carol"),
    ] {
        let found = lines(&site, text);
        assert!(found.len() == 1 && found[0].contains(sender), "{text}: {found:?}");
    }
    assert_eq!(lines(&site, "--client 203.0.113.77").len(), 2);
}

#[test]
fn a_sender_with_odd_characters_is_judged_and_explained_as_it_is_listed() {
    for sender in [r#""<b>x</b> y"@example.org"#, r#""\"john smith\""@example.org"#] {
        let site = Site::new("");
        let _daemon = site.start();
        site.defers(&mail().from(sender));
        assert_has!(lines(&site, "")[0], "the delay is not over");
        let listed = site.rows("list")[0]["sender"].as_str().unwrap().to_string();
        let explain =
            format!("explain --client 192.0.2.10 --recipient bob@example.com --sender {listed}");
        assert_eq!(site.json(&explain)["reason"], "early-retry", "{listed}");
    }
}

#[test]
fn what_cannot_be_judged_says_so() {
    let rule = "rule = [{ helo = 'mail.example', action = 'greylist', delay = '1h' }]";
    let site = Site::new(&format!("store.privacy = true\n{rule}"));
    let _daemon = site.start();
    site.defers(&mail());
    assert_has!(lines(&site, "")[0], "rules not checked");
    let explain =
        "explain --client 192.0.2.10 --sender alice@example.org --recipient bob@example.com";
    assert_has!(site.run(explain), "may test the HELO name");
    assert!(!site.run(&format!("{explain} --helo mail.example")).contains("may test"));
}

#[test]
fn explain_takes_what_is_missing_from_the_store() {
    let site = Site::new("greylist.key = 'pool'");
    let daemon = site.start();
    site.defers(&named());
    site.wait(10);
    site.defers(&mail().at("203.0.113.5").to("eve@example.com"));
    let explain =
        |arguments: &str| site.run(&format!("explain --sender alice@example.org {arguments}"));
    assert_has!(
        explain("--recipient bob@example.com"),
        "early-retry",
        "o1.example.net[192.0.2.10]",
        "assumed"
    );
    assert_has!(explain("--recipient new@example.com"), "defer: new", "[203.0.113.5]");
    assert_has!(explain(""), "early-retry", "[203.0.113.5]", "eve@example.com");
    assert_has!(explain("--client 192.0.2.10"), "o1.example.net", "bob@example.com");
    assert!(!explain("--client 192.0.2.10 --recipient bob@example.com").contains("assumed"));

    site.wait(100);
    site.passes(&named());
    daemon.stop();
    let colleague = site.json("explain --sender carol@example.org --recipient bob@example.com");
    assert_eq!(colleague["reason"], "domain AWL");
    assert_has!(
        site.refuses("explain --sender who@example.edu --recipient bob@example.com"),
        "no mail from",
        "--client"
    );
    assert_has!(site.refuses("explain --sender example.org"), "not a whole address");
    assert_has!(
        Site::new("store.privacy = true").refuses("explain --sender a@example.org"),
        "store.privacy"
    );
}
