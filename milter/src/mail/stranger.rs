//! Tells the kinds of stranger apart, from what the SMTP session shows and without any look-up.

use greygate_store::records::Stranger;

use super::{Attempt, registrable};

/// Starts of words in a host name that suggest a mail server, and below, an ISP's subscriber.
const SERVER_WORDS: [&str; 8] = ["mail", "mx", "smtp", "mta", "relay", "out", "mout", "exchange"];
const SUBSCRIBER_WORDS: [&str; 10] =
    ["dsl", "adsl", "vdsl", "dyn", "dhcp", "dial", "ppp", "cable", "broadband", "pool"];

/// The first thing that makes a client suspect, or else that nothing does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Sign {
    NoName,
    SubscriberName,
    ClaimsRecipientsDomain,
    HeloDisagrees,
    HeloAgrees,
    HeloAssumedToAgree,
}

impl Sign {
    pub fn of(Attempt { client, sender, recipient, .. }: &Attempt<'_>) -> Self {
        if client.name.is_empty() {
            return Self::NoName;
        }
        let (pool, claimed) = (registrable(&client.name), registrable(sender.domain()));
        if has_subscriber_word(&client.name) && !has_server_word(&client.name) {
            Self::SubscriberName
        } else if !claimed.is_empty()
            && claimed != pool
            && claimed == registrable(recipient.domain())
        {
            Self::ClaimsRecipientsDomain
        } else if pool.is_empty() {
            Self::HeloDisagrees
        } else if client.assumes_helo {
            Self::HeloAssumedToAgree
        } else if registrable(&client.helo) == pool {
            Self::HeloAgrees
        } else {
            Self::HeloDisagrees
        }
    }

    pub fn stranger(self) -> Stranger {
        match self {
            Self::NoName => Stranger::Nameless,
            Self::SubscriberName | Self::ClaimsRecipientsDomain | Self::HeloDisagrees => {
                Stranger::Odd
            }
            Self::HeloAgrees | Self::HeloAssumedToAgree => Stranger::Regular,
        }
    }
}

pub(crate) fn has_server_word(name: &str) -> bool {
    has_word(name, &SERVER_WORDS)
}

/// As in `dsl-192-0-2-1.example.net`. Digits alone show nothing, since large sending services
/// spell the address in their servers' names too.
pub(crate) fn has_subscriber_word(name: &str) -> bool {
    has_word(name, &SUBSCRIBER_WORDS)
}

/// The part of a name that its owner chose for this host, before the registrable domain.
pub(crate) fn host_part(name: &str) -> &str {
    name.strip_suffix(registrable(name)).unwrap_or(name)
}

fn has_word(name: &str, starts: &[&str]) -> bool {
    let mut words = host_part(name).split(|c: char| !c.is_ascii_alphabetic());
    words.any(|word| starts.iter().any(|start| word.starts_with(start)))
}

#[cfg(test)]
mod tests {
    use super::Sign::*;
    use super::*;
    use crate::mail::{Address, Client};

    #[test]
    fn the_name_the_helo_and_the_sender_give_the_sign() {
        let table = [
            ("unknown", "mx.shop.example", "a@shop.example", NoName),
            ("mx.shop.example", "mx.shop.example", "a@shop.example", HeloAgrees),
            ("mx.shop.example", "Out.Inside.SHOP.example.", "a@other.example", HeloAgrees),
            ("mx.shop.example", "shop.example", "", HeloAgrees),
            (
                "a8-31.smtp-out.esp.example",
                "a8-31.smtp-out.esp.example",
                "a@shop.example",
                HeloAgrees,
            ),
            ("192-0-2-1.esp.example", "192-0-2-1.esp.example", "a@shop.example", HeloAgrees),
            ("mx.shop.example", "mx.other.example", "a@other.example", HeloDisagrees),
            ("mx.shop.example", "myshop.example", "a@shop.example", HeloDisagrees),
            ("mx.shop.example", "[192.0.2.1]", "a@shop.example", HeloDisagrees),
            ("mx.shop.example", "", "a@shop.example", HeloDisagrees),
            ("mx.shop.co.uk", "mx.other.co.uk", "a@shop.example", HeloDisagrees),
            ("localhost", "localhost", "a@shop.example", HeloDisagrees),
            ("dsl-7.isp.example", "dsl-7.isp.example", "a@shop.example", SubscriberName),
            ("h7.dynamic.isp.example", "isp.example", "a@shop.example", SubscriberName),
            ("smtp.dsl.isp.example", "smtp.dsl.isp.example", "a@shop.example", HeloAgrees),
            ("h7.dynamo.example", "h7.dynamo.example", "a@shop.example", HeloAgrees),
            ("mx.shop.example", "mx.shop.example", "ceo@example.org", ClaimsRecipientsDomain),
            ("mx.shop.example", "mx.shop.example", "a@it.example.org", ClaimsRecipientsDomain),
            ("www.example.org", "www.example.org", "ceo@example.org", HeloAgrees),
        ];
        for (name, helo, sender, sign) in table {
            let mut client = Client::new(Some([192, 0, 2, 1].into()), name.as_bytes());
            client.set_helo(helo.as_bytes());
            let [from, to] =
                [sender, "bob@example.org"].map(|it| Address::from_smtp(it.as_bytes()));
            assert_eq!(
                Sign::of(&Attempt::new(&client, &from, &to)),
                sign,
                "{name} {helo} {sender}"
            );
        }
    }
}
