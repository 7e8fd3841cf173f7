//! The public Rust items of release 1 (commit e1fd1a9) still work.
//!
//! These files are frozen: when one fails, mend the product. They name nothing that came later, and
//! leave open when trust is earned and how texts are worded.

// A signature is spelt out in order to pin it.
#![allow(clippy::type_complexity)]

mod backend;
mod config;
mod engine;
mod records;
mod store;
