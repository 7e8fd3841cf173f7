//! Reads Berkeley DB files through `db_dump`, since no crate does.

use std::fs;
use std::io::ErrorKind::{NotFound, PermissionDenied};
use std::path::Path;
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result, bail, ensure};

use crate::base::text;

/// A temporary copy of a database directory, which `db_recover` is free to change.
pub(super) struct DatabaseCopy(tempfile::TempDir);

impl DatabaseCopy {
    /// The last changes of a running or killed postgrey are only in its transaction logs, so replay
    /// those. If that fails, use the databases as they are.
    pub fn of(directory: &Path) -> Result<Self> {
        let with_logs = Self::of_files(directory, true)?;
        let recovered =
            with_logs.start("recover", &[]).and_then(|child| Ok(child.wait_with_output()?));
        if recovered.is_ok_and(|output| output.status.success()) {
            Ok(with_logs)
        } else {
            Self::of_files(directory, false)
        }
    }

    fn of_files(directory: &Path, logs: bool) -> Result<Self> {
        let copy = tempfile::tempdir().context("cannot make a temporary directory; set TMPDIR")?;
        let mut names = Vec::new();
        for entry in fs::read_dir(directory)? {
            names.extend(entry?.file_name().into_string());
        }
        names.retain(|name| name.ends_with(".db") || (logs && name.starts_with("log.")));
        // Copy the logs last: recovery needs them to be at least as new as the databases.
        names.sort_by_key(|name| name.starts_with("log."));
        for name in names {
            fs::copy(directory.join(&name), copy.path().join(&name))
                .with_context(|| format!("cannot copy {name}"))?;
        }
        Ok(Self(copy))
    }

    pub fn has(&self, file: &str) -> bool {
        self.0.path().join(file).exists()
    }

    /// Calls `each` with every key and its value.
    pub fn dump(&self, file: &str, mut each: impl FnMut(&[u8], &[u8]) -> Result<()>) -> Result<()> {
        let mut child = self.start("dump", &[file])?;
        let (mut in_data, mut key) = (false, None::<Vec<u8>>);
        let stdout = child.stdout.take().context("db_dump has no output")?;
        let read = text::file::for_each_line(stdout, |_, line| {
            match (line, key.as_deref()) {
                (b"HEADER=END" | b"DATA=END", _) => in_data = line == b"HEADER=END",
                _ if !in_data => {}
                (_, None) => key = Some(from_hex(line)?),
                (_, Some(bytes)) => {
                    each(bytes, &from_hex(line)?)?;
                    key = None;
                }
            }
            Ok(())
        });
        let output = child.wait_with_output()?;
        read?;
        ensure!(
            output.status.success(),
            "db_dump cannot read {file}: {}",
            String::from_utf8_lossy(&output.stderr).trim()
        );
        Ok(())
    }

    fn start(&self, tool: &str, arguments: &[&str]) -> Result<Child> {
        for prefix in ["db", "db5.3"] {
            let mut command = Command::new(format!("{prefix}_{tool}"));
            command.args(arguments).current_dir(self.0.path()).env_remove("DB_HOME");
            command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
            match command.spawn() {
                Err(error) if matches!(error.kind(), NotFound | PermissionDenied) => {}
                started => return started.with_context(|| format!("cannot run db_{tool}")),
            }
        }
        bail!("db_{tool} is not installed; on Debian, run: apt install db-util")
    }
}

fn from_hex(line: &[u8]) -> Result<Vec<u8>> {
    let byte = |pair: &[u8]| u8::from_str_radix(std::str::from_utf8(pair).ok()?, 16).ok();
    line.chunks(2).map(byte).collect::<Option<_>>().context("db_dump printed something unexpected")
}
