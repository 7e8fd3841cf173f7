//! The types of settings that are parsed from text: durations, file modes, networks and servers.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::str::FromStr;
use std::time::Duration;

use ipnet::IpNet;
use serde::{Deserialize, Deserializer, Serialize, de};

use crate::base::declare::as_text;
use crate::base::system::parse_ip;

/// A length of time, such as `"90s"` or `"36d"`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Span(pub Duration);

const A_SPAN: &str = r#"a duration such as "90s", "5m", "4h" or "36d""#;
as_text!(Span, A_SPAN);

impl Span {
    pub const fn secs(seconds: u64) -> Self {
        Self(Duration::from_secs(seconds))
    }

    pub const fn days(days: u64) -> Self {
        Self::secs(days * 86_400)
    }
}

impl FromStr for Span {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match humantime::parse_duration(text.trim()) {
            // humantime reads "5M" as five months, where the operator probably meant minutes.
            Ok(_) if text.contains('M') => {
                Err(format!(r#"found {text:?}, expected "m" for minutes or "d" for days"#))
            }
            Ok(duration) if duration <= Self::days(36_525).0 => Ok(Self(duration)),
            Ok(_) => Err(format!("found {text:?}, expected at most 100 years")),
            Err(_) => Err(format!("found {text:?}, expected {A_SPAN}")),
        }
    }
}

impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let millis = self.0.as_millis();
        let units = [(86_400_000, "d"), (3_600_000, "h"), (60_000, "m"), (1000, "s")];
        match units
            .into_iter()
            .find(|&(size, _)| millis.is_multiple_of(size) && (millis > 60_000 || size == 1000))
        {
            Some((size, unit)) => write!(f, "{}{unit}", millis / size),
            None => write!(f, "{millis}ms"),
        }
    }
}

/// A file's permissions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mode(pub u32);

as_text!(Mode, r#"an octal mode such as "0660""#, parse_mode);

fn parse_mode(text: &str) -> Option<Mode> {
    u32::from_str_radix(text, 8).ok().filter(|&mode| mode <= 0o777).map(Mode)
}

impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:04o}", self.0)
    }
}

/// An address or a network, with or without the brackets that Postfix puts around IPv6.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Network(pub IpNet);

as_text!(Network, r#"an address or a network such as "192.0.2.0/24""#, parse_network);

impl Network {
    pub(super) fn loopback() -> Vec<Self> {
        [IpAddr::from(Ipv4Addr::LOCALHOST), Ipv6Addr::LOCALHOST.into()]
            .map(|ip| Self(ip.into()))
            .into()
    }

    pub(super) fn private() -> Vec<Self> {
        ["10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "fc00::/7"]
            .iter()
            .filter_map(|text| text.parse().ok())
            .collect()
    }

    pub fn any_contains(networks: &[Self], ip: IpAddr) -> bool {
        networks.iter().any(|network| network.0.contains(&ip))
    }
}

fn parse_network(text: &str) -> Option<Network> {
    let Some((address, length)) = text.split_once('/') else {
        return Some(Network(parse_ip(text.as_bytes())?.into()));
    };
    let ip = parse_ip(address.as_bytes())?;
    let length: u8 = length.trim_end_matches(']').parse().ok()?;
    // `parse_ip` has turned the address of `::ffff:192.0.2.0/120` into IPv4, so /120 must be /24.
    let is_mapped = ip.is_ipv4() && address.contains(':');
    let length = if is_mapped { length.checked_sub(96)? } else { length };
    Some(Network(IpNet::new(ip, length).ok()?.trunc()))
}

impl fmt::Display for Network {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0.prefix_len() == self.0.max_prefix_len() {
            self.0.addr().fmt(f)
        } else {
            self.0.fmt(f)
        }
    }
}

/// A name server, on port 53 unless another is given.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NameServer(pub SocketAddr);

as_text!(NameServer, r#"an address such as "127.0.0.1" or "[::1]:5353""#, parse_name_server);

fn parse_name_server(text: &str) -> Option<NameServer> {
    let on_port_53 = || Some((parse_ip(text.as_bytes())?, 53).into());
    text.parse().ok().or_else(on_port_53).map(NameServer)
}

impl fmt::Display for NameServer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A Redis server's URL. It is displayed and serialized without its password.
#[derive(Clone, Debug, PartialEq)]
pub struct RedisUrl(pub greygate_store::redis::Address);

as_text!(RedisUrl, r#"a URL such as "redis://127.0.0.1:6379/0""#);

impl FromStr for RedisUrl {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        text.parse().map(Self)
    }
}

impl fmt::Display for RedisUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// One value, or a list of any number.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Many<T>(pub Vec<T>);

impl<T> Default for Many<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<'de, T: de::DeserializeOwned> Deserialize<'de> for Many<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let values = match serde_json::Value::deserialize(deserializer)? {
            serde_json::Value::Array(values) => values,
            one => vec![one],
        };
        values
            .into_iter()
            .map(T::deserialize)
            .collect::<Result<_, _>>()
            .map(Self)
            .map_err(de::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::text::junk;

    #[test]
    fn spans_are_written_in_their_largest_whole_unit() {
        for text in ["0s", "60s", "90s", "5m", "1h", "36d", "250ms"] {
            assert_eq!(text.parse::<Span>().unwrap().to_string(), text);
        }
    }

    #[test]
    fn junk_is_refused_or_reads_back_the_same() {
        let pieces = [
            "192.0.2.1",
            "::ffff:",
            "2001:db8::",
            "/",
            "24",
            "[",
            "]",
            "99999999999999999999",
            "d",
            "0",
        ];
        junk::for_any_text(&pieces, |text| {
            text.parse::<Network>()
                .into_iter()
                .for_each(|net| assert_eq!(net.to_string().parse(), Ok(net)));
            text.parse::<Mode>()
                .into_iter()
                .for_each(|mode| assert_eq!(mode.to_string().parse(), Ok(mode)));
            text.parse::<Span>()
                .into_iter()
                .for_each(|span| assert!(span.to_string().parse::<Span>().is_ok()));
        });
    }
}
