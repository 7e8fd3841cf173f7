//! Withdraws what let a spam in. It only removes what was learnt, so the worst that a false report
//! can do is one more delay.

use anyhow::Result;
use greygate_store::{Kind, Row, Tag};

use super::rows::remove_where;
use super::{Answer, Answers};
use crate::engine::Engine;
use crate::history::{Delivery, MAX_RECIPIENTS};
use crate::mail::{Address, Attempt, Client};

pub(super) async fn withdraw(
    engine: &Engine,
    delivery: &Delivery,
    answers: Answers<'_>,
) -> Result<u64> {
    let (config, now) = (engine.config(), engine.now());
    let client = Client::new(Some(delivery.client), delivery.client_name.as_bytes());
    let address = |text: &String| Address::from_operator(text.as_bytes());
    let sender = delivery.sender.as_ref().map(address).unwrap_or_default();
    let mut recipients: Vec<Address> =
        delivery.recipients.iter().take(MAX_RECIPIENTS).map(address).collect();
    recipients.resize(recipients.len().max(1), Address::default());
    if delivery.sender.is_none() {
        answers(Answer::Notice(
            "the message has no Return-Path, so a pass that its sender earned from another client stays; see `greygate forget --sender`".into(),
        ))?;
    }
    let (mut withdrawn, mut last_query) = (0, None);
    for recipient in &recipients {
        let attempt = Attempt::new(&client, &sender, recipient);
        // It may have come in as part of the sender's SPF pool.
        let query = engine.memory.query(&config, &attempt, None, true, now);
        withdrawn += engine.store().revoke(query.clone()).await?.len() as u64;
        if let Some((reason, entry)) = engine.memory.listed(&config, &attempt, now) {
            answers(Answer::Notice(format!(
                "this mail is on the {}, as {entry}; only an operator can change that",
                reason.phrase()
            )))?;
        }
        last_query = Some(query);
    }
    let Some(query) = last_query else { return Ok(withdrawn) };
    // The headers name one recipient at most, and none of the other domains that the client proved.
    let let_it_in = |Row { key, record }: &Row| {
        let is_clients = record.origin.machine() == query.origin.machine();
        let is_senders = delivery.sender.is_some() && key.sender == query.sender;
        match key.kind {
            Kind::Domain => is_clients,
            Kind::Tuple if delivery.sender.is_none() => is_clients,
            Kind::Tuple => {
                is_senders
                    && (is_clients
                        || delivery.recipients.is_empty()
                        || query.origin.groups().any(|group| group == key.client))
            }
            _ => false,
        }
    };
    let sender_tag = (!query.sender.is_empty()).then(|| Tag::Sender(query.sender.clone()));
    for tag in [Tag::Client(query.origin.machine().into())].into_iter().chain(sender_tag) {
        withdrawn += remove_where(engine, engine.store().find(&tag).await?, let_it_in).await?;
    }
    log::info!(
        "spam report: withdrew {withdrawn} records of {}[{}], sender={sender}",
        client.name_or_unknown(),
        delivery.client
    );
    Ok(withdrawn)
}
