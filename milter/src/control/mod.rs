//! The operator's requests. Each is carried out by the same code, whether inside the running
//! daemon or, while that is stopped, inside the command.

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

use greygate_store::{Row, Time};
use serde::{Deserialize, Serialize};

pub(crate) use self::arrival::{Arrival, State};
pub(crate) use self::client::{Control, daemon_answers};
pub(crate) use self::execute::execute;
pub(crate) use self::explain::Explanation;
use crate::settings::Span;

use crate::history::Delivery;
use crate::lists::Field;
use crate::stats::silent::Overdue;
use crate::stats::{Since, Summary};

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

/// A request is answered by any number of these, a line each, and then `Done` or `Failed`.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Answer {
    Row(Box<Row>),
    Arrival(Box<Arrival>),
    Entry(Entry),
    Explanation(Box<Explanation>),
    Summary(Box<Summary>),
    Silent(Box<Overdue>),
    /// Tells secrets of `store.privacy` apart, and gives none away.
    Secret(Option<String>),
    /// Something that the operator should know.
    Notice(String),
    /// How many records the request changed.
    Done(u64),
    Failed(String),
}

/// Something that lets mail through without a wait.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Entry {
    /// `client`, `sender`, `recipient`, `domain`, `pool`, or `candidate` for a pool that is not yet trusted.
    pub kind: String,
    pub value: String,
    /// `manual`, `earned`, `learnt`, `configuration`, or `not yet` for a candidate.
    pub origin: String,
    /// The file and line, or what earned the trust.
    pub detail: String,
    pub expires: Option<Time>,
    pub note: String,
}

/// Takes the answers to a request as they come.
pub(crate) type Answers<'a> = &'a mut dyn FnMut(Answer) -> anyhow::Result<()>;
