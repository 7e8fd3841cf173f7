//! What requests are answered with.

use greygate_store::{Key, Row, Time};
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
    /// The fingerprint of the `store.privacy` secret, which does not reveal the secret.
    Secret(Option<String>),
    /// A warning for the operator. The request carries on.
    Notice(String),
    /// How many records the request changed.
    Done(u64),
    Failed(String),
}

/// A row of `greygate whitelist list`: a whitelist entry, or a record of trust.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Entry {
    /// `client`, `sender`, `recipient`, `domain`, `pool`, or `candidate` (a pool not yet trusted).
    pub kind: String,
    pub value: String,
    /// `manual`, `earned`, `learnt`, `configuration`, or `not yet` for a candidate.
    pub origin: String,
    /// The file and line, or what earned the trust.
    pub detail: String,
    pub expires: Option<Time>,
    pub note: String,
    /// For trust, its record. Only the page needs this, and that runs inside the daemon.
    #[serde(skip)]
    pub trust: Option<Key>,
}

/// The callback that receives a request's answers, one at a time.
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
    /// No mail has come yet, but the recipient wrote to this sender, so a reply is expected.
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
    /// The address as the client gave it if the store kept that, or else its folded form.
    pub sender: String,
    pub recipient: String,
    pub first_seen: Time,
    /// For waiting mail, when a retry will pass. Otherwise, when the record last let mail through.
    pub at: Time,
    /// False for a web form, and if `explain` would lack an address or name that is only a hash.
    pub is_explainable: bool,
    /// The entry that the page's "Let in" button adds: the sender, or failing that the client.
    pub admission: Option<(Field, String)>,
    /// The recipient entry that the page's "Pause" button adds.
    pub pause: Option<String>,
}
