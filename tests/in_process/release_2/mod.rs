//! The public Rust items that release 2 (commit 51f1c98) added still work.
//!
//! These files are frozen: when one fails, mend the product. They name nothing that came later.

// A signature is spelt out in order to pin it.
#![allow(clippy::type_complexity)]

mod config;
mod records;
mod store;
