//! Fills in the client and recipient that `explain` was not given, from the sender's records.

use anyhow::{Context, Result, ensure};
use greygate_store::{Kind, Row};

use super::filter::Filter;
use super::rows::each_trust;
use super::{Envelope, Selection, listing};
use crate::base::system::parse_ip;
use crate::config::lists::{NULL_SENDER, Pattern};
use crate::engine::Engine;
use crate::mail::{Address, registrable};

/// Returns a phrase that tells the operator what was filled in, if anything was.
pub(super) async fn complete(engine: &Engine, envelope: &mut Envelope) -> Result<Option<String>> {
    let (missing, flags) = match (&envelope.client, &envelope.recipient) {
        (Some(_), Some(_)) => return Ok(None),
        (None, Some(_)) => ("client", "--client"),
        (Some(_), None) => ("recipient", "--recipient"),
        (None, None) => ("client and recipient", "--client and --recipient"),
    };
    ensure!(
        !engine.privacy().is_on(),
        "with store.privacy the store cannot tell the {missing}; give {flags}, from the log"
    );
    let sender = Address::from_operator(envelope.sender.as_bytes());
    ensure!(
        sender.is_null() || Pattern::of_address(sender.as_str()).is_some(),
        "{sender} is not a whole address; `greygate list --sender` takes a domain"
    );
    let unknown =
        || format!("the store has no mail from {sender} to take the {missing} from; give {flags}");
    let (Row { key, record }, source) = match latest(engine, envelope, &sender).await? {
        Some(row) => (row, "this sender's latest delivery"),
        None if envelope.recipient.is_some() => {
            let row = domain_trust(engine, &sender).await?.with_context(unknown)?;
            (row, "the trust in this sender's domain")
        }
        None => anyhow::bail!(unknown()),
    };
    envelope.recipient.get_or_insert(key.recipient);
    let known = parse_ip(record.origin.address.as_bytes()).with_context(unknown)?;
    envelope.client.get_or_insert(known);
    if envelope.client == Some(known) && envelope.name.is_empty() {
        envelope.name = record.origin.name;
    }
    Ok(Some(format!("the {missing} of {source}, first seen at {}", record.first)))
}

/// The sender's latest tuple, preferring one with the client or recipient that the operator gave.
async fn latest(engine: &Engine, envelope: &Envelope, sender: &Address) -> Result<Option<Row>> {
    let sender = Some(if sender.is_null() { NULL_SENDER } else { sender.as_str() }.to_string());
    let fitting = Selection {
        client: envelope.client.map(|ip| ip.to_string()),
        sender: sender.clone(),
        recipient: envelope.recipient.clone(),
        search: None,
    };
    let found = listing::latest(engine, &Filter::new(engine, &fitting)?).await?;
    if found.is_some() || (fitting.client.is_none() && fitting.recipient.is_none()) {
        return Ok(found);
    }
    let any = Selection { sender, ..Selection::default() };
    listing::latest(engine, &Filter::new(engine, &any)?).await
}

/// Mail that passes by trust leaves no tuple, but its domain's trust record names a client.
async fn domain_trust(engine: &Engine, sender: &Address) -> Result<Option<Row>> {
    let (domain, mut found) = (registrable(sender.domain()), Vec::new());
    each_trust(engine, &|row| row.kind == Kind::Domain && row.sender == domain, |row| {
        found.extend(Some(row).filter(|row| !row.record.origin.address.is_empty()));
        Ok(())
    })
    .await?;
    Ok(found.into_iter().max_by_key(|row| row.record.last))
}
