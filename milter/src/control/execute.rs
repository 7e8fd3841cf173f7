//! Carries out requests. This blocks, so it runs on a thread of its own.

use std::ops::RangeInclusive;

use anyhow::{Result, ensure};
use greygate_store::{Class, Kind, Row};

use super::filter::Filter;
use super::{Answer, Answers, Envelope, Request, report, whitelist};
use crate::engine::{Address, Attempt, Client, Engine};
use crate::stats;

/// Records removed with one commit.
const REMOVAL_BATCH: usize = 2000;

const LEARNT: RangeInclusive<Class> = Class::Kept..=Class::Pending;

/// Returns how many records were changed.
pub(super) async fn execute(
    engine: &Engine,
    request: Request,
    answers: Answers<'_>,
) -> Result<u64> {
    match request {
        Request::WhitelistAdd { field, value, lasting, note } => {
            whitelist::add(engine, field, &value, lasting, note, answers).await
        }
        Request::WhitelistRemove { field, value } => {
            whitelist::remove(engine, field, &value, answers).await
        }
        Request::WhitelistList => whitelist::list(engine, answers).await,
        Request::Explain(envelope) => {
            let (client, sender, recipient) = envelope.parts();
            let attempt = Attempt::new(&client, &sender, &recipient);
            answers(Answer::Explanation(Box::new(engine.explain(&attempt).await))).map(|()| 0)
        }
        Request::List { selection, pending } => {
            let filter = Filter::new(engine, &selection)?.warn(answers)?;
            let wanted = |row: &Row| {
                is_mail(row)
                    && !row.record.has_lapsed(engine.now())
                    && !(pending && row.record.passed)
                    && filter.selects(row)
            };
            let classes = if pending { Class::Pending..=Class::Pending } else { LEARNT };
            each_row(engine, classes, |row| {
                if wanted(&row) { answers(Answer::Row(Box::new(row))) } else { Ok(()) }
            })
            .await
        }
        Request::Forget { selection } => {
            let filter = Filter::new(engine, &selection)?.warn(answers)?;
            let unwanted = |row: &Row| {
                if is_mail(row) { filter.selects(row) } else { filter.is_trusted_by(row) }
            };
            remove_where(engine, LEARNT, unwanted).await
        }
        Request::Stats { since } => {
            answers(Answer::Summary(Box::new(stats::summarise(engine, since).await?))).map(|()| 0)
        }
        Request::NeverRetried { since } => {
            ensure!(
                !engine.privacy.is_on(),
                "with store.privacy no client's name is kept; search the log instead"
            );
            if engine.config().settings.greylist.dry_run {
                answers(Answer::Notice(
                    "a dry run tells nobody to retry, so it cannot show who would not".into(),
                ))?;
            }
            let silent = stats::silent::list(engine, since).await?;
            silent
                .into_iter()
                .try_for_each(|client| answers(Answer::Silent(Box::new(client))))
                .map(|()| 0)
        }
        Request::ReportSpam(delivery) => report::withdraw(engine, &delivery, answers).await,
        Request::Export => {
            engine.write_counts().await?;
            each_row(engine, Class::ALL, |row| answers(Answer::Row(Box::new(row)))).await
        }
        Request::Import { rows } => {
            let count = rows.len() as u64;
            engine.import(rows).await?;
            Ok(count)
        }
    }
}

fn is_mail(row: &Row) -> bool {
    row.key.kind.is_tuple() || row.key.kind == Kind::Reply
}

impl Envelope {
    fn parts(&self) -> (Client, Address, Address) {
        let mut client = Client::new(Some(self.client), self.name.as_bytes());
        client.set_helo(self.helo.as_bytes());
        (
            client,
            Address::from_operator(self.sender.as_bytes()),
            Address::from_operator(self.recipient.as_bytes()),
        )
    }
}

/// Visits the live records of some classes, and changes none.
pub(super) async fn each_row(
    engine: &Engine,
    classes: RangeInclusive<Class>,
    mut visit: impl FnMut(Row) -> Result<()>,
) -> Result<u64> {
    let now = engine.now();
    let mut scan = engine.store().scan(classes).await?;
    while let Some(rows) = scan.next().await? {
        rows.into_iter().filter(|row| row.record.is_live(now)).try_for_each(&mut visit)?;
    }
    Ok(0)
}

/// Returns how many records were removed.
pub(super) async fn remove_where(
    engine: &Engine,
    classes: RangeInclusive<Class>,
    unwanted: impl Fn(&Row) -> bool,
) -> Result<u64> {
    let (mut keys, mut removed) = (Vec::new(), 0);
    let mut scan = engine.store().scan(classes).await?;
    loop {
        let rows = scan.next().await?;
        let last = rows.is_none();
        keys.extend(rows.into_iter().flatten().filter(&unwanted).map(|row| row.key));
        if last || keys.len() >= REMOVAL_BATCH {
            removed +=
                engine.store().remove(std::mem::take(&mut keys), engine.now()).await?.len() as u64;
        }
        if last {
            return Ok(removed);
        }
    }
}
