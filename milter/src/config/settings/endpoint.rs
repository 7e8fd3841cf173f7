//! Where to listen, in Sendmail's spelling or Postfix's.

use std::fmt;
use std::path::PathBuf;

use crate::base::declare::as_text;
use crate::base::text::is_alphanumeric_or;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Endpoint {
    Inet { host: String, port: u16 },
    Unix(PathBuf),
}

as_text!(Endpoint, r#""inet:PORT@HOST", "inet:HOST:PORT" or "unix:PATH""#, parse_endpoint);

fn parse_endpoint(text: &str) -> Option<Endpoint> {
    match text.split_once(':') {
        Some(("unix" | "local", path)) => (!path.is_empty()).then(|| Endpoint::Unix(path.into())),
        _ if text.starts_with('/') => Some(Endpoint::Unix(text.into())),
        Some(("inet", place)) => inet(place, "127.0.0.1"),
        Some(("inet6", place)) => inet(place, "::1"),
        Some(_) => inet(text, ""),
        None => None,
    }
}

/// Reads `PORT@HOST`, `HOST:PORT` or `PORT`. A bare port listens on `loopback`, so that nothing is
/// opened to the network unless a host is given.
fn inet(place: &str, loopback: &str) -> Option<Endpoint> {
    let (port, host) = match (place.split_once('@'), place.rsplit_once(':')) {
        (Some((port, host)), _) | (None, Some((host, port))) => (port, host),
        (None, None) => (place, loopback),
    };
    let host = host.trim_start_matches('[').trim_start_matches("IPv6:").trim_end_matches(']');
    let is_name = !host.is_empty() && is_alphanumeric_or(host, b".-_");
    let port = port.parse().ok().filter(|&port| port > 0)?;
    (is_name || host.parse::<std::net::Ipv6Addr>().is_ok())
        .then(|| Endpoint::Inet { host: host.into(), port })
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Inet { host, port } if host.contains(':') => write!(f, "inet6:{port}@{host}"),
            Self::Inet { host, port } => write!(f, "inet:{port}@{host}"),
            Self::Unix(path) => write!(f, "unix:{}", path.display()),
        }
    }
}

impl Endpoint {
    /// Whether only this machine can reach it.
    pub(super) fn is_local(&self) -> bool {
        let Self::Inet { host, .. } = self else { return true };
        host == "localhost" || host.parse().is_ok_and(|ip: std::net::IpAddr| ip.is_loopback())
    }

    pub(super) fn path_mut(&mut self) -> Option<&mut PathBuf> {
        if let Self::Unix(path) = self { Some(path) } else { None }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_mtas_spellings_mean_the_same() {
        let same = |texts: &[&str], meaning: &str| {
            texts.iter().for_each(|text| {
                assert_eq!(text.parse::<Endpoint>().unwrap().to_string(), meaning)
            });
        };
        same(
            &["inet:25@127.0.0.1", "inet:127.0.0.1:25", "inet:25", "127.0.0.1:25"],
            "inet:25@127.0.0.1",
        );
        same(
            &[
                "inet6:25@::1",
                "inet6:25@[::1]",
                "inet:[::1]:25",
                "inet6:[::1]:25",
                "inet6:25",
                "[::1]:25",
            ],
            "inet6:25@::1",
        );
        same(&["unix:/run/g.sock", "local:/run/g.sock", "/run/g.sock"], "unix:/run/g.sock");
    }

    #[test]
    fn junk_is_refused_or_reads_back_the_same() {
        for text in ["", "8894", "inet:", "inet:0", "inet:70000@h", "unix:", "tcp:host:25"] {
            assert!(text.parse::<Endpoint>().is_err(), "{text}");
        }
        crate::base::text::junk::for_any_text(
            &["inet:", "inet6:", "unix:", "25", "@", ":", "[", "]", "::1", "host"],
            |text| {
                text.parse::<Endpoint>()
                    .into_iter()
                    .for_each(|found| assert_eq!(found.to_string().parse(), Ok(found)));
            },
        );
    }
}
