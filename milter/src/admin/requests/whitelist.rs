//! Adding, removing and listing whitelist entries and earned trust.

use anyhow::{Result, bail, ensure};
use greygate_store::records::Typed;
use greygate_store::{Class, Kind, Row, Tag};

use super::explain::pool_progress;
use super::filter::Filter;
use super::rows::{each_row, each_trust, remove_where};
use super::{Answer, Answers, Entry, Selection};
use crate::base::text;
use crate::config::lists::{Field, Pattern};
use crate::config::settings::Span;
use crate::engine::Engine;
use crate::mail::Client;
use crate::whitelist::entries;

const MAX_NOTE: usize = 1024;

pub(super) async fn add(
    engine: &Engine,
    field: Field,
    value: &str,
    lasting: Option<Span>,
    note: String,
    extend: bool,
    answers: Answers<'_>,
) -> Result<u64> {
    ensure!(note.len() <= MAX_NOTE, "the note is too long; keep it to {MAX_NOTE} bytes");
    ensure!(
        lasting.is_none_or(|span| !span.0.is_zero()),
        "--for: expected more than 0s; leave it out to keep the entry for good"
    );
    let now = engine.now();
    let pattern = Pattern::parse(field, value)?;
    let mut row = entries::row_of(field, &pattern, note, now, lasting.map(|span| now + span.0));
    engine.whitelist().stand_in_for_daemon(&engine.config()).await?;
    if extend {
        // If Redis has lost the entry, restore it from our replica first, to keep its expiry.
        if let Some(lost) = engine.whitelist().entries().lost_entry(&row.key, now).cloned() {
            engine.store().prolong(lost, now).await?;
        }
        row = engine.store().prolong(row, now).await?;
    } else {
        engine.store().put(row.clone(), now).await?;
    }
    engine.whitelist().reload().await?;
    warn_of_risks(engine, answers).await?;
    entry_of(row).into_iter().try_for_each(|entry| answers(Answer::Entry(entry)))?;
    Ok(1)
}

async fn warn_of_risks(engine: &Engine, answers: Answers<'_>) -> Result<()> {
    engine.store().risks().await.into_iter().try_for_each(|risk| answers(Answer::Notice(risk)))
}

pub(super) async fn remove(
    engine: &Engine,
    field: Field,
    value: &str,
    answers: Answers<'_>,
) -> Result<u64> {
    let (config, pattern) = (engine.config(), Pattern::parse(field, value)?);
    engine.whitelist().stand_in_for_daemon(&config).await?;
    let mut removed =
        engine.whitelist().remove(entries::key_of(field, &pattern), engine.now()).await?;
    if removed > 0 {
        warn_of_risks(engine, answers).await?;
    }
    let value = pattern.to_string();
    if field != Field::Recipient {
        let given = |wanted: Field| (field == wanted).then(|| value.clone());
        let selection = Selection {
            client: given(Field::Client),
            sender: given(Field::Sender),
            ..Selection::default()
        };
        let filter = Filter::new(engine, &selection)?;
        let mut tags = match pattern {
            Pattern::Network(one) if one.prefix_len() == one.max_prefix_len() => {
                let origin =
                    config.settings.greylist.origin_of(&Client::new(Some(one.addr()), b""));
                let groups = [origin.machine(), &origin.address, &origin.network];
                groups.map(|text| Tag::Client(engine.privacy().stored(text.into()))).into()
            }
            _ => vec![Tag::Trust],
        };
        tags.dedup();
        for tag in &tags {
            let scan = engine.store().find(tag).await?;
            removed += remove_where(engine, scan, |row| filter.selects_trust(row)).await?;
        }
    }
    let configured = config.whitelists.list(field).entries().find(|entry| entry.value == value);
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
    let mut show = |row: Row| entry_of(row).map_or(Ok(()), |entry| answers(Answer::Entry(entry)));
    let lost = engine.whitelist().lost_entries(&config, engine.now()).await?;
    lost.into_iter().try_for_each(&mut show)?;
    each_row(engine, engine.store().scan(Class::Operator..=Class::Operator).await?, &mut show)
        .await?;
    each_trust(engine, &|row| row.kind.is_trust(), show).await
}

fn entry_of(Row { key, record }: Row) -> Option<Entry> {
    let typed = Typed::of(key.kind, record);
    let origin = if typed.is_learnt() { "learnt" } else { "earned" };
    let earned = |kind: &str, value: &str, detail: String, expires| {
        let (kind, value, origin) = (kind.into(), value.into(), origin.into());
        Entry { kind, value, origin, detail, expires: Some(expires), note: String::new() }
    };
    Some(match typed {
        Typed::Entry(entry) => {
            let (field, pattern) = entries::pattern_of(&key)?;
            Entry {
                kind: field.to_string(),
                value: pattern.to_string(),
                origin: "manual".into(),
                detail: format!("added {}", entry.added),
                expires: entry.expires,
                note: entry.note,
            }
        }
        Typed::Client(client) if client.learnt => {
            earned("client", &key.client, client.origin.name, client.expires)
        }
        Typed::Client(client) if client.trusted => {
            let passes = format!("passed {}", text::counted(client.passes.into(), "time"));
            let detail =
                if key.kind == Kind::FormClient { "for web forms only".into() } else { passes };
            earned("client", &key.client, detail, client.expires)
        }
        Typed::Domain(domain) => {
            earned("domain", &key.sender, format!("from {}", key.client), domain.expires)
        }
        Typed::Pool(pool) if pool.trusted => {
            earned("pool", &key.client, pool_progress(&pool), pool.expires)
        }
        Typed::Pool(pool) => Entry {
            origin: "not yet".into(),
            ..earned("candidate", &key.client, pool_progress(&pool), pool.expires)
        },
        _ => return None,
    })
}
