//! DNS allow and block lists (RFC 5782).

use std::net::{IpAddr, Ipv4Addr};

use hickory_resolver::proto::rr::{RData, RecordType};

use super::resolvers::Dns;
use crate::config::settings::{Network, RuleSettings};

/// What a DNS list says of a client: no addresses if it is not listed, or why that is not known.
pub(crate) type Listing = Result<Vec<Ipv4Addr>, String>;

/// RFC 5782 forbids listing 127.0.0.1. A list that has it is taken to list every address, as some
/// do when they close down.
const NEVER_LISTED: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);

/// Looks `ip` up in `zone`. `rules` are the rules that name this zone; an error code is a failure
/// unless one of them asks for it in `dns_answers`.
pub(super) async fn ask(
    dns: Dns<'_>,
    zone: &str,
    ip: IpAddr,
    rules: Vec<&RuleSettings>,
) -> Listing {
    let names = [ip, NEVER_LISTED].map(|ip| format!("{}{zone}", reversed(ip)));
    let (answers, test_answers) =
        tokio::join!(addresses(&dns, &names[0]), addresses(&dns, &names[1]));
    let answers = answers?;
    let is_refusal = |answer| rules.iter().all(|rule| is_refusal_for(rule, answer));
    if let Some(answer) = answers.iter().find(|&&answer| is_refusal(answer)) {
        return Err(format!(
            "it answers {answer}, which is a refusal and no listing; it may need a resolver of your own"
        ));
    }
    if !answers.is_empty() && !test_answers?.is_empty() {
        return Err("it lists every address; remove it from the rules".into());
    }
    Ok(answers)
}

/// Whether a list's answers meet the rule's condition.
pub(crate) fn counts_for(rule: &RuleSettings, answers: &[Ipv4Addr]) -> bool {
    let wanted = rule.dns_answers.as_ref();
    !answers.iter().any(|&answer| is_refusal_for(rule, answer))
        && answers.iter().any(|&answer| {
            wanted.is_none_or(|wanted| Network::any_contains(&wanted.0, answer.into()))
        })
}

/// Whether `answer` is an error code that the rule does not ask for. Some lists use such an address
/// for a real listing. `dns_answers` must then name it exactly, since a network such as
/// 127.0.0.0/8 may cover it by accident.
fn is_refusal_for(rule: &RuleSettings, answer: Ipv4Addr) -> bool {
    let mut wanted = rule.dns_answers.iter().flat_map(|wanted| &wanted.0);
    is_error_code(answer) && !wanted.any(|wanted| wanted.0 == IpAddr::V4(answer).into())
}

async fn addresses(dns: &Dns<'_>, name: &str) -> Listing {
    let address = |data| if let RData::A(address) = data { Some(address.0) } else { None };
    Ok(dns.query(name, RecordType::A).await?.into_iter().filter_map(address).collect())
}

fn reversed(ip: IpAddr) -> String {
    let nibbles = |octet: &u8| format!("{:x}.{:x}.", octet & 15, octet >> 4);
    match ip {
        IpAddr::V4(ip) => ip.octets().iter().rev().map(|octet| format!("{octet}.")).collect(),
        IpAddr::V6(ip) => ip.octets().iter().rev().map(nibbles).collect(),
    }
}

/// What lists answer to a resolver that they refuse, and what a parked domain answers.
fn is_error_code(answer: Ipv4Addr) -> bool {
    !answer.is_loopback()
        || matches!(answer.octets(), [_, 255, 255, _] | [_, _, _, 255] | [_, 0, 0, 1])
}
