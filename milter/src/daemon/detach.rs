//! Going into the background. Forking a program with threads is not safe, so the program runs
//! itself again as a child process.

use std::fs::File;
use std::io::{Read, Write};
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail};
use nix::unistd;

use crate::config::settings::Source;

/// The environment variable that tells the child that it is the child.
const DETACHED: &str = "GREYGATE_DETACHED";

/// Returns once the child serves. Until then it shares our standard error, so the operator sees why
/// a start fails.
pub(crate) fn run_detached(source: &Source) -> Result<()> {
    if std::env::var_os(DETACHED).is_some() {
        unistd::setsid()?;
        return super::run(source, leave_terminal);
    }
    let mut arguments = std::env::args_os();
    // The child gets our argv[0], since the name `postgrey` decides how the flags are read, and it
    // is what `ps` shows.
    let name = arguments.next().unwrap_or_default();
    let program = if Path::new(&name).is_file() && name.as_encoded_bytes().contains(&b'/') {
        name.clone().into()
    } else {
        std::env::current_exe()?
    };
    let mut command = Command::new(program);
    std::os::unix::process::CommandExt::arg0(&mut command, name).args(arguments).env(DETACHED, "1");
    let mut child = command
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .spawn()
        .context("cannot start the daemon")?;
    let ready_byte = child.stdout.take().map(|mut pipe| pipe.read_exact(&mut [0]));
    match ready_byte {
        Some(Ok(())) => Ok(()),
        _ => bail!("the daemon did not start ({})", child.wait()?),
    }
}

/// In the child: tells the parent that we are ready, by one byte, and closes our output.
fn leave_terminal() -> Result<()> {
    let dev_null = File::options().write(true).open("/dev/null")?;
    std::env::set_current_dir("/")?;
    unistd::dup2_stderr(&dev_null)?;
    std::io::stdout().write_all(b"\n")?;
    Ok(unistd::dup2_stdout(&dev_null)?)
}
