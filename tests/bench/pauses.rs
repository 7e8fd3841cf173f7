//! The slowest answers while the daemon does something else.

use std::process::Stdio;
use std::time::{Duration, Instant};

use greygate_tests::{DAY, Daemon, Site};
use nix::sys::signal::Signal;

use crate::fill::{self, fill};
use crate::load::{Milter, Rounds, Run, Server};
use crate::median;
use crate::speed::{MILLION, SESSIONS, holding};

pub fn run() {
    flushing();
    sweeping();
    listing();
    reloading();
}

pub fn report(what: &str, [during, without]: [f64; 2]) {
    println!(
        "p99 while {what}: {during:.2} ms, without {without:.2} ms: {:.2} times",
        during / without
    );
}

/// Load for as long as `busy` says, which is asked now and then.
fn load_while(server: &Server, mut busy: impl FnMut() -> bool) -> Run {
    let mut over = false;
    server.load_until::<Milter>(&server.site.milter(), |begun| {
        over |= begun % 256 == 255 && !busy();
        over
    })
}

/// Against a daemon that has nothing to flush, because every recipient is whitelisted.
fn flushing() {
    let (storing, idle) = (
        holding(MILLION),
        Server::start(Site::on_real_time("whitelist.recipients = ['example.org']")),
    );
    let whitelisted = || idle.load_until::<Milter>(&idle.site.milter(), |begun| begun >= SESSIONS);
    report("flushing", Rounds::of([&|| storing.load(SESSIONS), &whitelisted]).medians(Run::p99));
}

fn sweeping() {
    let rounds = [(); 3].map(|()| {
        let site = Site::on_real_time("");
        fill(&site, 0..MILLION, 3 * DAY);
        let (server, began) = (Server::start(site), Instant::now());
        let mut log = Tail::of(&server.site);
        let during = load_while(&server, || !log.has("swept "));
        [during.p99(), began.elapsed().as_secs_f64(), server.load(during.latencies.len()).p99()]
    });
    let [during, seconds, without] = [0, 1, 2].map(|at| median(rounds.map(|round| round[at])));
    report(&format!("sweeping a million records in {seconds:.0} s"), [during, without]);
}

fn listing() {
    let server = holding(MILLION);
    let while_listing = || {
        let (mut list, began) =
            (Daemon::spawn(server.site.command("list").stdout(Stdio::null())), Instant::now());
        load_while(&server, || list.is_running() && began.elapsed() < Duration::from_secs(2))
    };
    report("listing", Rounds::of([&while_listing, &|| server.load(SESSIONS)]).medians(Run::p99));
}

fn reloading() {
    let site = Site::on_real_time("");
    site.configure(fill::long_whitelists(&site));
    fill(&site, 0..MILLION, 0);
    let server = Server::start(site);
    let while_reloading = || {
        let (mut log, mut reloads) = (Tail::of(&server.site), 0);
        server.daemon.signal(Signal::SIGHUP);
        load_while(&server, || {
            if log.has("reloaded") {
                reloads += 1;
                (reloads < 3).then(|| server.daemon.signal(Signal::SIGHUP));
            }
            reloads < 3
        })
    };
    report(
        "reloading 100,000 entries",
        Rounds::of([&while_reloading, &|| server.load(SESSIONS)]).medians(Run::p99),
    );
}

/// Reads what a busy log has gained, cheaply enough not to disturb the load.
struct Tail(std::fs::File, String);

impl Tail {
    fn of(site: &Site) -> Self {
        let mut file = std::fs::File::open(site.path("log")).unwrap();
        std::io::Seek::seek(&mut file, std::io::SeekFrom::End(0)).unwrap();
        Self(file, String::new())
    }

    fn has(&mut self, text: &str) -> bool {
        self.1.drain(..self.1.rfind('\n').unwrap_or(0));
        std::io::Read::read_to_string(&mut self.0, &mut self.1).unwrap();
        self.1[..self.1.rfind('\n').unwrap_or(0)].contains(text)
    }
}
