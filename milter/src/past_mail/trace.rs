//! Traces: tab-separated values, whose first line names the columns.

use std::time::Duration;

use anyhow::{Result, ensure};
use greygate_store::Time;

use super::input::Input;
use super::past::{Fate, Past};
use super::timeline::TimelineBuilder;
use crate::base::system::parse_ip;
use crate::mail::{Address, Client};

/// A trace must have the first four of these columns.
const COLUMNS: [&str; 8] = ["time", "ip", "sender", "recipient", "name", "helo", "label", "waited"];

type Positions = [Option<usize>; COLUMNS.len()];

/// A line's cells, without the quotes that a spreadsheet may have put around each.
fn cells(line: &[u8]) -> impl Iterator<Item = &[u8]> {
    line.split(|&byte| byte == b'\t').map(|cell| match cell.trim_ascii() {
        [b'"', inner @ .., b'"'] if !inner.contains(&b'"') => inner,
        cell => cell,
    })
}

fn positions(header: &[u8]) -> Positions {
    COLUMNS
        .map(|column| cells(header).position(|cell| cell.eq_ignore_ascii_case(column.as_bytes())))
}

pub(super) fn recognises(start: &[u8]) -> bool {
    let header =
        start.trim_ascii_start().split(|byte| b"\r\n".contains(byte)).next().unwrap_or_default();
    positions(header).iter().flatten().count() >= 2
}

pub(super) fn read(input: &Input, timeline: &mut TimelineBuilder) -> Result<()> {
    let mut header: Option<Positions> = None;
    input.lines(|line| {
        match &header {
            _ if line.trim_ascii().is_empty() => {}
            Some(positions) if let Some(past) = row(line, positions) => timeline.add(input, past)?,
            Some(_) => timeline.counts.not_understood += 1,
            None => {
                for (position, column) in header.insert(positions(line)).iter().zip(COLUMNS).take(4) {
                    ensure!(position.is_some(), "{}: the trace has no column {column}; expected time, ip, sender and recipient", input.name);
                }
            }
        }
        Ok(())
    })
}

fn row(line: &[u8], positions: &Positions) -> Option<Past> {
    let cells: Vec<&[u8]> = cells(line).collect();
    let [time, ip, sender, recipient, name, helo, label, waited] =
        positions.map(|position| cells.get(position?).copied());
    let seconds =
        |cell: &[u8]| Duration::try_from_secs_f64(str::from_utf8(cell).ok()?.parse().ok()?).ok();
    let mut client = Client::new(Some(parse_ip(ip?)?), name.unwrap_or_default());
    client.set_helo(helo.unwrap_or_default());
    let fate = match &label.unwrap_or_default().to_ascii_lowercase()[..] {
        b"wanted" | b"ham" | b"" => Fate::Accepted,
        b"spam" => Fate::Spam,
        _ => return None,
    };
    let waited = waited.filter(|cell| !cell.is_empty()).map_or(Some(Duration::ZERO), seconds)?;
    // Reject a time given in milliseconds: taken as seconds, it lies beyond the year 9999.
    let time = Some(Time::default() + seconds(time?)?).filter(|&time| time < Time::MAX)?;
    let [sender, recipient] =
        [sender?, recipient.filter(|cell| !cell.is_empty())?].map(Address::from_operator);
    Some(Past { time, client, sender, recipient, fate, waited })
}

#[cfg(test)]
mod tests {
    #[test]
    fn junk_is_no_row_unless_it_has_four_cells() {
        let positions = super::positions(b"time\tip\tsender\trecipient\twaited");
        crate::base::text::junk::for_any_bytes(
            &["\t", "\t", "1e400", "-1", "7", "::1", "a@b", "\""],
            |line| {
                assert!(super::row(line, &positions).is_none() || super::cells(line).count() >= 4);
            },
        );
    }
}
