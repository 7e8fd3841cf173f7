//! Greygate: a greylisting milter for Sendmail and Postfix.
//!
//! Data flows one way: a front end turns bytes into an attempt, the engine asks the lists and the
//! store, and the front end turns the decision back into bytes.

#![cfg_attr(not(test), deny(clippy::unwrap_used, clippy::expect_used, clippy::panic))]

mod backend;
pub mod cli;
pub mod config;
mod control;
mod daemon;
pub mod engine;
pub mod frontend;
mod home;
mod import;
mod logging;
mod report;
mod secret;
mod stats;
mod text;
mod text_file;
mod users;

#[cfg(test)]
mod junk;
