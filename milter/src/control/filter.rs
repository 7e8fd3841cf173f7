//! Picks the records that an operator means by `--client`, `--sender` and `--recipient`.

use anyhow::{Context, Result};
use greygate_store::{Kind, Row, Time};
use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::config::Network;
use crate::engine::lists::{Field, List, Pattern};
use crate::engine::{Address, Engine, registrable};

#[derive(Clone, Debug, Default, Serialize, Deserialize, clap::Args)]
pub(crate) struct Selection {
    /// An address, a network or a host name
    #[arg(long, value_parser = crate::cli::escaped())]
    pub client: Option<String>,
    /// user@domain, user@, a domain, a /regex/, or <> for bounces
    #[arg(long, value_parser = crate::cli::escaped())]
    pub sender: Option<String>,
    /// user@domain, user@, a domain or a /regex/
    #[arg(long, value_parser = crate::cli::escaped())]
    pub recipient: Option<String>,
}

pub(super) struct Filter {
    client: Option<Wanted>,
    sender: Option<Wanted>,
    recipient: Option<Wanted>,
}

struct Wanted {
    list: List,
    network: Option<IpNet>,
    /// Stored texts that match as they stand.
    exact: Vec<String>,
    /// The registrable domain of an address, as it is stored.
    domain: Option<String>,
}

/// No entry of a filter's list expires.
const ANY_TIME: Time = Time::MAX;

impl Wanted {
    fn new(engine: &Engine, field: Field, text: &str) -> Result<Self> {
        let address = Address::from_operator(text.as_bytes());
        // Whatever an MTA forwarded can be asked for, though it would be no good in a list.
        let pattern = match Pattern::parse(field, text) {
            Err(bad) if field == Field::Client || bad.misplaced || text.starts_with('/') => {
                return Err(bad).with_context(|| format!("--{field}"));
            }
            pattern => pattern.ok(),
        };
        let network =
            if let Some(Pattern::Network(network)) = pattern { Some(network) } else { None };
        let mut exact = vec![address.as_str().to_string()];
        if field == Field::Sender {
            exact.push(engine.sender_key(&engine.config(), &address));
        }
        let domain =
            Some(registrable(address.domain()).to_string()).filter(|domain| !domain.is_empty());
        Ok(Self { list: List::of(pattern), network, exact, domain })
    }

    fn is_address(&self, stored: &str) -> bool {
        self.exact.iter().any(|text| text == stored)
            || self.list.find_address(stored, ANY_TIME).is_some()
    }

    fn is_domain(&self, stored: &str) -> bool {
        self.domain.as_deref() == Some(stored) || self.list.find_name(stored, ANY_TIME).is_some()
    }

    fn is_client_of(&self, row: &Row) -> bool {
        let origin = &row.record.origin;
        let mut stored = [&row.key.client, &origin.address, &origin.name]
            .into_iter()
            .filter(|text| !text.is_empty());
        stored.any(|text| match self.network {
            _ if self.exact.contains(text) => true,
            Some(wanted) => text
                .parse()
                .is_ok_and(|Network(net)| wanted.contains(&net) || net.contains(&wanted)),
            None => self.list.find_name(text, ANY_TIME).is_some(),
        })
    }
}

impl Filter {
    pub fn new(engine: &Engine, selection: &Selection) -> Result<Self> {
        let wanted = |field: Field, text: &Option<String>| {
            text.as_ref().map(|text| Wanted::new(engine, field, text)).transpose()
        };
        Ok(Self {
            client: wanted(Field::Client, &selection.client)?,
            sender: wanted(Field::Sender, &selection.sender)?,
            recipient: wanted(Field::Recipient, &selection.recipient)?,
        })
    }

    /// Whether a tuple or a learnt reply is one of those meant.
    pub fn selects(&self, row: &Row) -> bool {
        self.client.as_ref().is_none_or(|client| client.is_client_of(row))
            && self.sender.as_ref().is_none_or(|sender| sender.is_address(&row.key.sender))
            && self
                .recipient
                .as_ref()
                .is_none_or(|recipient| recipient.is_address(&row.key.recipient))
    }

    /// Whether a record is trust that the client or the sender has earned. Trust knows no
    /// recipient, so a recipient alone selects none.
    pub fn is_trusted_by(&self, row: &Row) -> bool {
        let client = self.client.as_ref().map(|client| client.is_client_of(row));
        let sender = self.sender.as_ref().map(|sender| sender.is_domain(&row.key.sender));
        match (row.key.kind, client, sender) {
            (kind, None, None) => kind.is_trust() && self.recipient.is_none(),
            (Kind::Domain, ..) => client != Some(false) && sender != Some(false),
            // A pool's bad history is no trust.
            (Kind::Pool, ..) => client == Some(true) && row.record.passed,
            (kind, ..) => kind.is_trust() && client == Some(true) && row.record.proven > 0,
        }
    }
}
