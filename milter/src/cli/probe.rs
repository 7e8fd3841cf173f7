//! `greygate probe`

use std::io::{Read, Write};
use std::net::{IpAddr, TcpStream};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use serde_json::json;
use socket2::Socket;

use super::output::Output;
use crate::base::system::bind::connect_unix;
use crate::config::settings::{Endpoint, Source};

const READ_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// The client to pose as
    #[arg(long, value_name = "IP", default_value = "192.0.2.10")]
    client: IpAddr,
    /// The envelope sender
    #[arg(long, value_name = "ADDR", default_value = "alice@example.org")]
    sender: String,
    /// The envelope recipient
    #[arg(long, value_name = "ADDR", default_value = "bob@example.com")]
    recipient: String,
    /// If deferred, wait for greylist.delay and try once more
    #[arg(long)]
    retry: bool,
}

pub(super) fn run(source: &Source, arguments: &Arguments, output: &mut Output) -> Result<()> {
    let settings = source.settings()?;
    let endpoint = settings
        .listen
        .milter
        .0
        .first()
        .context("listen.milter is empty, so there is nothing to probe")?;
    for may_retry in [arguments.retry, false] {
        let (deferred, text) = deliver(endpoint, arguments)
            .with_context(|| format!("no answer on {endpoint}; is the daemon running?"))?;
        let (action, said) = if deferred { ("defer", "deferred") } else { ("pass", "passed") };
        let sentence = if text.is_empty() { said.into() } else { format!("{said}: {text}") };
        output.result(&json!({ "action": action, "text": text }), &sentence)?;
        output.flush()?;
        if !(deferred && may_retry) {
            break;
        }
        std::thread::sleep(settings.greylist.delay.0);
    }
    Ok(())
}

/// Whether the mail was deferred, and the reply or the header.
fn deliver(endpoint: &Endpoint, arguments: &Arguments) -> Result<(bool, String)> {
    let mut socket: Socket = match endpoint {
        Endpoint::Inet { host, port } => TcpStream::connect((host.as_str(), *port))?.into(),
        Endpoint::Unix(path) => connect_unix(path)?.into(),
    };
    socket.set_read_timeout(Some(READ_TIMEOUT))?;
    let Arguments { client, sender, recipient, .. } = arguments;
    // The milter commands for negotiation, connect, MAIL, RCPT and end of message. We offer version
    // 6, the right to add a header, and no option but skipping the body, so each gets an answer.
    let commands = [
        "O\0\0\0\x06\0\0\0\x01\0\0\0\x10".into(),
        format!("C[{client}]\0{}\x04\x01{client}\0", if client.is_ipv4() { 4 } else { 6 }),
        format!("M<{sender}>\0"),
        format!("R<{recipient}>\0"),
        "E".into(),
    ];
    let mut header = String::new();
    for command in commands {
        socket.write_all(
            &[&u32::try_from(command.len())?.to_be_bytes(), command.as_bytes()].concat(),
        )?;
        loop {
            match read_frame(&mut socket)?.split_at_checked(1) {
                Some(("y", reply)) => return Ok((true, reply.replace("%%", "%"))),
                Some(("h", added)) => header = added.replace('\0', ": "),
                Some(("O" | "c", _)) => break,
                _ => bail!("something other than greygate answers"),
            }
        }
    }
    Ok((false, header))
}

fn read_frame(socket: &mut Socket) -> Result<String> {
    let mut length = [0; 4];
    socket.read_exact(&mut length)?;
    let length = u32::from_be_bytes(length) as usize;
    ensure!(length <= 4096, "something other than greygate answers");
    let mut frame = vec![0; length];
    socket.read_exact(&mut frame)?;
    Ok(String::from_utf8_lossy(&frame).trim_end_matches('\0').into())
}
