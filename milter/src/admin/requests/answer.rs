//! What requests are answered with.

use greygate_store::{Row, Time};
use serde::{Deserialize, Serialize};

use crate::admin::statistics::Summary;
use crate::admin::statistics::never_retried::Overdue;
use crate::config::lists::Field;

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

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Explanation {
    /// `pass` or `defer`.
    pub action: String,
    pub reason: String,
    /// When a retry will pass, if the action is `defer`.
    pub passes_at: Option<Time>,
    pub dry_run: bool,
    pub steps: Vec<Line>,
    pub records: Vec<Row>,
    pub hints: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Line {
    pub step: String,
    pub detail: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum State {
    /// It is too soon for a retry.
    Early,
    /// A retry would pass.
    Due,
    /// A retry would be deferred again, and only the one after it would pass.
    Overdue,
    /// A dry run would have deferred it.
    Counted,
    Passed,
    /// No mail yet: the recipient wrote to this sender.
    Reply,
}

/// One delivery, as the store remembers it.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Arrival {
    pub state: State,
    pub why: String,
    pub is_form: bool,
    pub client: String,
    pub client_name: String,
    /// As it was given, if the store still knows, or else folded.
    pub sender: String,
    pub recipient: String,
    pub first_seen: Time,
    /// When its wait ends, or else when it last let mail through.
    pub at: Time,
    /// Whether `explain` can be asked about it.
    pub is_explainable: bool,
    /// The narrowest whitelist entry that lets its sender in.
    pub admission: Option<(Field, String)>,
    /// The whitelist entry for just its recipient.
    pub pause: Option<String>,
}
