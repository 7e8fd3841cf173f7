//! IP addresses as text.

use std::net::IpAddr;

/// Reads an address in any MTA's spelling. An IPv4 address in IPv6 form is an IPv4 address.
pub fn parse_ip(bytes: &[u8]) -> Option<IpAddr> {
    let text = std::str::from_utf8(bytes).ok()?.trim_start_matches('[').trim_end_matches(']');
    let text = text
        .split_at_checked(5)
        .filter(|(tag, _)| tag.eq_ignore_ascii_case("IPv6:"))
        .map_or(text, |(_, rest)| rest);
    let text = text.split_once('%').map_or(text, |(address, _zone)| address);
    text.parse().ok().map(|ip: IpAddr| ip.to_canonical())
}
