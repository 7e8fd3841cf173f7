//! Adding, removing and listing whitelist entries and earned trust.

use anyhow::{Result, bail, ensure};
use greygate_store::{Class, Kind, Record, Row};

use super::execute::{each_row, remove_where};
use super::filter::Filter;
use super::{Answer, Answers, Entry, Selection};
use crate::config::Span;
use crate::engine::lists::{Field, Pattern};
use crate::engine::{Engine, entries};
use crate::text;

const MAX_NOTE: usize = 1024;

pub(super) async fn add(
    engine: &Engine,
    field: Field,
    value: &str,
    lasting: Option<Span>,
    note: String,
    answers: Answers<'_>,
) -> Result<u64> {
    ensure!(note.len() <= MAX_NOTE, "the note is too long; keep it to {MAX_NOTE} bytes");
    ensure!(
        lasting.is_none_or(|span| !span.0.is_zero()),
        "--for: expected more than 0s; leave it out to keep the entry for good"
    );
    let now = engine.now();
    let record =
        Record { passed: true, note, ..Record::new(now, lasting.map(|span| now + span.0)) };
    let row = Row { key: entries::key_of(field, &Pattern::parse(field, value)?), record };
    engine.store().put(row.clone(), now).await?;
    engine.read_entries().await?;
    entry_of(row).into_iter().try_for_each(|entry| answers(Answer::Entry(entry)))?;
    Ok(1)
}

pub(super) async fn remove(
    engine: &Engine,
    field: Field,
    value: &str,
    answers: Answers<'_>,
) -> Result<u64> {
    let pattern = Pattern::parse(field, value)?;
    let mut removed =
        engine.store().remove(vec![entries::key_of(field, &pattern)], engine.now()).await?.len()
            as u64;
    engine.read_entries().await?;
    let value = pattern.to_string();
    if field != Field::Recipient {
        let given = |wanted: Field| (field == wanted).then(|| value.clone());
        let selection = Selection {
            client: given(Field::Client),
            sender: given(Field::Sender),
            recipient: None,
        };
        let filter = Filter::new(engine, &selection)?;
        removed += remove_where(engine, Class::Kept..=Class::Kept, |row| filter.is_trusted_by(row))
            .await?;
    }
    let configured =
        engine.config().whitelists.list(field).entries().find(|entry| entry.value == value);
    let configured = configured
        .map(|entry| format!("{value} is listed in {}; remove it there and reload", entry.place));
    match configured {
        Some(notice) if removed > 0 => answers(Answer::Notice(notice))?,
        Some(notice) => bail!(notice),
        None => ensure!(
            removed > 0,
            "{field} {value} is not whitelisted and has earned no trust; see `greygate whitelist list`"
        ),
    }
    Ok(removed)
}

pub(super) async fn list(engine: &Engine, answers: Answers<'_>) -> Result<u64> {
    let config = engine.config();
    for field in Field::ALL {
        let mut found: Vec<_> = config.whitelists.list(field).entries().collect();
        found.sort_unstable_by(|a, b| a.value.cmp(&b.value));
        for entry in found {
            answers(Answer::Entry(Entry {
                kind: field.to_string(),
                value: entry.value,
                origin: "configuration".into(),
                detail: entry.place.to_string(),
                expires: None,
                note: String::new(),
            }))?;
        }
    }
    each_row(engine, Class::Operator..=Class::Kept, |row| {
        entry_of(row).map_or(Ok(()), |entry| answers(Answer::Entry(entry)))
    })
    .await
}

fn entry_of(Row { key, record }: Row) -> Option<Entry> {
    let retries = || {
        format!(
            "retried {} of {}",
            record.proven,
            text::counted(record.deferred.into(), "deferral")
        )
    };
    let (kind, value, origin, detail) = match key.kind {
        _ if !record.passed => return None,
        Kind::Whitelist => {
            let (field, pattern) = entries::pattern_of(&key)?;
            (field.to_string(), pattern.to_string(), "manual", format!("added {}", record.first))
        }
        Kind::Client => (
            "client".into(),
            key.client,
            "earned",
            format!("passed {}", text::counted(record.proven.into(), "time")),
        ),
        Kind::FormClient => ("client".into(), key.client, "earned", "for web forms only".into()),
        Kind::Domain => ("domain".into(), key.sender, "earned", format!("from {}", key.client)),
        Kind::Pool => ("pool".into(), key.client, "earned", retries()),
        _ => return None,
    };
    Some(Entry {
        kind,
        value,
        origin: origin.into(),
        detail,
        expires: record.expires,
        note: record.note,
    })
}
