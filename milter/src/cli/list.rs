//! `greygate list`

use anyhow::Result;
use greygate_store::records::Typed;
use greygate_store::{Kind, Origin, Row, Time};
use serde::Serialize;

use super::argument::{Select, escaped};
use super::output::Output;
use crate::admin::requests::{Answer, Arrival, Control, Request, Selection, State};
use crate::config::settings::Source;

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// An address, domain, host or IP, in any field; or a word that one of them contains
    #[arg(value_name = "TEXT", value_parser = escaped())]
    search: Option<String>,
    #[command(flatten)]
    selection: Select,
    /// Only mail that has not passed yet
    #[arg(long)]
    pending: bool,
}

/// An element of `list --json`, which has one for each tuple or reply record.
#[derive(Serialize)]
struct Listed {
    /// `pending`, `passed`, or `reply` for someone whom the recipient wrote to.
    state: &'static str,
    kind: Kind,
    client: String,
    client_name: String,
    /// The network or pool that the record applies to; empty for any client.
    scope: String,
    sender: String,
    recipient: String,
    first_seen: Time,
    last_seen: Time,
    expires: Time,
}

impl Listed {
    fn of(Row { key, record }: Row) -> Option<Self> {
        let (state, origin, first_seen, last_seen, expires) = match Typed::of(key.kind, record) {
            Typed::Reply(reply) => {
                ("reply", Origin::default(), reply.first_written, reply.last_use, reply.expires)
            }
            Typed::Tuple(tuple) => {
                let state = if tuple.passed { "passed" } else { "pending" };
                let expires = tuple.pass_ends.unwrap_or(tuple.expires);
                (state, tuple.origin, tuple.first_attempt, tuple.last_use, expires)
            }
            _ => return None,
        };
        Some(Self {
            state,
            kind: key.kind,
            client: origin.address,
            client_name: origin.name,
            scope: key.client,
            sender: key.sender,
            recipient: key.recipient,
            first_seen,
            last_seen,
            expires,
        })
    }
}

pub(super) fn run(source: &Source, arguments: Arguments, output: &mut Output) -> Result<()> {
    let Arguments { search, selection, pending } = arguments;
    let selection = Selection { search, ..selection.into() };
    let request = if output.json {
        Request::List { selection, pending }
    } else {
        Request::Arrivals { selection, pending, newest: None }
    };
    let mut table =
        output.table(&["FIRST SEEN", "STATE", "CLIENT", "SENDER", "RECIPIENT", "PASSES", "WHY"]);
    Control::open_to_read(source)?.send(request, &mut |answer| match answer {
        Answer::Row(row) => Listed::of(*row).map_or(Ok(()), |row| table.row(&row, |_| Vec::new())),
        Answer::Arrival(arrival) => table.row(&*arrival, cells),
        _ => Ok(()),
    })?;
    table.finish("no records")
}

fn cells(row: &Arrival) -> Vec<String> {
    let or =
        |text: &str, if_empty: &str| String::from(if text.is_empty() { if_empty } else { text });
    let (state, passes) = match row.state {
        State::Early => ("pending", format!("from {}", row.at)),
        State::Due => ("pending", "on the next attempt".into()),
        State::Overdue => ("pending", "after two more attempts".into()),
        State::Counted => ("pending", "at once".into()),
        State::Passed => ("passed", format!("last {}", row.at)),
        State::Reply => ("reply", "at once".into()),
    };
    vec![
        row.first_seen.to_string(),
        if row.is_form { format!("{state} (form)") } else { state.into() },
        or(&row.client, "-"),
        or(&row.sender, "<>"),
        row.recipient.clone(),
        passes,
        row.why.clone(),
    ]
}
