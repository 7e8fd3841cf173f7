//! `store.privacy`.

use std::fs;

use crate::prelude::*;

const PRIVATE: &str = "store.privacy = true\ngreylist.key = 'pool'\n";

fn named() -> Mail {
    mail().host("mx.example.net", "192.0.2.10")
}

#[test]
fn mail_is_judged_as_ever_but_no_address_is_stored() {
    let site = Site::new(PRIVATE);
    let daemon = site.start();
    site.proves(&named());
    site.passes(&mail().login("bob").from("bob@example.com").to("carol@example.edu"));
    site.defers(&stranger(0).host("mail.ggggggg.example", "2001:db8::1"));
    daemon.stop();
    let daemon = site.start();
    site.passes(&named().from("dave@example.org").at("198.51.100.1"));
    site.passes(&mail().from("carol@example.edu").host("mx.example.edu", "203.0.113.1"));
    daemon.stop();
    let stored = String::from_utf8_lossy(&fs::read(site.path("state/greygate.redb")).unwrap())
        .into_owned()
        + &site.run("export");
    for text in ["example", "alice", "bob", "carol", "192.0.2", "198.51", "2001:db8"] {
        assert!(!stored.contains(text), "{text}");
    }
}

#[test]
fn commands_find_whole_addresses_and_say_what_they_cannot() {
    let site = Site::new(PRIVATE);
    let _daemon = site.start();
    site.proves(&named());
    for selection in [
        "--sender alice@example.org",
        "--recipient bob@example.com",
        "--client 192.0.2.10",
        "--client example.net",
    ] {
        assert_eq!(site.rows(&format!("list {selection}")).len(), 2, "{selection}");
    }
    let within = site.command("list --recipient example.com").output().unwrap();
    assert_has!(String::from_utf8(within.stderr).unwrap(), "store.privacy");
    assert_has!(
        site.run(
            "explain --client 192.0.2.10 --sender alice@example.org --recipient bob@example.com"
        ),
        "pass: "
    );
    site.run("forget --sender alice@example.org");
    site.defers(&named());
}

#[test]
fn the_hashes_depend_on_the_secret_and_an_export_can_be_concealed_on_import() {
    let plain = Site::new("greylist.key = 'pool'");
    let _daemon = plain.start();
    plain.proves(&named());
    let exports = ["first secret, long enough", "second secret, long enough"].map(|secret| {
        let site = Site::new(&format!("{PRIVATE}store.secret_file = 'secret'"));
        site.write("secret", secret);
        site.write("export", plain.run("export"));
        site.run("import export");
        let export = site.run("export");
        site.write("export", &export);
        site.run("import export");
        assert!(site.run("export") == export && !export.contains("alice"));
        let _daemon = site.start();
        site.passes(&named());
        export
    });
    assert_ne!(exports[0], exports[1]);
    assert_has!(
        Site::new(&format!("{PRIVATE}store.secret_file = 'absent'")).refuses("serve"),
        "store.secret_file",
        "absent"
    );
}
