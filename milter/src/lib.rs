//! Greygate: a greylisting milter for Sendmail and Postfix.
//!
//! Data flows one way: a front end turns bytes into an attempt, the engine asks the lists and the
//! store, and the front end turns the decision back into bytes.

#![cfg_attr(not(test), deny(clippy::unwrap_used, clippy::expect_used, clippy::panic))]

pub mod cli;
pub mod config;
mod control;
mod daemon;
mod dns;
pub mod engine;
pub mod frontend;
mod history;
mod import;
mod lists;
mod logging;
mod mail;
mod replay;
mod rules;
mod settings;
mod stats;
mod switch;
mod system;
mod text;
