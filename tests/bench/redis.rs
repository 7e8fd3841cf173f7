//! The shared store, against the embedded one.

use greygate_tests::Site;
use greygate_tests::redis::{self, Redis};

use crate::load::{Rounds, Server, cpu_seconds};
use crate::speed::SESSIONS;

pub fn run() {
    let server = Redis::start("");
    let [embedded, shared] = [String::new(), redis::settings([&server])]
        .map(|settings| Server::start(Site::on_real_time(&settings)));
    let used = || server.ask::<::redis::InfoDict>("INFO memory").get::<f64>("used_memory").unwrap();
    let cpu = || cpu_seconds(server.daemon.as_ref().unwrap());
    let (empty, idle) = (used(), cpu());
    let [local, remote] = Rounds::of([&|| embedded.load(SESSIONS), &|| shared.load(SESSIONS)])
        .medians(|run| run.per_second);
    println!(
        "sessions a second: {remote:.0} on Redis, {local:.0} embedded: {:.2} times",
        remote / local
    );
    let tuples: f64 = server.ask("DBSIZE");
    println!(
        "Redis memory per tuple: {:.0} bytes, with {tuples} stored",
        (used() - empty) / tuples
    );
    println!("Redis CPU per session: {:.1} µs", (cpu() - idle) / tuples * 1e6);
}
