//! Settings and mail that both the in-process and the end-to-end tests use.

use crate::mail::{mail, stranger};
use crate::{Mail, repository};

/// Nothing but the tuple decides.
pub const NO_TRUST: &str =
    "auto_whitelist = { after = 0, sender_domains = false, pools = false }\n";

/// Senders of which folding makes one.
pub const FOLDED: [[&str; 2]; 6] = [
    ["3xKq9ZrT7mWp2LvB8nYc@service.example", "Hj4Dg6Fs1Qa5Ue0IoPzx@service.example"],
    ["3xKq9ZrT7mWp2LvB8nYc@service.example", "#@service.example"],
    ["bounce+218ee0.be9e4a@service.example", "bounce+0@service.example"],
    ["prvs=0123abcdef=alice@service.example", "alice@service.example"],
    ["alice@service.example", "prvs=0123abcdef=alice@service.example"],
    ["bounce@k3j9x2m7q1.service.example", "bounce@7f3a9b2c44.service.example"],
];

pub fn service(host: u8) -> Mail {
    mail().host(&format!("o{host}.service.example"), &format!("192.0.{host}.1"))
}

pub const POOL: &str = "greylist.key = 'pool'\n";

/// A stranger's mail from a host of the pool, each in a network of its own.
pub fn via(pool: &str, number: u64) -> Mail {
    stranger(number).host(&format!("o{number}.out.{pool}"), &stranger(number).ip)
}

pub fn bob_writes_to_alice() -> Mail {
    mail().login("bob").from("bob@example.com").to("Alice@example.org")
}

pub fn example(name: &str) -> String {
    std::fs::read_to_string(repository(&format!("etc/examples/{name}.toml"))).unwrap()
}

pub fn office() -> Mail {
    mail().host("mail.example.org", "192.0.2.10")
}

pub fn bounce() -> Mail {
    mail().from("")
}

/// A file in MaxMind's format, by which 192.0.2.0/24 is in Germany and in AS 64500.
pub fn mmdb() -> Vec<u8> {
    let text = |text: &str| [&[0x40 | text.len() as u8], text.as_bytes()].concat();
    let map = |pairs: &[(&str, &[u8])]| {
        let body = pairs.iter().flat_map(|(key, value)| [text(key), value.to_vec()].concat());
        [0xe0 | pairs.len() as u8].into_iter().chain(body).collect::<Vec<u8>>()
    };
    let tree = (0..24).flat_map(|node: u8| {
        let next = if node == 23 { 24 + 16 } else { node + 1 };
        let is_one = (0xc0_00_02 >> (23 - node)) & 1 == 1;
        if is_one { [0, 0, 24, 0, 0, next] } else { [0, 0, next, 0, 0, 24] }
    });
    let country = map(&[("iso_code", &text("DE"))]);
    let record = map(&[("country", &country), ("autonomous_system_number", &[0xc2, 0xfb, 0xf4])]);
    let metadata = map(&[
        ("binary_format_major_version", &[0xa1, 2]),
        ("binary_format_minor_version", &[0xa0]),
        ("build_epoch", &[1, 2, 1]),
        ("database_type", &text("Test")),
        ("description", &map(&[("en", &text("Test"))])),
        ("ip_version", &[0xa1, 4]),
        ("languages", &[0, 4]),
        ("node_count", &[0xc1, 24]),
        ("record_size", &[0xa1, 24]),
    ]);
    [tree.collect(), vec![0; 16], record, b"\xab\xcd\xefMaxMind.com".to_vec(), metadata].concat()
}

/// As `stranger`, from a server whose name and HELO are in its sender's domain.
pub fn regular(number: u64) -> Mail {
    let mail = crate::mail::stranger(number);
    let name = format!("mx.{}", str::from_utf8(&mail.sender).unwrap().split_once('@').unwrap().1);
    Mail { helo: name.clone(), name, ..mail }
}

/// As `regular`, with a HELO in another domain.
pub fn odd(number: u64) -> Mail {
    Mail { helo: "desktop.invalid".into(), ..regular(number) }
}

pub const SUSPECT: &str = "greylist.strangers = 'suspect'\n";
