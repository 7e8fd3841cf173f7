//! The policy protocol, against Debian's postgrey.

use greygate_tests::net::Target;
use greygate_tests::postgrey::{self, Postgrey};
use greygate_tests::{Mail, Site, policy};

use crate::load::{Conversation, Rounds, Run, drive};

struct Request;

impl Conversation for Request {
    const KEEPS_CONNECTION: bool = true;

    fn begin(mail: &Mail) -> (Self, Vec<u8>) {
        (Self, policy::request(mail, "RCPT", fastrand::u64(..), ""))
    }

    fn hear(&mut self, heard: &mut Vec<u8>) -> (Vec<u8>, Option<bool>) {
        (Vec::new(), heard.ends_with(b"\n\n").then(|| !heard.starts_with(b"action=DEFER")))
    }
}

/// Both get the same flags and Debian's lists, and log each decision to a file.
pub fn run() {
    let site = Site::on_real_time("");
    let postgrey = Postgrey::start(&site, &[]);
    let _greygate =
        site.start_with(site.command("postgrey").args(postgrey::flags(&site, "greygate")));
    let ours = Target::Unix(site.path("greygate.sock"));
    let load = |target: &Target, requests: usize| -> Run {
        drive::<Request>(target, |begun| begun >= requests)
    };
    let rounds = Rounds::of([&|| load(&postgrey.target, 2000), &|| load(&ours, 50_000)]);
    let [theirs, ours] = rounds.medians(|run| run.per_second);
    println!("requests a second: {ours:.0}, postgrey {theirs:.0}: {:.1} times", ours / theirs);
}
