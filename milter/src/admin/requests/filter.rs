//! Picks the records that an operator means by `--client`, `--sender` and `--recipient`, or by a
//! search for any of them.

use std::net::IpAddr;

use anyhow::{Context, Result};
use greygate_store::records::{HostState, Pool};
use greygate_store::{Glimpse, Kind, Origin, Row, Time};
use ipnet::IpNet;

use super::{Answer, Answers, Selection};
use crate::base::system::parse_ip;
use crate::config::lists::{Field, List, Pattern};
use crate::config::settings::Network;
use crate::engine::Engine;
use crate::mail::{Address, Client, Program, folded, forwarded_for, registrable, split};

pub(super) struct Filter {
    client: Option<FieldFilter>,
    sender: Option<FieldFilter>,
    recipient: Option<FieldFilter>,
    search: Option<Search>,
}

/// Text that any field may match.
enum Search {
    /// Too little for a list entry, such as `alice`. It may stand anywhere in a field.
    Word(String),
    Entry(Vec<FieldFilter>),
}

struct FieldFilter {
    field: Field,
    typed: String,
    list: List,
    /// The start and the end of every ASCII text that the list matches, which are far cheaper to test.
    affixes: [String; 2],
    network: Option<IpNet>,
    /// Stored texts that match as they stand.
    exact: Vec<String>,
    /// The domain that trust in this sender is stored under.
    domain: String,
    /// It is a pattern, and the store has only hashes.
    needs_plain_text: bool,
}

/// No entry of a filter's list expires.
const ANY_TIME: Time = Time::MAX;

