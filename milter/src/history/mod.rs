//! What past mail tells of how it was delivered.

mod message;
mod received;

pub(crate) use self::message::{Delivery, MAX_RECIPIENTS, deliveries};
