//! Puts past mail in order of time, in bounded memory: sorted runs in temporary files, then a merge.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashSet};
use std::fs::File;
use std::io::{self, BufReader, BufWriter, Read};
use std::net::IpAddr;
use std::os::unix::fs::FileExt;
use std::time::Duration;

use anyhow::{Context, Result};
use greygate_store::Time;
use serde::Serialize;

use super::copies::Copies;
use super::input::Input;
use super::past::{Fate, Past};
use crate::base::text;
use crate::base::text::temporary::{self, NO_ROOM};
use crate::mail::{Address, Client};

const RUN_BYTES: usize = 8 << 20;

/// The time, the client's address, its name, its HELO, the sender, the recipient, the fate, the wait.
type Fields<'a> = (u64, Option<IpAddr>, [&'a str; 4], Fate, Duration);

/// What was read. Mail is counted by recipient.
#[derive(Clone, Debug, Default, Serialize)]
pub(crate) struct ReadCounts {
    pub files: u64,
    /// Files in a directory that hold no mail.
    pub files_skipped: u64,
    /// Lines, or in a mailbox messages.
    pub not_understood: u64,
    pub accepted: u64,
    pub spam: u64,
    pub refused: u64,
    pub never_retried: u64,
    pub outbound: u64,
    pub first: Option<Time>,
    pub last: Option<Time>,
}

impl ReadCounts {
    pub fn total(&self) -> u64 {
        self.accepted + self.spam + self.refused + self.never_retried + self.outbound
    }
}

#[derive(Default)]
pub(super) struct TimelineBuilder {
    pub counts: ReadCounts,
    /// The inputs that had mail.
    fruitful: HashSet<String>,
    copies: Copies,
    bytes: Vec<u8>,
    /// The time, start and end of each event in `bytes`.
    index: Vec<(Time, usize, usize)>,
    runs: Vec<File>,
}

impl TimelineBuilder {
    /// For mail in a log or a trace.
    pub fn add(&mut self, input: &Input, past: Past) -> Result<()> {
        self.add_unless_copy(input, self.copies.beside_mailboxes(past))
    }

    pub fn add_from_mailbox(&mut self, input: &Input, past: Past) -> Result<()> {
        let past = self.copies.is_first(&past).then_some(past);
        self.add_unless_copy(input, past)
    }

    /// Events of one time keep their order.
    fn add_unless_copy(&mut self, input: &Input, past: Option<Past>) -> Result<()> {
        if !self.fruitful.contains(&input.name) {
            self.fruitful.insert(input.name.clone());
        }
        let Some(Past { time, client, sender, recipient, fate, waited }) = past else {
            return Ok(());
        };
        let counts = &mut self.counts;
        *match fate {
            Fate::Accepted => &mut counts.accepted,
            Fate::Spam => &mut counts.spam,
            Fate::Refused => &mut counts.refused,
            Fate::NeverRetried => &mut counts.never_retried,
            Fate::Outbound => &mut counts.outbound,
        } += 1;
        counts.first = Some(counts.first.map_or(time, |first| first.min(time)));
        counts.last = counts.last.max(Some(time));
        let texts = [&client.name, &client.helo, sender.as_str(), recipient.as_str()];
        let (fields, start): (Fields<'_>, _) =
            ((time.millis(), client.ip, texts, fate, waited), self.bytes.len());
        self.bytes = postcard::to_extend(&fields, std::mem::take(&mut self.bytes))?;
        self.index.push((time, start, self.bytes.len()));
        if self.bytes.len() >= RUN_BYTES { self.write_run().context(NO_ROOM) } else { Ok(()) }
    }

    pub fn not_understood(&mut self, count: u64) {
        self.counts.not_understood += count;
    }

    /// The names of the inputs that had mail since this was last called.
    pub fn take_fruitful(&mut self) -> HashSet<String> {
        std::mem::take(&mut self.fruitful)
    }

    fn write_run(&mut self) -> io::Result<()> {
        let mut run = BufWriter::new(tempfile::tempfile()?);
        self.index.sort_unstable();
        for (_, start, end) in self.index.drain(..) {
            temporary::write_record(&mut run, &self.bytes[start..end])?;
        }
        self.bytes.clear();
        self.runs.push(run.into_inner()?);
        Ok(())
    }

    pub fn finish(mut self) -> Result<Timeline> {
        self.write_run().context(NO_ROOM)?;
        Ok(Timeline { counts: self.counts, runs: self.runs })
    }
}

pub(crate) struct Timeline {
    pub counts: ReadCounts,
    runs: Vec<File>,
}

impl Timeline {
    /// Calls `each` with all the mail, in order of time. Several threads may do so at once.
    pub fn for_each(&self, mut each: impl FnMut(Past) -> Result<()>) -> Result<()> {
        let mut runs: Vec<_> = self.runs.iter().map(|file| BufReader::new(Run(file, 0))).collect();
        let (mut heads, mut order, mut bytes) = (Vec::new(), BinaryHeap::new(), Vec::new());
        for (number, run) in runs.iter_mut().enumerate() {
            heads.push(next(run, &mut bytes)?);
            order.extend(heads[number].as_ref().map(|past| Reverse((past.time, number))));
        }
        while let Some(Reverse((_, number))) = order.pop() {
            let following = next(&mut runs[number], &mut bytes)?;
            order.extend(following.as_ref().map(|past| Reverse((past.time, number))));
            std::mem::replace(&mut heads[number], following).map_or(Ok(()), &mut each)?;
        }
        Ok(())
    }
}

/// A file, with a position of its own.
struct Run<'a>(&'a File, u64);

impl Read for Run<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read_at(buffer, self.1).inspect(|&count| self.1 += count as u64)
    }
}

fn next(run: &mut BufReader<Run<'_>>, bytes: &mut Vec<u8>) -> Result<Option<Past>> {
    if !temporary::read_record(run, bytes)? {
        return Ok(None);
    }
    let (time, ip, [name, helo, sender, recipient], fate, waited): Fields<'_> =
        postcard::from_bytes(bytes)?;
    let client = Client { ip, name: name.into(), helo: helo.into() };
    let [sender, recipient] =
        [sender, recipient].map(|text| Address::from_plain(&text::unescape(text.as_bytes())));
    Ok(Some(Past { time: Time::from_millis(time), client, sender, recipient, fate, waited }))
}
