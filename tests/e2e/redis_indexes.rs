//! On Redis a command reads its answer and not the store, unless the indexes may be incomplete.

use greygate_tests::redis::indexes::{TRUST, scans, trusts, trusts_without_a_scan};
use greygate_tests::redis::{Redis, settings};

use crate::prelude::*;

#[test]
fn commands_scan_nothing_and_waiting_tuples_are_in_no_index() {
    let (single, cluster) = ([Redis::start("")], Redis::cluster());
    for servers in [&single[..], &cluster] {
        let site = Site::new(&(settings(servers) + TRUST));
        let _daemon = site.start();
        eventually("the indexes", || servers.iter().any(Redis::is_indexed));
        let indexes = || {
            servers
                .iter()
                .flat_map(|server| server.ask::<Vec<String>>("KEYS greygate:tag|[ct]*"))
                .count()
        };
        site.defers(&stranger(0));
        assert_eq!(indexes(), 0);

        let before = scans(servers);
        site.defers(&mail().host("mail.silent.example", "198.51.100.1").from("a@silent.example"));
        site.proves(&stranger(1));
        site.wait(2 * HOUR);
        assert_has!(site.run("stats --never-retried"), "mail.silent.example");
        assert!(trusts(&site, &stranger(1)));
        site.run(&format!("whitelist remove client {}", stranger(1).ip));
        assert!(!trusts(&site, &stranger(1)));
        assert_eq!(scans(servers), before);
        site.run("forget --all");
        let senders = |server: &Redis| server.ask::<Vec<String>>("KEYS greygate:tag|sender*");
        assert_eq!(servers.iter().flat_map(senders).count(), 0);
    }
}

#[test]
fn an_evicted_index_hides_nothing_and_is_made_anew() {
    let servers = [Redis::start("maxmemory-policy volatile-lru")];
    let (redis, site) = (&servers[0], Site::new(&(settings(&servers) + TRUST)));
    let daemon = site.start();
    site.proves(&mail());
    trusts_without_a_scan(&site, &servers, &mail());
    daemon.stop();
    // Leaves Redis only the indexes to evict.
    let records: Vec<String> = redis.ask("KEYS greygate:[0-9]*");
    records.iter().for_each(|key| redis.ask(&format!("PERSIST {key}")));
    redis.ask::<()>("CONFIG SET maxmemory 1");
    eventually("the eviction", || !redis.ask::<bool>("EXISTS greygate:tag|trust"));
    redis.ask::<()>("CONFIG SET maxmemory 0");
    assert!(trusts(&site, &mail()));
    let _daemon = site.start();
    trusts_without_a_scan(&site, &servers, &mail());
}
