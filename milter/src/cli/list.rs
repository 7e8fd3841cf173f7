//! `greygate list`

use anyhow::Result;
use greygate_store::records::{Tuple, Typed};
use greygate_store::{Key, Kind, Origin, Row, Time};
use serde::Serialize;

use super::argument::Select;
use super::output::Output;
use crate::control::{Answer, Control, Request};
use crate::settings::Source;

#[derive(clap::Args)]
pub(super) struct Arguments {
    #[command(flatten)]
    selection: Select,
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
    expires: Time,
}

impl Listed {
    fn of(Row { key, record }: Row) -> Option<Self> {
        let (state, origin, first_seen, last_seen, expires) = match Typed::of(key.kind, record) {
            Typed::Reply(reply) => {
                ("reply", Origin::default(), reply.first_written, reply.last_use, reply.expires)
            }
            Typed::Tuple(Tuple {
                passed,
                origin,
                first_attempt,
                last_use,
                pass_ends,
                expires,
                ..
            }) => (
                if passed { "passed" } else { "pending" },
                origin,
                first_attempt,
                last_use,
                pass_ends.unwrap_or(expires),
            ),
            _ => return None,
        };
        let (
            Key { kind, client: scope, sender, recipient },
            Origin { address: client, name: client_name, .. },
        ) = (key, origin);
        Some(Self {
            state,
            kind,
            client,
            client_name,
            scope,
            sender,
            recipient,
            first_seen,
            last_seen,
            expires,
        })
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
    Control::open_to_read(source)?.send(
        Request::List { selection: selection.into(), pending },
        &mut |answer| match answer {
            Answer::Row(row) => Listed::of(*row).map_or(Ok(()), |row| table.row(&row, cells)),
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
