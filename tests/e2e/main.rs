//! One file for each behaviour, in one program so that it is linked once.

mod backup;
mod commands;
mod configuration;
mod crashes;
mod dns;
mod examples;
mod faults;
mod limits;
mod lists;
mod logging;
mod milter;
mod mtas;
mod pools;
mod promotion;
mod replies;
mod rules;
mod senders;
mod starting;
mod timing;

mod prelude {
    pub use greygate_tests::mail::{Greylister, mail, stranger};
    pub use greygate_tests::*;
}
