//! Finds the tuples that `list` and the page show, and sorts them by time in bounded memory.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::ops::{Range, RangeInclusive};

use anyhow::{Context, Result};
use futures_util::future::join_all;
use greygate_store::pace::Pace;
use greygate_store::records::Tuple;
use greygate_store::{Class, Glimpse, Kind, Row, Time, codec};

use super::answer::Arrival;
use super::filter::Filter;
use super::{Answer, Answers};
use crate::base::system::Sorter;
use crate::engine::Engine;

/// Only this many of the newest arrivals are judged again, since each may cost DNS look-ups.
const JUDGED: usize = 200;
/// Arrivals that are judged at the same time wait for DNS together, not one after another.
const JUDGED_AT_ONCE: usize = 64;

pub(super) fn classes(pending: bool) -> RangeInclusive<Class> {
    (if pending { Class::Pending } else { Class::Kept })..=Class::Pending
}

/// Whether a tuple is listed. One that has passed is left out if `pending`, or if its pass is over.
pub(super) fn shows(Row { record, .. }: &Row, pending: bool, now: Time) -> bool {
    record.is_live(now)
        && !(record.passed && (pending || Tuple::from(record.clone()).has_lapsed(now)))
}

/// A sort key: the first attempt, then a hash that all records of one delivery have in common.
fn rank(row: &Glimpse<'_>) -> u128 {
    let hash = BuildHasherDefault::<DefaultHasher>::default().hash_one((row.sender, row.recipient));
    u128::from(row.first.millis()) << 64 | u128::from(hash)
}

/// The records of the `count` newest deliveries, grouped by delivery, the oldest first. The rest go
/// to `older`. If that is `None`, the scan can skip most of them without decoding them.
async fn newest(
    engine: &Engine,
    wanted: impl Fn(&Glimpse<'_>) -> bool + Sync,
    pending: bool,
    count: usize,
    mut older: Option<&mut Sorter>,
) -> Result<Vec<Vec<Row>>> {
    let (mut scan, now) = (engine.store().scan(classes(pending)).await?, engine.now());
    let mut kept = BTreeMap::<u128, Vec<Row>>::new();
    loop {
        let is_full = kept.len() >= count && older.is_none();
        let lowest = kept.keys().next().copied().filter(|_| is_full).unwrap_or(0);
        let is_candidate = |row: &Glimpse<'_>| {
            // Compare the time alone first, since `rank` has to hash the addresses.
            let order = u128::from(row.first.millis()).cmp(&(lowest >> 64));
            order.then_with(|| rank(row).cmp(&lowest)).is_ge() && wanted(row)
        };
        let Some(rows) = scan.next_where(&is_candidate).await? else {
            return Ok(kept.into_values().collect());
        };
        let has_arrived = |row: &Row| pending && row.record.let_in().is_some();
        for row in rows.into_iter().filter(|row| shows(row, pending, now) && !has_arrived(row)) {
            kept.entry(rank(&row.glimpse())).or_default().push(row);
            let evicted = if kept.len() > count { kept.pop_first() } else { None };
            if let (Some((rank, rows)), Some(older)) = (evicted, &mut older) {
                rows.iter().try_for_each(|row| older.push(rank, &codec::write_row(row)))?;
            }
        }
    }
}

/// The latest tuple of mail that the filter selects.
pub(super) async fn latest(engine: &Engine, filter: &Filter) -> Result<Option<Row>> {
    let wanted = |row: &Glimpse<'_>| {
        let [_, address, ..] = row.clients;
        row.kind != Kind::FormTuple && !address.is_empty() && filter.selects(row)
    };
    let rows = newest(engine, wanted, false, 1, None).await?.into_iter().flatten();
    Ok(rows.max_by_key(|row| row.record.last))
}

pub(super) async fn arrivals(
    engine: &Engine,
    filter: &Filter,
    pending: bool,
    page: Option<Range<usize>>,
    answers: Answers<'_>,
) -> Result<()> {
    let (config, now) = (engine.config(), engine.now());
    let arrivals = |rows: &[Row]| Arrival::of(rows, &config, filter, now);
    let mut show = |arrival: Arrival| answers(Answer::Arrival(Box::new(arrival)));
    let mut older = page.is_none().then(Sorter::unfailing);
    let count = page.as_ref().map_or(JUDGED, |page| page.end);
    let newest = newest(engine, |row| filter.selects(row), pending, count, older.as_mut()).await?;

    let (mut last, mut rows, mut pace) = (0, Vec::new(), Pace::default());
    older.unwrap_or_default().drain(|rank, row| {
        if rank != last {
            last = rank;
            arrivals(&std::mem::take(&mut rows)).into_iter().try_for_each(&mut show)?;
        }
        pace.step();
        rows.push(codec::read_row(row).context("a temporary file was damaged; run this again")?);
        Ok(())
    })?;
    arrivals(&rows).into_iter().try_for_each(&mut show)?;

    let mut newest: Vec<Arrival> = newest.iter().flat_map(|rows| arrivals(rows)).collect();
    if let Some(Range { start, end }) = page {
        newest.drain(..newest.len().saturating_sub(end));
        newest.truncate(newest.len().saturating_sub(start));
    }
    let judged = newest.len().saturating_sub(JUDGED);
    for batch in newest[judged..].chunks_mut(JUDGED_AT_ONCE) {
        join_all(batch.iter_mut().map(|arrival| arrival.judge(engine, &config))).await;
    }
    newest.into_iter().try_for_each(show)
}
