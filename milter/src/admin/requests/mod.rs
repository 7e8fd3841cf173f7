//! The operator's requests. Each is carried out by the same code, whether inside the running
//! daemon or, while that is stopped, inside the command.

mod answer;
mod arrival;
mod client;
mod envelope;
mod execute;
mod explain;
mod filter;
mod listing;
mod rows;
mod spam;
mod whitelist;

use std::ops::Range;

use greygate_store::Row;
use serde::{Deserialize, Serialize};

pub(crate) use self::answer::{Answer, Answers, Arrival, Entry, Explanation, State};
pub(crate) use self::client::{Control, daemon_answers};
pub(crate) use self::execute::execute;
use crate::admin::statistics::Since;
use crate::config::lists::Field;
use crate::config::settings::Span;
use crate::past_mail::Delivery;

/// One line of JSON. Addresses are in their escaped form.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub(crate) enum Request {
    /// Done with 1 if the daemon runs on the store that this describes.
    IsStore(String),
    WhitelistAdd {
        field: Field,
        value: String,
        lasting: Option<Span>,
        note: String,
        /// An entry that is there keeps its note, and its end if that is later.
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        extend: bool,
    },
    WhitelistRemove {
        field: Field,
        value: String,
    },
    WhitelistList,
    Explain(Envelope),
    List {
        selection: Selection,
        pending: bool,
    },
    /// What `List` finds, one for each delivery, the oldest first.
    Arrivals {
        selection: Selection,
        pending: bool,
        /// Only these, counting from the newest.
        newest: Option<Range<usize>>,
    },
    Forget {
        selection: Selection,
    },
    Stats {
        since: Option<Since>,
    },
    NeverRetried {
        since: Option<Since>,
    },
    ReportSpam(Delivery),
    /// Done with 1 if this address, which is not routable, has been greylisted.
    IsClient(std::net::IpAddr),
    Export,
    Secret,
    Import {
        rows: Vec<Row>,
    },
    Learn {
        rows: Vec<Row>,
    },
    Unlearn,
}

/// List entries that records must match.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Selection {
    pub client: Option<String>,
    pub sender: Option<String>,
    pub recipient: Option<String>,
    /// Any of the three may match this.
    pub search: Option<String>,
}

/// Without a client or a recipient, those of the sender's latest delivery are meant.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Envelope {
    pub client: Option<std::net::IpAddr>,
    pub name: String,
    pub helo: String,
    #[serde(default)]
    pub macros: crate::mail::Macros,
    pub sender: String,
    pub recipient: Option<String>,
}
