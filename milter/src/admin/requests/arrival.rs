//! Joins the records of one delivery into an `Arrival`. A delivery may be stored under several
//! keys, such as its client's pool and its network; those records are called twins.

use greygate_store::greylist::Reason;
use greygate_store::records::Tuple;
use greygate_store::{KeyMode, Kind, Row, Time};

use super::answer::{Arrival, State};
use super::filter::Filter;
use crate::base::system::parse_ip;
use crate::base::text;
use crate::config::Config;
use crate::config::lists::{Field, Pattern};
use crate::config::settings::Folding;
use crate::engine::Engine;
use crate::mail::{Address, Attempt, Client, mailbox_of, meaning};

/// Whether two records that were first seen in the same millisecond belong to one delivery.
fn are_twins(one: &Row, other: &Row) -> bool {
    let category = |row: &Row| (row.key.kind == Kind::Reply, row.key.kind == Kind::FormTuple);
    let (mine, theirs) = (&one.record.origin, &other.record.origin);
    // A retry from another host of the pool or network puts its own address in the record it used.
    let has_moved = [one, other].iter().any(|row| row.record.last > row.record.first)
        && mine.shares_a_group_with(theirs);
    let is_keyed_by_host = one.key.client == mine.address;
    (category(one), &one.key.sender, &one.key.recipient)
        == (category(other), &other.key.sender, &other.key.recipient)
        && (mine.address == theirs.address || (has_moved && !is_keyed_by_host))
}

fn stored_address(text: &str) -> Address {
    Address::from_plain(&text::unescape(text.as_bytes()))
}

impl State {
    fn is_waiting(self) -> bool {
        matches!(self, Self::Early | Self::Due | Self::Overdue)
    }
}

impl Arrival {
    /// Groups rows that were first seen at one time into deliveries. Lists and rules are not asked.
    pub(super) fn of(rows: &[Row], config: &Config, filter: &Filter, now: Time) -> Vec<Self> {
        let mut deliveries: Vec<Vec<&Row>> = Vec::new();
        for row in rows {
            match deliveries.iter_mut().find(|twins| twins.iter().any(|twin| are_twins(twin, row)))
            {
                Some(twins) => twins.push(row),
                None => deliveries.push(vec![row]),
            }
        }
        deliveries.iter().filter_map(|rows| Self::of_delivery(rows, config, filter, now)).collect()
    }

    fn of_delivery(rows: &[&Row], config: &Config, filter: &Filter, now: Time) -> Option<Self> {
        let progress = |Row { record, .. }: &&&Row| {
            (record.passed, record.let_in(), record.last, record.proven)
        };
        let row = *rows.iter().max_by_key(progress)?;
        let (Row { key, record }, settings) = (row, &config.settings);
        let readable = |field: Field, stored: &str| {
            let is_hash = settings.store.privacy && !stored.is_empty();
            if is_hash { filter.reveal(field, stored) } else { Some(stored) }.map(String::from)
        };
        let spelling = rows.iter().find_map(|row| row.key.client.strip_prefix("from:"));
        let client = readable(Field::Client, &record.origin.address);
        let name = readable(Field::Client, &record.origin.name);
        let sender = readable(Field::Sender, spelling.unwrap_or(&key.sender));
        let recipient = readable(Field::Recipient, &key.recipient);

        let is_form = key.kind == Kind::FormTuple;
        let ip = client.as_ref().filter(|client| parse_ip(client.as_bytes()).is_some());
        let entry = |address: &Option<String>| {
            let address = stored_address(address.as_ref().filter(|_| !is_form)?);
            Some(Pattern::matching(&address)?.to_string())
        };
        // An entry cannot match a sender in which another greylister's folding has put a `#`.
        let is_folded_otherwise =
            key.kind.is_imported() || settings.greylist.fold_senders == Folding::Postgrey;
        let folded_sender = readable(Field::Sender, &key.sender)
            .filter(|sender| !(is_folded_otherwise && sender.contains('#')));
        let by_sender = entry(&folded_sender).map(|sender| (Field::Sender, sender));
        let (state, at, why) = state_of(row, config, now);
        let is_unsure = state.is_waiting() && !is_form && !config.rules.is_empty();
        Some(Self {
            state,
            why: format!("{why}{}", if is_unsure { " (rules not checked)" } else { "" }),
            is_form,
            first_seen: record.first,
            at,
            is_explainable: !is_form
                && ip.is_some()
                && [&name, &sender, &recipient].iter().all(|text| text.is_some()),
            admission: by_sender.or_else(|| Some((Field::Client, ip?.clone()))),
            // Like a pause by mail, this is for bob@ even if the mail went to bob+shop@.
            pause: entry(&recipient.as_ref().and_then(|to| mailbox_of(&stored_address(to)))),
            client: client.unwrap_or_else(|| record.origin.address.clone()),
            client_name: name.unwrap_or_else(|| record.origin.name.clone()),
            sender: sender.unwrap_or_else(|| key.sender.clone()),
            recipient: recipient.unwrap_or_else(|| key.recipient.clone()),
        })
    }

