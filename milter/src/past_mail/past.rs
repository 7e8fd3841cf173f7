//! One recipient of one message of the past, whichever kind of file told of it.

use std::time::Duration;

use greygate_store::Time;
use serde::{Deserialize, Serialize};

use crate::mail::{Address, Client};

#[derive(Clone, Debug)]
pub(crate) struct Past {
    /// Of the first attempt.
    pub time: Time,
    pub client: Client,
    pub sender: Address,
    pub recipient: Address,
    pub fate: Fate,
    /// How long the site's own greylister held it.
    pub waited: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Fate {
    /// It came from outside, and nothing marked it. It may still have been spam.
    Accepted,
    /// A filter or a person said so.
    Spam,
    /// For any other reason, which proves nothing.
    Refused,
    /// A greylister deferred it, and it did not come back.
    NeverRetried,
    /// One of our users sent it.
    Outbound,
}
