//! A large Postfix log, the same for the same seed.

use std::io::{self, BufWriter, Write};

use greygate_store::Time;

use crate::START;

/// Writes `lines` lines, about nine a second and ending before `START`: wanted mail, some of it
/// greylisted first, outbound mail, refusals, bots that never return and queue ids that never end.
pub fn write_postfix_log(to: impl Write, lines: usize, seed: u64) -> io::Result<()> {
    let (mut to, mut random) = (BufWriter::new(to), fastrand::Rng::with_seed(seed));
    let (mut left, mut now) = (lines, START - 2 * lines as u64);
    while left > 0 {
        now += random.u64(..2);
        let time = Time::from_secs(now).to_string();
        for line in transaction(&mut random).iter().take(left) {
            writeln!(to, "{time} mx postfix/{line}")?;
            left -= 1;
        }
    }
    to.flush()
}

fn transaction(random: &mut fastrand::Rng) -> Vec<String> {
    let id = format!("{:011X}", random.u64(..1 << 44));
    let user = format!("user{}@example.org", random.u32(..500));
    // A few sites send most of the mail.
    let site = random.u32(..20_000).min(random.u32(..20_000)) >> random.u32(..8);
    let server = format!("mx.site{site}.example[100.{}.{}.25]", 64 + site / 256, site % 256);
    let friend = format!("person{}@site{site}.example", random.u32(..5));
    let bot = format!("unknown[198.{}.{}.{}]", random.u8(18..20), random.u8(..), random.u8(1..));
    let forged = format!("{:x}@junk{}.example", random.u32(..), random.u16(..));
    let refusal = |client: &str, sender: &str, reply: &str| {
        format!(
            "smtpd[71]: NOQUEUE: reject: RCPT from {client}: {reply}; from=<{sender}> to=<{user}> proto=ESMTP helo=<mail.example>"
        )
    };
    let delivery = |client: &str, sender: &str, recipient: &str| {
        vec![
            format!("smtpd[71]: {id}: client={client}"),
            format!("cleanup[72]: {id}: message-id=<{id}@mail.example>"),
            format!("qmgr[73]: {id}: from=<{sender}>, size=4211, nrcpt=1 (queue active)"),
            format!(
                "smtp[74]: {id}: to=<{recipient}>, relay=next.example[192.0.2.9]:25, delay=0.2, delays=0.1/0/0/0.1, dsn=2.0.0, status=sent (250 2.0.0 Ok)"
            ),
            format!("qmgr[73]: {id}: removed"),
        ]
    };
    let greylisted = format!("450 4.2.0 <{user}>: Recipient address rejected: Greylisted");
    let (client, lines) = match random.u8(..20) {
        0..6 => (&server, delivery(&server, &friend, &user)),
        6..8 => (&server, vec![refusal(&server, &friend, &greylisted)]),
        8..10 => (&bot, delivery(&format!("{bot}, sasl_username={user}"), &user, &friend)),
        10..16 => (&bot, vec![refusal(&bot, &forged, &greylisted)]),
        16..19 => (&bot, vec![refusal(&bot, &forged, "554 5.7.1 Service unavailable")]),
        _ => (&bot, vec![format!("smtpd[71]: {id}: client={bot}")]),
    };
    let [connect, disconnect] =
        ["connect", "disconnect"].map(|verb| vec![format!("smtpd[71]: {verb} from {client}")]);
    [connect, lines, disconnect].concat()
}
