//! The whitelist entries that operators added with the `whitelist` command. They live in the
//! store, and a copy in memory keeps them working when the store does not.

use greygate_store::{Class, Key, Kind, Result, Store, Time};

use super::imported::Program;
use super::lists::{Field, ListBuilder, Pattern, Place, Whitelists};

#[derive(Default)]
pub(crate) struct Entries {
    /// The store's `entries_version` when these were read.
    pub version: Option<u64>,
    pub whitelists: Whitelists,
    /// Programs whose tuples the store holds, and until when.
    imports: Vec<(Program, Option<Time>)>,
}

impl Entries {
    pub async fn read(store: &Store) -> Result<Self> {
        let version = Some(store.entries_version().await?);
        let [mut clients, mut senders, mut recipients] = Field::ALL.map(|_| ListBuilder::default());
        let mut imports = Vec::new();
        let mut scan = store.scan(Class::Operator..=Class::Operator).await?;
        while let Some(rows) = scan.next().await? {
            for row in rows {
                let program = Program::ALL
                    .into_iter()
                    .find(|program| row.key.kind == Kind::Import && program.marker() == row.key);
                imports.extend(program.map(|program| (program, row.record.expires)));
                let Some((field, pattern)) = pattern_of(&row.key) else { continue };
                let list = match field {
                    Field::Client => &mut clients,
                    Field::Sender => &mut senders,
                    Field::Recipient => &mut recipients,
                };
                list.add(pattern, Place::command(row.record.expires));
            }
        }
        let whitelists = Whitelists {
            clients: clients.build(),
            senders: senders.build(),
            recipients: recipients.build(),
        };
        Ok(Self { version, whitelists, imports })
    }

    pub fn imported(&self, now: Time) -> impl Iterator<Item = Program> {
        self.imports
            .iter()
            .filter(move |(_, until)| until.is_none_or(|until| now <= until))
            .map(|&(program, _)| program)
    }
}

pub(crate) fn key_of(field: Field, pattern: &Pattern) -> Key {
    let value = pattern.to_string();
    let part = |part: Field| if part == field { value.as_str() } else { "" };
    Key::new(Kind::Whitelist, part(Field::Client), part(Field::Sender), part(Field::Recipient))
}

/// `None` unless the key is a well-formed whitelist entry.
pub(crate) fn pattern_of(key: &Key) -> Option<(Field, Pattern)> {
    let mut parts = Field::ALL.into_iter().zip([&key.client, &key.sender, &key.recipient]);
    let (field, value) =
        parts.find(|(_, value)| key.kind == Kind::Whitelist && !value.is_empty())?;
    Some((field, Pattern::parse(field, value).ok()?))
}
