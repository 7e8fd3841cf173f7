//! DNS allow and block lists (RFC 5782).

use std::net::{IpAddr, Ipv4Addr};

use super::{Dns, Listing};

/// No list may hold this address. One that does lists everything, as lists do when they close down.
const NEVER_LISTED: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);

pub(super) async fn ask(dns: &Dns, zone: &str, ip: IpAddr) -> Listing {
    let names = [ip, NEVER_LISTED].map(|ip| format!("{}{zone}", reversed(ip)));
    let (answers, control) = tokio::join!(dns.addresses(&names[0]), dns.addresses(&names[1]));
    let answers = answers?;
    if let Some(answer) = answers.iter().find(|&&answer| is_error_code(answer)) {
        return Err(format!(
            "it answers {answer}, which is a refusal and no listing; it may need a resolver of your own"
        ));
    }
    if !answers.is_empty() && !control?.is_empty() {
        return Err("it lists every address; remove it from the rules".into());
    }
    Ok(answers)
}

fn reversed(ip: IpAddr) -> String {
    match ip {
        IpAddr::V4(ip) => ip.octets().iter().rev().map(|octet| format!("{octet}.")).collect(),
        IpAddr::V6(ip) => ip
            .octets()
            .iter()
            .rev()
            .map(|octet| format!("{:x}.{:x}.", octet & 15, octet >> 4))
            .collect(),
    }
}

/// What lists answer to a resolver that they refuse, and what a parked domain answers.
fn is_error_code(answer: Ipv4Addr) -> bool {
    !answer.is_loopback()
        || matches!(answer.octets(), [_, 255, 255, _] | [_, _, _, 255] | [_, 0, 0, 1])
}
