//! Whitelists from the configuration and from files.

use greygate_tests::milter::{Session, Step};

use crate::prelude::*;

const FILES: &str =
    "whitelist = { client_files = ['clients', 'clients.local'], recipient_files = ['recipients'] }";

fn with_files(clients: impl AsRef<[u8]>, recipients: &str) -> Site {
    let site = Site::new(FILES);
    site.write("clients", clients);
    site.write("recipients", recipients);
    site
}

#[test]
fn an_entry_in_the_wrong_list_is_a_warning_with_file_and_line() {
    let site = with_files("", "# people\nbob@example.com\n192.0.2.0/24\n");
    assert_has!(
        site.json("check-config")["warnings"].to_string(),
        "recipients:3: ",
        "192.0.2.0/24",
        "client list"
    );
    let _daemon = site.start();
    assert_has!(site.logged("warning"), "recipients:3: ");
    site.passes(&mail());
}

#[test]
fn a_bad_line_fails_the_check_but_does_not_stop_the_daemon() {
    let site = with_files("/(/\n192.0.2.10 # ours\n192.0.2.300\n", "");
    assert_has!(site.refuses("check-config"), "clients:1: ", "clients:3: ", "2 bad lines");
    let daemon = site.start();
    site.passes(&mail());
    assert_has!(site.reload(&daemon), "reloaded");
}

#[test]
fn a_missing_file_is_refused_unless_it_is_a_local_one() {
    let site = with_files("", "");
    site.run("check-config");
    std::fs::remove_file(site.path("recipients")).unwrap();
    assert_has!(site.refuses("serve"), "whitelist.recipient_files", "recipients", "No such file");
}

/// The text as various editors would save it.
pub fn as_saved(text: &str) -> Vec<Vec<u8>> {
    let windows = text.replace('\n', "\r\n");
    let utf16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
    vec![
        format!("\u{feff}{text}").into(),
        utf16(&format!("\u{feff}{windows}"), u16::to_le_bytes),
        utf16(&format!("\u{feff}{text}"), u16::to_be_bytes),
        utf16(text, u16::to_le_bytes),
        text.chars().map(|c| c as u8).collect(),
        windows.into(),
    ]
}

#[test]
fn files_read_the_same_however_they_were_saved() {
    let (list, settings) = (
        "192.0.2.0/24\n# für Müller\nexample.net\n",
        "[store]\npath = 'state' # für\n[whitelist]\nclient_files = ['clients']\n",
    );
    let site = with_files(list, "");
    site.write("greygate.toml", settings);
    let clean = site.run("whitelist list");
    assert_has!(clean, "192.0.2.0/24", "clients:3");
    for (list, settings) in as_saved(list).into_iter().zip(as_saved(settings)) {
        site.write("clients", list);
        site.write("greygate.toml", settings);
        assert_eq!(site.run("whitelist list"), clean);
    }
}

#[test]
fn a_reload_changes_lists_and_settings_for_connections_that_are_open() {
    let site = with_files("", "");
    let daemon = site.start();
    let mut session = Session::open(&site.milter()).unwrap();
    assert!(!session.run(Step::all(&mail())).unwrap().passed());

    site.write("recipients", "bob@example.com");
    site.configure(&format!("{FILES}\ngreylist.delay = '10m'\nstore.max_records = 500"));
    assert_has!(site.reload(&daemon), "reloaded");
    assert_has!(site.logged("warning"), "[store]", "restart");
    assert!(session.run([Step::mail(&mail()), Step::rcpt(&mail())]).unwrap().passed());
    assert_has!(session.run([Step::rcpt(&stranger(0))]).unwrap().deferral.unwrap(), "10 minutes");
}

#[test]
fn a_mistake_on_reload_leaves_the_old_configuration_running() {
    let site = with_files("192.0.2.10", "");
    let daemon = site.start();
    site.write("clients", "192.0.2.1O/24");
    assert_has!(site.reload(&daemon), "error: reload failed", "clients:1");
    site.passes(&mail());
    site.configure("greylist.delay = 'soon'");
    assert_has!(site.reload(&daemon), "error: reload failed", "greylist.delay");
    site.passes(&mail());
}

#[test]
fn a_wildcard_is_not_silently_taken_for_a_letter() {
    assert_has!(
        Site::new("").refuses("whitelist add sender news*@example.org"),
        "/regex/ has wildcards"
    );
}

#[test]
fn any_number_of_bad_lines_is_counted_and_left_out() {
    let clients = "192.0.2.300\n".repeat(3000) + "192.0.2.10\n";
    let site = with_files(&clients, &"192.0.2.0/24\n".repeat(900));
    assert_has!(site.refuses("check-config"), "clients:1: ", "3000 bad lines");
    let daemon = site.start();
    assert_has!(site.log(), "clients:1: ", "3000 bad lines", "recipients:1: ", "900 entries");
    assert!(site.log().lines().count() < 300);
    site.passes(&mail());
    site.defers(&stranger(0));
    assert_has!(site.reload(&daemon), "reloaded");
    site.write("clients", clients + "192.0.2.301\n");
    assert_has!(site.reload(&daemon), "reload failed", "3001 bad lines");
}

#[test]
fn a_list_that_is_beyond_a_limit_fails_the_check_but_does_not_stop_the_daemon() {
    let cases = [
        ("/^a$/\n".repeat(10_001), "more than 10000 regular expressions"),
        ("::1\n".repeat(1_000_001), "more than 1000000 entries"),
        ("a@example.org\n".repeat(1001), "is it a client list?"),
        ("#".repeat(65 << 20), "larger than 64 MiB"),
    ];
    for (clients, why) in cases {
        let site = with_files(clients, "");
        site.write("clients.local", "192.0.2.10");
        assert_has!(site.refuses("check-config"), why);
        let _daemon = site.start();
        assert_has!(site.log(), why);
        site.passes(&mail());
    }
}

#[test]
fn perls_spellings_and_lines_of_an_access_table_load() {
    let list =
        "/^[\\w-.]+\\.example\\.net$/\n/\\Qa.b\\E/\n198.51.100.0/24 permit\n203.0.113.7\t OK\n";
    let site = with_files(list, "");
    site.run("check-config");
    for (client, action) in [
        ("192.0.2.1 --name mx-1.out.example.net", "pass"),
        ("192.0.2.1 --name a.b.example.org", "pass"),
        ("192.0.2.1 --name axb.example.org", "defer"),
        ("198.51.100.9", "pass"),
        ("203.0.113.7", "pass"),
    ] {
        let explain =
            format!("explain --sender a@example.org --recipient b@example.com --client {client}");
        assert_eq!(site.json(&explain)["action"], action, "{client}");
    }
    site.write("clients", "198.51.100.0/24 reject\n");
    assert_has!(site.refuses("check-config"), "1 bad line");
}
