//! The SMTP client: its address and name, and the network and pool that are derived from them.

use std::net::IpAddr;

use greygate_store::Origin;
use ipnet::IpNet;

use crate::base::system::parse_ip;
use crate::base::text;

const MAX_NAME: usize = 255;

#[derive(Clone, Debug, Default)]
pub struct Client {
    /// `None` for mail that did not come over the network.
    pub(crate) ip: Option<IpAddr>,
    /// Forward-confirmed, or empty.
    pub(crate) name: String,
    pub(crate) helo: String,
    /// The HELO is not known, as for mail in a log, so it is taken to agree with the name.
    pub(crate) assumes_helo: bool,
}

impl Client {
    /// `name` is as the MTA gives it: confirmed, or else `unknown` or an address in brackets.
    pub fn new(ip: Option<IpAddr>, name: &[u8]) -> Self {
        let unconfirmed = name.starts_with(b"[")
            || name.eq_ignore_ascii_case(b"unknown")
            || parse_ip(name).is_some();
        let name = if unconfirmed { String::new() } else { host_name(name) };
        Self { ip: ip.map(|ip| ip.to_canonical()), name, ..Self::default() }
    }

    pub fn set_helo(&mut self, helo: &[u8]) {
        self.helo = host_name(helo);
    }

    /// For a client that is described afterwards, and not met in a live session.
    pub(crate) fn assuming_missing_helo(self) -> Self {
        Self { assumes_helo: self.helo.is_empty(), ..self }
    }

    pub(crate) fn name_or_unknown(&self) -> &str {
        if self.name.is_empty() { "unknown" } else { &self.name }
    }

    pub(crate) fn origin(&self, ipv4_prefix: u8, ipv6_prefix: u8) -> Origin {
        let Some(ip) = self.ip else { return Origin::default() };
        let network = |length: u8| {
            IpNet::new(ip, length).map(|net| net.trunc().to_string()).unwrap_or_default()
        };
        Origin {
            address: ip.to_string(),
            block: if ip.is_ipv6() { network(64) } else { String::new() },
            name: self.name.clone(),
            network: network(if ip.is_ipv6() { ipv6_prefix } else { ipv4_prefix }),
            pool: registrable(&self.name).into(),
            spf: String::new(),
        }
    }
}

fn host_name(bytes: &[u8]) -> String {
    let mut name = text::word(bytes.strip_suffix(b".").unwrap_or(bytes));
    name.make_ascii_lowercase();
    if name.len() > MAX_NAME { text::bounded(&name, MAX_NAME).into() } else { name }
}

/// The part of a name that someone registered, by the Public Suffix List. Empty if there is none.
pub(crate) fn registrable(name: &str) -> &str {
    if name.starts_with('[') { "" } else { psl::domain_str(name).unwrap_or_default() }
}
