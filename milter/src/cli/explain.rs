//! `greygate explain`

use std::net::IpAddr;

use anyhow::Result;

use super::argument::escaped;
use super::output::Output;
use crate::control::Explanation;
use crate::control::{Answer, Control, Envelope, Request};
use crate::settings::Source;
use crate::system::parse_ip;

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// The client's address
    #[arg(long, value_name = "IP", value_parser = ip)]
    client: IpAddr,
    /// The client's forward-confirmed host name, as the MTA logs it
    #[arg(long, value_name = "HOST", value_parser = escaped())]
    name: Option<String>,
    /// The name that the client gave in HELO
    #[arg(long, value_name = "HOST", value_parser = escaped())]
    helo: Option<String>,
    /// The envelope sender, or <> for a bounce
    #[arg(long, value_name = "ADDR", value_parser = escaped())]
    sender: String,
    /// The envelope recipient
    #[arg(long, value_name = "ADDR", value_parser = escaped())]
    recipient: String,
}

fn ip(text: &str) -> Result<IpAddr, &'static str> {
    parse_ip(text.as_bytes()).ok_or("expected an IP address; give the host name with --name")
}

pub(super) fn run(source: &Source, arguments: Arguments, output: &mut Output) -> Result<()> {
    let Arguments { client, name, helo, sender, recipient } = arguments;
    let envelope = Envelope {
        client,
        name: name.unwrap_or_default(),
        helo: helo.unwrap_or_default(),
        sender,
        recipient,
    };
    let mut show = |answer: Answer| match answer {
        Answer::Explanation(explanation) if output.json => output.json_line(&explanation),
        Answer::Explanation(explanation) => print(&explanation, output),
        _ => Ok(()),
    };
    Control::open_to_read(source)?.send(Request::Explain(envelope), &mut show).map(drop)
}

fn print(explanation: &Explanation, output: &mut Output) -> Result<()> {
    let dry_run = if explanation.dry_run { " (but greylist.dry_run defers nothing)" } else { "" };
    output.line(&format!("{}: {}{dry_run}", explanation.action, explanation.reason))?;
    let steps = explanation.steps.iter().map(|step| (step.step.as_str(), &step.detail));
    let hints = explanation.hints.iter().map(|hint| ("hint", hint));
    steps.chain(hints).try_for_each(|(name, detail)| output.line(&format!("  {name:10} {detail}")))
}
