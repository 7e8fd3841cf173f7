//! The daemon's listening sockets, and the files that announce it.

use std::fs;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::unistd::Uid;
use socket2::Socket;

use crate::config::{Endpoint, Listen, Many, Mode};
use crate::frontend::bind::{self, Access, SocketFile};
use crate::frontend::{Acceptor, ConnectionLimit};
use crate::home::Home;
use crate::users::{self, Account};

const MAX_CONTROL_CONNECTIONS: usize = 16;
/// Descriptors that MTAs may not take from the store, the log and the operator.
const RESERVED_FILES: u64 = 64;

pub(super) struct Sockets {
    milter: Vec<Socket>,
    mail_limit: Arc<ConnectionLimit>,
    files: Vec<SocketFile>,
    described: Vec<String>,
}

impl Sockets {
    pub fn open(listen: &Listen, account: Option<Account>) -> Result<Self> {
        let group = listen
            .socket_group
            .as_deref()
            .map(users::group)
            .transpose()
            .context("listen.socket_group")?;
        let account = account.filter(|_| Uid::effective().is_root());
        let access = Access {
            mode: listen.socket_mode,
            owner: account.map(|account| account.uid.as_raw()),
            group: group.or(account.map(|account| account.gid)).map(|gid| gid.as_raw()),
            backlog: listen.backlog,
        };
        let mut sockets = Self {
            milter: Vec::new(),
            mail_limit: mail_limit(listen),
            files: Vec::new(),
            described: Vec::new(),
        };
        sockets.milter = sockets.listen("milter", &listen.milter, access)?;
        ensure!(!sockets.described.is_empty(), "there is nothing to listen on; set listen.milter");
        Ok(sockets)
    }

    fn listen(
        &mut self,
        protocol: &str,
        endpoints: &Many<Endpoint>,
        access: Access,
    ) -> Result<Vec<Socket>> {
        let mut sockets = Vec::new();
        for endpoint in &endpoints.0 {
            sockets.extend(
                bind::listen(endpoint, access, &mut self.files)
                    .with_context(|| format!("listen.{protocol}"))?,
            );
            self.described.push(format!("{protocol} on {endpoint}"));
        }
        Ok(sockets)
    }

    pub fn open_control(&mut self, home: &Home) -> Result<Acceptor> {
        let path = home.control_socket();
        let access = Access { mode: Mode(0o600), owner: None, group: None, backlog: 128 };
        let (socket, file) = bind::listen_unix(&path, access)
            .with_context(|| format!("cannot listen on {}", path.display()))?;
        self.files.push(file);
        Ok(Acceptor::new(
            vec![socket],
            ConnectionLimit::new(MAX_CONTROL_CONNECTIONS, "run fewer commands at once"),
        )?)
    }

    pub fn milter(&mut self) -> Result<Acceptor> {
        Ok(Acceptor::new(std::mem::take(&mut self.milter), self.mail_limit.clone())?)
    }

    pub fn describe(&self) -> String {
        self.described.join(", ")
    }
}

/// Takes all the descriptors that the system allows, and fits the limit into them.
fn mail_limit(listen: &Listen) -> Arc<ConnectionLimit> {
    let (soft, hard) = getrlimit(Resource::RLIMIT_NOFILE).unwrap_or((u64::MAX, u64::MAX));
    let files = if setrlimit(Resource::RLIMIT_NOFILE, hard, hard).is_ok() { hard } else { soft };
    let room = usize::try_from(files - RESERVED_FILES.min(files / 2)).unwrap_or(usize::MAX);
    if room < listen.max_connections {
        log::warn!(
            "only {room} connections can be served, not listen.max_connections; raise the limit on open files"
        );
        return ConnectionLimit::new(room, "raise the limit on open files");
    }
    ConnectionLimit::new(listen.max_connections, "raise listen.max_connections")
}

pub(super) struct PidFile(PathBuf);

impl PidFile {
    pub fn write(path: &Path) -> Result<Self> {
        // A new file, so that root does not follow a link left in its place.
        let _ = fs::remove_file(path);
        let file = fs::File::options().write(true).create_new(true).mode(0o644).open(path);
        file.and_then(|mut file| writeln!(file, "{}", std::process::id())).with_context(|| {
            format!("daemon.pid_file: user {} cannot write {}", users::current(), path.display())
        })?;
        Ok(Self(path.into()))
    }
}

impl Drop for PidFile {
    fn drop(&mut self) {
        // After giving up root we may only be able to leave it.
        let _ = fs::remove_file(&self.0);
    }
}
