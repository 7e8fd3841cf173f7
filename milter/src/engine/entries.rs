//! The whitelist entries that operators added with the `whitelist` command. They live in the
//! store, and a copy in memory keeps them working when the store does not.

use greygate_store::{Class, Key, Kind, Result, Store};

use super::lists::{Field, ListBuilder, Pattern, Place, Whitelists};

#[derive(Default)]
pub(crate) struct Entries {
    /// The store's `entries_version` when these were read.
    pub version: Option<u64>,
    pub whitelists: Whitelists,
}

impl Entries {
    pub async fn read(store: &Store) -> Result<Self> {
        let version = Some(store.entries_version().await?);
        let [mut clients, mut senders, mut recipients] = Field::ALL.map(|_| ListBuilder::default());
        let mut scan = store.scan(Class::Operator..=Class::Operator).await?;
        while let Some(rows) = scan.next().await? {
            for row in rows {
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
        Ok(Self { version, whitelists })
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
