//! One file for each behaviour, in one program so that it is linked once.

mod backup;
mod bypasses;
mod commands;
mod configuration;
mod conformance;
mod crashes;
mod damage;
mod dns;
mod drop_in;
mod examples;
mod faults;
mod http;
mod importers;
mod layers;
mod limits;
mod lists;
mod lockouts;
mod logging;
mod logs;
mod manual;
mod milter;
mod mtas;
mod package;
mod past_mail;
mod policy;
mod pools;
mod privacy;
mod probes;
mod promotion;
mod reading;
mod redis;
mod redis_entries;
mod redis_faults;
mod redis_indexes;
mod refused;
mod release_1;
mod replies;
mod reports;
mod room;
mod rules;
mod senders;
mod snippets;
mod spellings;
mod starting;
mod stats;
mod systemd;
mod tags;
mod timing;
mod trust;
mod upgrade;
mod year;

mod prelude {
    pub use greygate_tests::mail::{Greylister, mail, stranger};
    pub use greygate_tests::*;
}
