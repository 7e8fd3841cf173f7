//! The back ends that need no server do what every back end must.

use std::time::Duration;

use greygate_store::embedded::{self, Embedded};
use greygate_tests::conformance::conforms;

use crate::prelude::*;

#[test]
fn redb() {
    for flush_interval in [Duration::ZERO, Duration::from_secs(1)] {
        let directory = scratch();
        let backend = Embedded::open(
            directory.path(),
            embedded::Options { flush_interval, max_records: 10_000 },
        )
        .unwrap();
        sim::runtime().block_on(conforms(backend));
    }
}

#[test]
fn in_memory() {
    sim::runtime().block_on(conforms(InMemory::new()));
}