    /// Corrects a waiting delivery's state by what a retry would be told now, since whitelists,
    /// rules and trust may overrule its records.
    pub(super) async fn judge(&mut self, engine: &Engine, config: &Config) {
        if !self.state.is_waiting() || !self.is_explainable {
            return;
        }
        let client = Client::new(
            parse_ip(self.client.as_bytes()),
            &text::unescape(self.client_name.as_bytes()),
        );
        let [sender, recipient] = [&self.sender, &self.recipient].map(|text| stored_address(text));
        let (decision, _) = engine
            .trace(config, &Attempt::new(&client.assuming_missing_helo(), &sender, &recipient))
            .await;
        let why = match decision.reason {
            Reason::StoreError => return,
            Reason::Tuple => DUE,
            Reason::New => "under today's settings its wait must begin again",
            reason => meaning(reason.phrase()),
        };
        let rule = decision.rule.map(|rule| format!(" (rule: {rule})")).unwrap_or_default();
        self.why = format!("{why}{rule}");
        (self.state, self.at) = match decision.defer {
            Some(wait) if decision.reason == Reason::EarlyRetry => {
                (State::Early, decision.at + wait)
            }
            Some(wait) => (State::Overdue, decision.at + wait),
            None => (State::Due, self.at.min(decision.at)),
        };
    }
}

const DUE: &str = "the delay is over; its server has yet to retry";

fn state_of(Row { key, record }: &Row, config: &Config, now: Time) -> (State, Time, &'static str) {
    let (settings, tuple) = (&config.settings, Tuple::from(record.clone()));
    let passed = |why: &'static str| (State::Passed, tuple.last_use, why);
    let for_forms = settings.http.delay.filter(|_| key.kind == Kind::FormTuple);
    let due = tuple.first_attempt + for_forms.unwrap_or(settings.greylist.delay).0;
    match record.let_in() {
        _ if key.kind == Kind::Reply => {
            let why = if settings.greylist.key == KeyMode::Pair {
                meaning(Reason::Reply.phrase())
            } else {
                "the recipient wrote to this sender, who must use a known server"
            };
            (State::Reply, record.last, why)
        }
        Some(at) => (State::Passed, at, "a whitelist entry let it in"),
        _ if tuple.passed && tuple.proven => passed("its server retried"),
        _ if tuple.passed && tuple.was_late => passed("its server retried, but hours later"),
        _ if tuple.passed => passed("it was sent again"),
        _ if settings.greylist.dry_run => {
            (State::Counted, due, "only counted: a dry run defers nothing")
        }
        _ if now < due => (State::Early, due, meaning(Reason::EarlyRetry.phrase())),
        _ => (State::Due, due, DUE),
    }
}
