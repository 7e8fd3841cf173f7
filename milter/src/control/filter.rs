//! Picks the records that an operator means by `--client`, `--sender` and `--recipient`.

use anyhow::{Context, Result};
use greygate_store::records::{HostState, Pool};
use greygate_store::{Kind, Origin, Row, Time};
use ipnet::IpNet;

use super::{Answer, Answers, Selection};
use crate::engine::Engine;
use crate::lists::{Field, List, Pattern};
use crate::mail::{Address, Client, Program, folded, registrable};
use crate::settings::Network;
use crate::system::parse_ip;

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
    /// The domain that trust in this sender is stored under.
    domain: String,
    /// It is a pattern, and the store has only hashes.
    is_hampered: bool,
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
        let config = engine.config();
        let mut exact = vec![address.as_str().to_string()];
        match field {
            Field::Sender => exact.extend(
                Program::ALL
                    .map(|program| program.fold(&address))
                    .into_iter()
                    .chain([folded(config.settings.greylist.fold_senders, &address)]),
            ),
            // A hashed network cannot be asked whether it holds the address.
            Field::Client if let Some(ip) = parse_ip(text.as_bytes()) => {
                let Origin { address, block, network, .. } =
                    Client::new(Some(ip), b"").origin(&config.settings.greylist);
                exact.extend([address, block, network].into_iter().filter(|text| !text.is_empty()));
            }
            _ => {}
        }
        let is_exact = match &pattern {
            Some(Pattern::Network(network)) => network.prefix_len() == network.max_prefix_len(),
            Some(Pattern::Mailbox(mailbox)) => !mailbox.ends_with('@'),
            pattern => pattern.is_none(),
        };
        let domain = registrable(address.as_str().rsplit('@').next().unwrap_or_default());
        Ok(Self {
            list: List::of(pattern.filter(|_| !engine.memory.privacy.is_on())),
            network,
            exact: exact.into_iter().map(|text| engine.memory.privacy.stored(text)).collect(),
            domain: engine.memory.privacy.stored(domain.into()),
            is_hampered: engine.memory.privacy.is_on() && !is_exact,
        })
    }

    fn is_address(&self, stored: &str) -> bool {
        self.exact.iter().any(|text| text == stored)
            || self.list.find_address(stored, ANY_TIME).is_some()
    }

    fn is_domain(&self, stored: &str) -> bool {
        (!stored.is_empty() && self.domain == stored)
            || self.list.find_name(stored, ANY_TIME).is_some()
    }

    fn is_client_of(&self, row: &Row) -> bool {
        let origin = &row.record.origin;
        let pool = (row.key.kind == Kind::Pool).then(|| Pool::from(row.record.clone()));
        let hosts = pool
            .iter()
            .flat_map(|pool| &pool.hosts)
            .filter(|host| host.state == HostState::Retried);
        let mut stored = [&row.key.client, &origin.address, &origin.name, &origin.pool]
            .into_iter()
            .chain(hosts.map(|host| &host.machine))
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

    /// Tells the operator if less can match than they may expect.
    pub fn warn(self, answers: Answers<'_>) -> Result<Self> {
        if [&self.client, &self.sender, &self.recipient]
            .into_iter()
            .flatten()
            .any(|wanted| wanted.is_hampered)
        {
            let notice = "with store.privacy only a whole address, host name or pool matches, not what lies within it";
            answers(Answer::Notice(notice.into()))?;
        }
        Ok(self)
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
            (Kind::Pool, ..) => {
                let pool = Pool::from(row.record.clone());
                client == Some(true) && (pool.trusted || pool.mostly_retries())
            }
            (kind, ..) => kind.is_trust() && client == Some(true) && row.record.proven > 0,
        }
    }
}
