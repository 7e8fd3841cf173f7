//! What past mail tells of how it was delivered: logs, mailboxes, traces, and one reported spam.

mod copies;
mod input;
mod lessons;
mod log;
mod mailbox;
mod message;
mod past;
mod read;
mod received;
mod spool;
mod trace;

pub(crate) use self::lessons::lessons;
pub(crate) use self::message::{Delivery, MAX_RECIPIENTS, deliveries};
pub(crate) use self::past::{Fate, Past};
pub(crate) use self::read::read;
pub(crate) use self::spool::{Counts, History};
