//! Tests that call the libraries, and so need no root, no server and no installed package. A plain
//! `cargo test` runs them. There is one file for each behaviour, in one program so that it is
//! linked once.

#[macro_use]
mod signatures;

mod bypasses;
mod conformance;
mod examples;
mod faults;
mod layers;
mod lists;
mod lockouts;
mod pause;
mod pools;
mod promotion;
mod release_1;
mod release_2;
mod replies;
mod rules;
mod samples;
mod senders;
mod store;
mod strangers;
mod timing;
mod trust;
mod year;

mod prelude {
    pub use greygate_tests::cases::*;
    pub use greygate_tests::mail::{Greylister, mail, stranger};
    pub use greygate_tests::*;
}
