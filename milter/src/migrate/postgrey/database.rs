//! postgrey's databases of tuples and of clients.

use std::net::IpAddr;
use std::path::Path;
use std::time::Duration;

use anyhow::{Result, ensure};
use greygate_store::{Key, Kind, Row, Time, records};

use super::berkeley::DatabaseCopy;
use crate::base::system::parse_ip;
use crate::base::text;
use crate::config::settings::Settings;
use crate::mail::{Address, Client, Program};
use crate::migrate::foreign::{ForeignTuple, ForeignTuples};
use crate::migrate::stage::Stage;

pub(crate) const TUPLES: &str = "postgrey.db";
const CLIENTS: &str = "postgrey_clients.db";

/// postgrey's defaults for `--delay` and `--auto-whitelist-clients`, which it does not store. The
/// smaller of each and our own setting is used, so that what passed before is likely to pass now.
const DEFAULT_DELAY: Duration = Duration::from_secs(300);
const DEFAULT_PASSES: u32 = 5;

pub(crate) fn read(
    path: &Path,
    settings: &Settings,
    delay: Option<Duration>,
    stage: &mut Stage<'_>,
) -> Result<()> {
    let directory = if path.is_file() {
        path.parent().map_or(Path::new(".").into(), |parent| parent.join("."))
    } else {
        path.into()
    };
    let copy = DatabaseCopy::of(&directory)?;
    ensure!(
        copy.has(TUPLES),
        "it has no {TUPLES}; give postgrey's --dbdir, usually /var/lib/postgrey"
    );
    if copy.has(CLIENTS) {
        copy.dump(CLIENTS, |key, value| match client(key, value, settings) {
            Some(row) => stage.take(&row),
            None => skip(key, stage),
        })?;
    }
    let delay = delay.unwrap_or(DEFAULT_DELAY.min(settings.greylist.delay.0));
    let mut tuples = ForeignTuples::new(Program::Postgrey, &settings.greylist);
    copy.dump(TUPLES, |key, value| match tuple(key, value, delay) {
        Some(tuple) => tuples.take(&tuple, stage),
        None => skip(key, stage),
    })?;
    tuples.finish(stage)
}

fn skip(key: &[u8], stage: &mut Stage<'_>) -> Result<()> {
    if key.len() == 40 && key.iter().all(u8::is_ascii_hexdigit) {
        stage.skip("records that postgrey --privacy hashed cannot be converted".into());
    } else {
        stage.skip(format!("cannot read the record {}", text::bounded(&text::word(key), 200)));
    }
    Ok(())
}

fn numbers(value: &[u8]) -> Option<(u64, u64)> {
    let mut numbers = std::str::from_utf8(value).ok()?.split(',').map(|number| number.parse().ok());
    numbers.next()?.zip(numbers.next()?)
}

fn client(key: &[u8], value: &[u8], settings: &Settings) -> Option<Row> {
    let (count, last) = numbers(value)?;
    let (last, passes) = (Time::from_secs(last), u32::try_from(count).unwrap_or(u32::MAX));
    let origin = settings.greylist.origin_of(&Client::new(Some(parse_ip(key)?), b""));
    let needed = match settings.auto_whitelist.after {
        0 => DEFAULT_PASSES,
        after => after.min(DEFAULT_PASSES),
    };
    let key = Key::of_client(Kind::Client, origin.machine());
    let mut client = records::Client::default();
    (client.first_seen, client.last_pass, client.expires) =
        (last, last, last + settings.greylist.lifetime.0);
    (client.passes, client.trusted, client.origin) = (passes, passes >= needed, origin);
    Some(Row { key, record: client.into() })
}

fn tuple(key: &[u8], value: &[u8], delay: Duration) -> Option<ForeignTuple> {
    let (client, sender, recipient) = split_key(key)?;
    let (first, last) =
        numbers(value).map(|(first, last)| (Time::from_secs(first), Time::from_secs(last)))?;
    let (sender, recipient) =
        (Address::from_plain(sender).as_str().into(), Address::from_plain(recipient));
    let passed = last.since(first) >= delay;
    Some(ForeignTuple { client, sender, recipient, first, last, passed })
}

/// Splits `client/sender/recipient`, in which a local part may have slashes of its own.
fn split_key(key: &[u8]) -> Option<(IpAddr, &[u8], &[u8])> {
    let find = |bytes: &[u8], wanted: u8, from: usize| {
        Some(from + bytes[from..].iter().position(|&byte| byte == wanted)?)
    };
    let (client, rest) = key.split_at(find(key, b'/', 0)?);
    // `--lookup-by-host` adds /32 or /128. No sender is "32", since postgrey folds numbers to `#`.
    let rest =
        rest.strip_prefix(b"/32/").or_else(|| rest.strip_prefix(b"/128/")).unwrap_or(&rest[1..]);
    let end =
        find(rest, b'@', 0).and_then(|at| find(rest, b'/', at)).or_else(|| find(rest, b'/', 0))?;
    Some((parse_ip(client)?, &rest[..end], &rest[end + 1..]))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_is_split_where_the_senders_domain_ends() {
        let cases = [
            ("192.0.2.0/a@b/c@d", "a@b", "c@d"),
            ("192.0.2.7/32/a/x@b/c/y@d", "a/x@b", "c/y@d"),
            ("2001:db8:0:0:0:0:0:0//c/y@d", "", "c/y@d"),
            ("192.0.2.0/mailer-daemon/c@d", "mailer-daemon", "c@d"),
        ];
        for (key, sender, recipient) in cases {
            let (_, found_sender, found_recipient) = split_key(key.as_bytes()).unwrap();
            assert_eq!((found_sender, found_recipient), (sender.as_bytes(), recipient.as_bytes()));
        }
    }

    #[test]
    fn junk_is_no_tuple_unless_it_has_all_three_parts() {
        crate::base::text::junk::for_any_bytes(
            &["192.0.2.0", "/", "/", "@", "32", "1,2", ","],
            |junk| {
                let slashes = junk.iter().filter(|&&byte| byte == b'/').count();
                assert!(tuple(junk, b"1,2", Duration::ZERO).is_none() || slashes >= 2);
                assert!(numbers(junk).is_none() || junk.contains(&b','));
            },
        );
    }
}
