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