impl FieldFilter {
    fn new(engine: &Engine, field: Field, text: &str) -> Result<Self> {
        let address = Address::from_operator(text.as_bytes());
        // Whatever an MTA forwarded can be asked for, though it would be no good in a list.
        let pattern = match Pattern::parse(field, text) {
            Err(bad) if field == Field::Client || bad.misplaced || text.starts_with('/') => {
                return Err(bad.into());
            }
            pattern => pattern.ok(),
        };
        let network =
            if let Some(Pattern::Network(network)) = pattern { Some(network) } else { None };
        let config = engine.config();
        let mut exact = vec![address.as_str().to_string()];
        match field {
            Field::Sender => {
                exact.extend(Program::ALL.map(|program| program.fold(&address)));
                exact.push(folded(config.settings.greylist.fold_senders, &address));
            }
            // A hashed network cannot be asked whether it holds the address.
            Field::Client if let Some(ip) = parse_ip(text.as_bytes()) => {
                let Origin { address, block, network, .. } =
                    config.settings.greylist.origin_of(&Client::new(Some(ip), b""));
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
        let (start, end) = match &pattern {
            Some(Pattern::Domain(domain)) => ("", domain.as_str()),
            Some(Pattern::Mailbox(mailbox)) => split(mailbox),
            _ => ("", ""),
        };
        Ok(Self {
            field,
            typed: network.map_or_else(|| address.as_str().into(), |net| Network(net).to_string()),
            affixes: [start, end].map(|affix| if affix.is_ascii() { affix } else { "" }.into()),
            list: List::of(pattern.filter(|_| !engine.privacy().is_on())),
            network,
            exact: exact.into_iter().map(|text| engine.privacy().stored(text)).collect(),
            domain: engine.privacy().stored(domain.into()),
            needs_plain_text: engine.privacy().is_on() && !is_exact,
        })
    }

    fn matches(&self, row: &Glimpse<'_>) -> bool {
        match self.field {
            Field::Client => row.clients.iter().any(|stored| self.is_client(stored)),
            Field::Sender => self.is_address(row.sender),
            Field::Recipient => self.is_address(row.recipient),
        }
    }

    /// What a person who searches would expect, where `matches` asks whom the record holds for.
    fn is_found_in(&self, row: &Glimpse<'_>) -> bool {
        match (self.field, row.clients) {
            // Not the mail of its neighbours.
            (Field::Client, [_, address, ..]) if self.network.is_some() && !address.is_empty() => {
                self.is_client(address)
            }
            (Field::Sender, _) if let Some(author) = forwarded_for(row.sender) => {
                self.matches(row) || self.is_address(&author)
            }
            _ => self.matches(row),
        }
    }

    fn is_exactly(&self, stored: &str) -> bool {
        self.exact.iter().any(|text| text == stored)
    }

    fn may_be_listed(&self, stored: &str) -> bool {
        let [start, end] = &self.affixes;
        (stored.starts_with(start) && stored.ends_with(end)) || !stored.is_ascii()
    }

    fn is_address(&self, stored: &str) -> bool {
        self.is_exactly(stored)
            || (self.may_be_listed(stored) && self.list.find_address(stored, ANY_TIME).is_some())
    }

    fn is_client(&self, stored: &str) -> bool {
        match self.network {
            _ if stored.is_empty() => false,
            _ if self.is_exactly(stored) => true,
            Some(wanted) => {
                let one = stored.parse::<IpAddr>().map(IpNet::from);
                let net = one.or_else(|_| stored.parse());
                net.is_ok_and(|net| wanted.contains(&net) || net.contains(&wanted))
            }
            None => self.may_be_listed(stored) && self.list.find_name(stored, ANY_TIME).is_some(),
        }
    }

    fn is_domain(&self, stored: &str) -> bool {
        (!stored.is_empty() && self.domain == stored)
            || self.list.find_name(stored, ANY_TIME).is_some()
    }

    fn is_client_of(&self, row: &Row) -> bool {
        let pool = (row.key.kind == Kind::Pool).then(|| Pool::from(row.record.clone()));
        let mut hosts = pool.iter().flat_map(|pool| &pool.hosts);
        self.matches(&row.glimpse())
            || hosts.any(|host| host.state == HostState::Retried && self.is_client(&host.machine))
    }
}

impl Search {
    fn new(engine: &Engine, text: &str) -> Result<Self> {
        let text = text.trim();
        // As copied from a header or a log: `Alice <alice@example.org>`, `mx.example[192.0.2.1]`.
        let opening = match text.chars().last() {
            Some('>') => text.find('<'),
            Some(']') if !text.contains('@') => text.find('['),
            _ => None,
        };
        let text = &text[opening.unwrap_or(0)..];
        if !text.contains(['.', '@', ':', '/', '<']) && !engine.privacy().is_on() {
            return Ok(Self::Word(text.to_lowercase()));
        }
        let fields = match Pattern::parse(Field::Client, text) {
            Ok(Pattern::Network(_)) => &[Field::Client][..],
            Ok(_) => &Field::ALL,
            Err(_) => &[Field::Sender, Field::Recipient],
        };
        let wanted = fields.iter().map(|&field| FieldFilter::new(engine, field, text));
        wanted.collect::<Result<_>>().map(Self::Entry)
    }

    fn matches(&self, row: &Glimpse<'_>) -> bool {
        match self {
            Self::Word(word) => {
                let [.., name, _] = row.clients;
                // Only ASCII is stored in lower case.
                [row.sender, row.recipient, name].iter().any(|stored| {
                    stored.contains(word)
                        || (!stored.is_ascii() && stored.to_lowercase().contains(word))
                })
            }
            Self::Entry(wanted) => wanted.iter().any(|wanted| wanted.is_found_in(row)),
        }
    }
}

impl Filter {
    pub fn new(engine: &Engine, selection: &Selection) -> Result<Self> {
        let wanted = |field: Field, text: &Option<String>| {
            let wanted = text.as_ref().map(|text| FieldFilter::new(engine, field, text));
            wanted.transpose().with_context(|| format!("--{field}"))
        };
        Ok(Self {
            client: wanted(Field::Client, &selection.client)?,
            sender: wanted(Field::Sender, &selection.sender)?,
            recipient: wanted(Field::Recipient, &selection.recipient)?,
            search: selection.search.as_ref().map(|text| Search::new(engine, text)).transpose()?,
        })
    }

    /// What `--client`, `--sender` and `--recipient` ask for.
    fn required(&self) -> impl Iterator<Item = &FieldFilter> {
        [&self.client, &self.sender, &self.recipient].into_iter().flatten()
    }

    fn all(&self) -> impl Iterator<Item = &FieldFilter> {
        let searched =
            if let Some(Search::Entry(wanted)) = &self.search { &wanted[..] } else { &[] };
        self.required().chain(searched)
    }

    /// Tells the operator if less can match than they may expect.
    pub fn warn(self, answers: Answers<'_>) -> Result<Self> {
        if self.all().any(|wanted| wanted.needs_plain_text) {
            let notice = "with store.privacy only a whole address, host name or pool matches, not what lies within it";
            answers(Answer::Notice(notice.into()))?;
        }
        Ok(self)
    }

    /// Whether it is a tuple or a learnt reply, and one of those meant.
    pub fn selects(&self, row: &Glimpse<'_>) -> bool {
        (row.kind.is_tuple() || row.kind == Kind::Reply)
            && self.required().all(|wanted| wanted.matches(row))
            && self.search.as_ref().is_none_or(|search| search.matches(row))
    }

    /// What a hash stands for, if the operator has just typed it.
    pub fn reveal(&self, field: Field, stored: &str) -> Option<&str> {
        let found = self.all().find(|wanted| wanted.field == field && wanted.is_exactly(stored));
        found.map(|wanted| wanted.typed.as_str())
    }

    /// Whether a record is trust that the client or the sender has earned. Trust knows no
    /// recipient, so a recipient alone selects none.
    pub fn selects_trust(&self, row: &Row) -> bool {
        let client = self.client.as_ref().map(|client| client.is_client_of(row));
        let sender = self.sender.as_ref().map(|sender| sender.is_domain(&row.key.sender));
        match (row.key.kind, client, sender) {
            (kind, ..) if !kind.is_trust() => false,
            (_, None, None) => self.recipient.is_none(),
            (Kind::Domain, ..) => client != Some(false) && sender != Some(false),
            // A pool's bad history is no trust.
            (Kind::Pool, ..) => {
                let pool = Pool::from(row.record.clone());
                client == Some(true) && (pool.trusted || pool.mostly_retries())
            }
            _ => client == Some(true) && row.record.proven > 0,
        }
    }
}
