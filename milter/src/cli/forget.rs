//! `greygate forget`

use anyhow::{Result, ensure};

use super::argument::Select;
use super::output::Output;
use crate::admin::requests::{Control, Request};
use crate::config::settings::Source;

#[derive(clap::Args)]
pub(super) struct Arguments {
    #[command(flatten)]
    selection: Select,
    /// Everything that was learnt; whitelist entries and statistics stay
    #[arg(long, conflicts_with_all = ["client", "sender", "recipient"])]
    all: bool,
}

pub(super) fn run(
    source: &Source,
    Arguments { selection, all }: Arguments,
    output: &mut Output,
) -> Result<()> {
    let selected =
        selection.client.is_some() || selection.sender.is_some() || selection.recipient.is_some();
    ensure!(
        selected || all,
        "say what to forget with --client, --sender or --recipient, or give --all"
    );
    let removed = Control::open(source)?
        .send(Request::Forget { selection: selection.into() }, &mut |_| Ok(()))?;
    output.removed("forgot", removed, "record")
}
