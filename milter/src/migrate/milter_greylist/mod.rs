//! Imports milter-greylist's dump of tuples, or its greylist.conf.

mod acl;
mod clause;
mod conf;
mod entries;
mod item;
mod regex;
mod rule;
mod settings;
pub(super) mod to_toml;
mod words;

use std::io::Read;

use anyhow::{Result, ensure};
use greygate_store::Time;

use self::conf::Conf;
use self::words::{Statements, for_each_line};
use crate::base::system::parse_ip;
use crate::config::settings::Greylist;
use crate::mail::{Address, Program};
use crate::migrate::foreign::{ForeignTuple, ForeignTuples};
use crate::migrate::stage::Stage;

const EXPECTED: &str = "expected milter-greylist's dump or its greylist.conf";

pub(super) fn read(input: impl Read, settings: &Greylist, stage: &mut Stage<'_>) -> Result<()> {
    let mut tuples = ForeignTuples::new(Program::MilterGreylist, settings);
    let (mut statements, mut has_text, mut has_rows) = (Statements::default(), false, false);
    for_each_line(input, |number, line| {
        has_text = true;
        // Every row of a dump starts with an address, and no statement does.
        let is_row = || fields(line).next().and_then(parse_ip).is_some();
        if !has_rows && (statements.continues_in(number) || !is_row()) {
            return statements.add(number, line);
        }
        match row(line, settings) {
            Some(tuple) => {
                has_rows = true;
                tuples.take(&tuple, stage)?;
            }
            None => stage.skip(format!(
                "line {number}: expected an address, a sender, a recipient and a time"
            )),
        }
        Ok(())
    })?;
    let conf = Conf::new(&statements.all);
    entries::take(&conf, stage)?;
    let has_rules = !conf.acls.is_empty() || conf.has("list");
    ensure!(has_rows || has_rules || !has_text, "it has no tuple and no rule; {EXPECTED}");
    tuples.finish(stage)
}

fn fields(line: &[u8]) -> impl Iterator<Item = &[u8]> {
    line.split(u8::is_ascii_whitespace).filter(|field| !field.is_empty())
}

/// `IP SENDER RECIPIENT TIME [AUTO | SECONDS TARPIT] # comment`. A `#` may also be in an address.
fn row(line: &[u8], settings: &Greylist) -> Option<ForeignTuple> {
    let mut fields = fields(line);
    let client = parse_ip(fields.next()?)?;
    let sender = Program::MilterGreylist.fold(&Address::from_smtp(fields.next()?));
    let recipient = Address::from_smtp(fields.next()?);
    let time = Time::from_secs(std::str::from_utf8(fields.next()?).ok()?.parse().ok()?);
    let passed = fields.next() == Some(b"AUTO");
    // TIME is when a passed tuple expires, or when a pending one may pass. Count back by our own
    // lifetime or delay, so that Greygate arrives at the same moment.
    let seen = time - if passed { settings.lifetime.0 } else { settings.delay.0 };
    Some(ForeignTuple { client, sender, recipient, first: seen, last: seen, passed })
}

#[cfg(test)]
mod tests {
    #[test]
    fn junk_is_no_row_unless_it_has_four_fields() {
        crate::base::text::junk::for_any_bytes(
            &["192.0.2.1 ", "<a@b> ", "99999999999999999 ", "1 ", "AUTO", "#"],
            |line| {
                assert!(
                    super::row(line, &Default::default()).is_none()
                        || super::fields(line).count() >= 4
                );
            },
        );
    }
}
