//! What systemd knows about the two services, and what it has to be told.

use std::ffi::{OsStr, OsString};
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::config::settings::{Endpoint, Listen};

pub(super) const POSTGREY: &str = "postgrey.service";
pub(super) const SERVICE: &str = "greygate.service";
pub(super) const SOCKET: &str = "greygate.socket";
pub(super) const NEEDS_SOCKET: &str = "[Unit]\nRequires=greygate.socket\nAfter=greygate.socket\n";

pub(super) fn systemctl(verb: &str, arguments: &[&str]) -> Result<String> {
    let output = Command::new("systemctl").arg(verb).args(arguments).output();
    let output =
        output.context("cannot run systemctl; this command is for systems with systemd")?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr).trim());
    Ok(String::from_utf8_lossy(&output.stdout).trim().into())
}

pub(super) fn property(unit: &str, name: &str) -> Result<String> {
    systemctl("show", &["--value", "--property", name, unit])
}

/// The command line of the running postgrey.service, which has the settings really in use. Also
/// changes to that process's working directory, so that relative paths in it resolve.
pub(crate) fn drop_in_command() -> Result<Vec<OsString>> {
    let pid = property(POSTGREY, "MainPID")?;
    ensure!(
        pid != "0",
        "{POSTGREY} is not running; unless {SERVICE} has already replaced it, start it first"
    );
    let unreadable = || format!("cannot look at process {pid} of {POSTGREY}; try again");
    let words = |name: &str| {
        let bytes = fs::read(format!("/proc/{pid}/{name}")).with_context(unreadable)?;
        let words = bytes.strip_suffix(b"\0").unwrap_or(&bytes).split(|&byte| byte == 0);
        anyhow::Ok(words.map(|word| OsStr::from_bytes(word).to_owned()).collect::<Vec<_>>())
    };
    let program = fs::read_link(format!("/proc/{pid}/exe")).with_context(unreadable)?;
    ensure!(
        !program.file_name().is_some_and(|name| name.as_bytes().starts_with(b"perl")),
        "{POSTGREY} runs postgrey itself; first put Greygate in its place, as migrating.md shows"
    );
    for variable in words("environ")? {
        let variable = variable.to_string_lossy();
        let name = variable.split('=').next().unwrap_or_default();
        ensure!(
            !(name == "GREYGATE_CONFIG" || (name.starts_with("GREYGATE_") && name.contains("__"))),
            "{POSTGREY} sets {name}, which would be lost; remove it there, and set it again afterwards"
        );
    }
    std::env::set_current_dir(format!("/proc/{pid}/cwd")).with_context(unreadable)?;
    words("cmdline")
}

/// The lines for greygate.socket, if any socket needs root. The drop-in opens its sockets as root,
/// but greygate.service is never root, so systemd has to open them.
pub(super) fn socket_lines(listen: &Listen) -> Result<Option<String>> {
    let needs_root = |endpoint: &Endpoint| match endpoint {
        Endpoint::Inet { port, .. } => *port < 1024,
        Endpoint::Unix(_) => true,
    };
    if !listen.policy.0.iter().any(needs_root) {
        return Ok(None);
    }
    let mut lines = format!(
        "[Socket]\nFileDescriptorName=policy\nSocketMode={:04o}\nListenStream=\n",
        listen.socket_mode.0
    );
    for endpoint in &listen.policy.0 {
        let address = match endpoint {
            Endpoint::Inet { host, port } if host == "localhost" => format!("127.0.0.1:{port}"),
            Endpoint::Inet { host, port } if host.contains(':') => format!("[{host}]:{port}"),
            Endpoint::Inet { host, port } => format!("{host}:{port}"),
            Endpoint::Unix(path) => {
                let found = path
                    .metadata()
                    .with_context(|| format!("{endpoint} is gone; restart {POSTGREY}"))?;
                lines += &format!("SocketGroup={}\n", found.gid());
                path.display().to_string().replace('%', "%%")
            }
        };
        ensure!(
            !address.contains(|c: char| c.is_control() || c == '\\'),
            "systemd cannot listen on {endpoint}; choose a plainer path"
        );
        lines += &format!("ListenStream={address}\n");
    }
    Ok(Some(lines))
}
