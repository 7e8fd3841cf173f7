//! `greygate list`

use anyhow::Result;
use greygate_store::{Kind, Row, Time};
use serde::Serialize;

use super::Output;
use crate::config::Source;
use crate::control::{Answer, Control, Request, Selection};

#[derive(clap::Args)]
pub(super) struct Arguments {
    #[command(flatten)]
    selection: Selection,
    /// Only mail that has not passed yet
    #[arg(long)]
    pending: bool,
}

#[derive(Serialize)]
struct Listed {
    /// `pending`, `passed`, or `reply` for someone whom the recipient wrote to.
    state: &'static str,
    kind: Kind,
    client: String,
    client_name: String,
    /// The network or pool that the record holds for; empty for any client.
    scope: String,
    sender: String,
    recipient: String,
    first_seen: Time,
    last_seen: Time,
    expires: Option<Time>,
}

impl From<Row> for Listed {
    fn from(Row { key, record }: Row) -> Self {
        Self {
            state: match key.kind {
                Kind::Reply => "reply",
                _ if record.passed => "passed",
                _ => "pending",
            },
            kind: key.kind,
            client: record.origin.address,
            client_name: record.origin.name,
            scope: key.client,
            sender: key.sender,
            recipient: key.recipient,
            first_seen: record.first,
            last_seen: record.last,
            expires: record.revoked.or(record.expires),
        }
    }
}

pub(super) fn run(source: &Source, arguments: Arguments, output: &mut Output) -> Result<()> {
    let Arguments { selection, pending } = arguments;
    let mut table = output.table(&[
        "STATE",
        "CLIENT",
        "SCOPE",
        "SENDER",
        "RECIPIENT",
        "FIRST SEEN",
        "LAST SEEN",
    ]);
    Control::open(source)?.send(
        Request::List { selection, pending },
        &mut |answer| match answer {
            Answer::Row(row) => table.row(&Listed::from(*row), cells),
            _ => Ok(()),
        },
    )?;
    table.finish("no records")
}

fn cells(row: &Listed) -> Vec<String> {
    let or =
        |text: &str, if_empty: &str| String::from(if text.is_empty() { if_empty } else { text });
    vec![
        if row.kind == Kind::FormTuple {
            format!("{} (form)", row.state)
        } else {
            row.state.into()
        },
        or(&row.client, "-"),
        or(&row.scope, "any"),
        or(&row.sender, "<>"),
        row.recipient.clone(),
        row.first_seen.to_string(),
        row.last_seen.to_string(),
    ]
}
