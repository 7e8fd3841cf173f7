//! Who may see the operator's page, and change things through it.

use std::time::{Duration, Instant};

use greygate_tests::http::{ask, get};
use greygate_tests::page::{PASSWORD, login};

use super::page::started;
use crate::prelude::*;

const ADD: &str = "do=add&list=sender&value=evil.example";

#[test]
fn it_is_off_without_a_password_and_follows_a_reload() {
    let (site, page, daemon) = started("");
    let token = page.token();
    site.write("page-password", "another");
    site.reload(&daemon);
    assert_eq!(page.get("").status, 401);
    assert_eq!(ask(&page.target, "GET /", &login("another"), b"").status, 200);
    let old_form = format!("token={token}&{ADD}");
    assert_eq!(ask(&page.target, "POST /", &login("another"), old_form.as_bytes()).status, 403);

    site.write("page-password", "\n");
    assert_has!(site.refuses("check-config"), "http.page_password_file", "one line");
    site.configure(&format!("listen.http = '127.0.0.1:{}'", page.port));
    site.reload(&daemon);
    assert_eq!(ask(&page.target, "GET /", &login("another"), b"").status, 404);
    site.write("page-password", "another");
    site.configure("http.page_password_file = 'page-password'");
    assert_has!(site.json("check-config")["warnings"].to_string(), "set listen.http");
}

#[test]
fn the_password_is_needed_on_loopback_for_everything() {
    let (site, page, _daemon) = started("");
    site.defers(&mail());
    let cookie = page.get("").header("set-cookie").split(';').next().unwrap().to_string();
    let form = format!("token={}&{ADD}", page.token());
    let bearer = format!("Authorization: Bearer {PASSWORD}\r\n");
    for headers in ["", "Authorization: Basic !!\r\n", &bearer, &format!("Cookie: {cookie}\r\n")] {
        for start in ["GET /", "GET /?q=alice", "GET /?file=page.css", "HEAD /", "POST /"] {
            let response = ask(&page.target, start, headers, form.as_bytes());
            assert_eq!(response.status, 401, "{start} {headers}");
            assert_has!(response.header("www-authenticate"), "basic");
            assert!(!response.body.contains("alice") && !response.head.contains("set-cookie"));
        }
    }
    let with_cookie = format!("{}Cookie: {cookie}\r\n", login("wrong"));
    assert_eq!(ask(&page.target, "GET /", &with_cookie, b"").status, 401);
    assert!(!site.run("whitelist list").contains("evil"));
    assert_eq!(get(&page.target, "/healthz").status, 200);
}

#[test]
fn guesses_are_slowed_even_in_parallel_and_do_not_lock_out_a_known_browser() {
    let (site, page, _daemon) = started("");
    let cookie = page.get("").header("set-cookie").split(';').next().unwrap().to_string();
    let began = Instant::now();
    let statuses: Vec<u16> = std::thread::scope(|scope| {
        let guess = |number: u32| {
            let target = &page.target;
            scope.spawn(move || ask(target, "GET /", &login(&number.to_string()), b"").status)
        };
        let guesses: Vec<_> = (0..30).map(guess).collect();
        assert_has!(site.logged("page: wrong password"), "user=anna, peer=127.0.0.1");
        let known = format!("{}Cookie: a=b; {cookie}\r\n", login(PASSWORD));
        (0..5).for_each(|_| assert_eq!(ask(&page.target, "GET /", &known, b"").status, 200));
        site.defers(&mail());
        guesses.into_iter().map(|guess| guess.join().unwrap()).collect()
    });
    assert!(statuses.iter().all(|status| [401, 429].contains(status)), "{statuses:?}");
    let tested = statuses.iter().filter(|&&status| status == 401).count() as u64;
    assert!(began.elapsed() >= Duration::from_secs(tested), "{tested} in {:?}", began.elapsed());
    assert_eq!(page.get("").status, 200);
}

#[test]
fn only_its_own_forms_change_anything() {
    let (site, page, daemon) = started("");
    let token = page.token();
    assert_ne!(token, page.token());
    let other_nonce = format!("1{token}");
    for token in ["", "-", &token[..token.len() - 1], &other_nonce] {
        assert_eq!(page.post("", &format!("token={token}&{ADD}")).status, 403);
    }
    let form = format!("token={token}&{ADD}");
    for from in ["cross-site", "same-site"] {
        assert_eq!(page.post(&format!("Sec-Fetch-Site: {from}\r\n"), &form).status, 403);
    }
    page.view(&format!("?{form}"));
    assert_eq!(ask(&page.target, "PUT /", &login(PASSWORD), form.as_bytes()).status, 405);
    assert_eq!(page.post("", &format!("{form}&note={}", "n".repeat(20_000))).status, 413);
    daemon.stop();
    let _daemon = site.start();
    assert_has!(page.post("", &form).body, "Nothing was changed", "restarted");
    assert!(!site.run("whitelist list").contains("evil"));
    assert!(!page.view("?done=Call+this+number").contains("Call"));
}

#[test]
fn every_answer_has_a_strict_policy_and_nothing_is_loaded_from_elsewhere() {
    let (_site, page, _daemon) = started("");
    let views =
        ["", "?q=", "?view=trust", "?file=page.css", "?file=page.js"].map(|to| page.get(to));
    for response in views.into_iter().chain([get(&page.target, "/"), page.post("", "")]) {
        let policy = response.header("content-security-policy");
        assert_has!(policy, "default-src 'none'", "frame-ancestors 'none'", "form-action 'self'");
        assert!(!policy.contains("unsafe") && !policy.contains('*'));
        assert_eq!(response.header("cache-control"), "no-store");
        assert!(!response.body.contains("://") && !response.body.contains("=\"/"));
    }
}
