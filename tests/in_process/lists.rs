//! What the entries of a whitelist match.

use crate::prelude::*;

#[test]
fn a_client_entry_tests_the_address_or_the_confirmed_name() {
    let sim = Sim::new(
        r"whitelist.clients = ['Example.NET', '[2001:db8:8068::]/48', '198.51.100', '203.0.113.7', '/^mx\d+\.EXAMPLE\.com$/', '/^(?!dsl).*\.example\.edu$/']",
    );
    let cases = [
        ("mx.out.example.net", "192.0.2.1", true),
        ("example.net", "192.0.2.1", true),
        ("badexample.net", "192.0.2.1", false),
        ("example.net.example.org", "192.0.2.1", false),
        ("", "2001:db8:8068:1::1", true),
        ("", "2001:db8:8069::1", false),
        ("", "198.51.100.200", true),
        ("", "203.0.113.7", true),
        ("", "203.0.113.70", false),
        ("MX12.example.com", "192.0.2.1", true),
        ("mx.example.com", "192.0.2.1", false),
        ("out.example.edu", "192.0.2.1", true),
        ("dsl1.example.edu", "192.0.2.1", false),
    ];
    for (name, ip, passes) in cases {
        let mail = Mail {
            helo: "mx.example.net".into(),
            ..mail().host(name, ip).from("alice@example.net")
        };
        assert_eq!(sim.ask(&mail).passed(), passes, "{name}[{ip}]");
    }
}

#[test]
fn an_address_entry_covers_extensions_subdomains_and_any_case() {
    let entries =
        r"['bob@example.com', 'sales@', 'example.net', '/^order-\d+@/', 'user1@example.com']";
    let cases = [
        ("Bob+shop@EXAMPLE.COM", true),
        ("bobby@example.com", false),
        ("bob@sub.example.com", false),
        ("sales+x@anywhere.example", true),
        ("sales", true),
        ("anyone@lists.example.net", true),
        ("anyone@badexample.net", false),
        ("example.net@example.org", false),
        ("order-12@example.org", true),
        ("user1@example.com", true),
        ("user2@example.com", false),
    ];
    let senders = Sim::new(&format!("whitelist.senders = {entries}"));
    let recipients = Sim::new(&format!("whitelist.recipients = {entries}"));
    for (address, passes) in cases {
        assert_eq!(senders.ask(&mail().from(address)).passed(), passes, "from {address}");
        assert_eq!(recipients.ask(&mail().to(address)).passed(), passes, "to {address}");
    }
}

#[test]
fn an_international_entry_matches_in_any_case_and_either_spelling() {
    let sim = Sim::new(
        "whitelist.senders = ['Bücher.example', 'xn--caf-dma.example', 'JÖRG@example.org']",
    );
    for sender in
        ["a@xn--bcher-kva.example", "a@BÜCHER.example", "a@café.example", "jörg@example.org"]
    {
        sim.passes(&mail().from(sender));
    }
    sim.defers(&mail().from("a@bucher.example"));
}
