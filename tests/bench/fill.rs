//! Fills a store far faster than mail could, with the records that mail would leave.

use std::time::{Duration, SystemTime};

use greygate_store::embedded::{Embedded, Options};
use greygate_store::{Key, Kind, Origin, Record, Row, Store, Time};
use greygate_tests::mail::stranger;
use greygate_tests::{DAY, Site, sim};

pub fn pending(number: u64, first: Time) -> Row {
    let (mail, text) = (stranger(number), |bytes: Vec<u8>| String::from_utf8(bytes).unwrap());
    let network = format!("{}.0/24", mail.ip.rsplit_once('.').unwrap().0);
    let origin = Origin { address: mail.ip, network, ..Origin::default() };
    let record =
        Record { origin, ..Record::new(first, Some(first + Duration::from_secs(2 * DAY))) };
    Row { key: Key::new(Kind::Tuple, "", &text(mail.sender), &text(mail.recipient)), record }
}

/// Pending tuples of the mails with these numbers, first seen `age` seconds ago.
pub fn fill(site: &Site, numbers: std::ops::Range<u64>, age: u64) {
    std::fs::create_dir_all(site.path("state")).unwrap();
    let options = Options { flush_interval: Duration::from_secs(1), max_records: u64::MAX };
    let store = Store::new(Embedded::open(&site.path("state"), options).unwrap());
    let (runtime, first) =
        (sim::runtime(), Time::from(SystemTime::now()) - Duration::from_secs(age));
    let row = |number: u64| pending(number, first);
    for start in numbers.clone().step_by(50_000) {
        runtime
            .block_on(
                store.merge((start..numbers.end.min(start + 50_000)).map(row).collect(), first),
            )
            .unwrap();
    }
}

/// Settings for three list files with 100,000 entries among them, which no load matches.
pub fn long_whitelists(site: &Site) -> &'static str {
    let lines = |count: u32, line: &dyn Fn(u32) -> String| {
        (0..count).map(|n| line(n) + "\n").collect::<String>()
    };
    let networks =
        lines(30_000, &|n| format!("{}.{}.{}.0/{}", 130 + n % 40, n / 256, n % 256, 24 + n % 9));
    let names = lines(29_900, &|n| format!("mx{n}.partner.example"))
        + &lines(100, &|n| format!(r"/^mail\d+\.p{n}\.example$/"));
    site.write("clients", networks + &names);
    site.write("senders", lines(20_000, &|n| format!("partner{n}.example")));
    site.write("recipients", lines(20_000, &|n| format!("staff{n}@example.org")));
    "whitelist = { client_files = ['clients'], sender_files = ['senders'], recipient_files = ['recipients'] }"
}
