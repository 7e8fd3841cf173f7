//! The daemon's listening sockets, and its pid file.

use std::fs;
use std::io::{ErrorKind, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::unistd::Uid;
use socket2::Socket;

use super::systemd;
use crate::base::system::bind::{self, Access, RemoveOnDrop};
use crate::base::system::state_dir::{ControlSocket, StateDir};
use crate::base::system::users::{self, Account};
use crate::config::settings::{Endpoint, Listen, Settings};
use crate::frontend::{Acceptor, ConnectionLimit};

const MAX_CONTROL_CONNECTIONS: usize = 16;
/// File descriptors that are kept back from MTAs' connections, for the store, the log and commands.
const RESERVED_FILES: u64 = 64;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Protocol {
    Milter,
    Policy,
    Http,
}

impl Protocol {
    const ALL: [Self; 3] = [Self::Milter, Self::Policy, Self::Http];

    fn name(self) -> &'static str {
        match self {
            Self::Milter => "milter",
            Self::Policy => "policy",
            Self::Http => "http",
        }
    }

    fn endpoints(self, listen: &Listen) -> &[Endpoint] {
        match self {
            Self::Milter => &listen.milter.0,
            Self::Policy => &listen.policy.0,
            Self::Http => &listen.http.0,
        }
    }

    /// The protocol for a socket from the service manager: the one that its `FileDescriptorName`
    /// names, or else the one that `[listen]` has at its port or path, or else the first in use.
    fn of_inherited(name: &str, socket: &Socket, listen: &Listen) -> Self {
        let address = socket.local_addr().ok();
        let is_at = |endpoint: &Endpoint| match (endpoint, &address) {
            (Endpoint::Inet { port, .. }, Some(address)) => {
                address.as_socket().is_some_and(|inet| inet.port() == *port)
            }
            (Endpoint::Unix(path), Some(address)) => address.as_pathname() == Some(path),
            (_, None) => false,
        };
        let find =
            |fits: &dyn Fn(Self) -> bool| Self::ALL.into_iter().find(|&protocol| fits(protocol));
        find(&|protocol| protocol.name() == name)
            .or_else(|| find(&|protocol| protocol.endpoints(listen).iter().any(is_at)))
            .or_else(|| find(&|protocol| !protocol.endpoints(listen).is_empty()))
            .unwrap_or(Self::Milter)
    }
}

pub(super) struct Sockets {
    listening: Vec<(Protocol, Socket)>,
    pub mail_limit: Arc<ConnectionLimit>,
    http_limit: Arc<ConnectionLimit>,
    files: Vec<RemoveOnDrop>,
    pub descriptions: Vec<String>,
}

impl Sockets {
    pub fn open(
        Settings { listen, http, .. }: &Settings,
        account: Option<Account>,
    ) -> Result<Self> {
        let group = listen.socket_gid()?;
        let account = account.filter(|_| Uid::effective().is_root());
        let access = |endpoint: &Endpoint| {
            // Root creates the socket, but gives it the group that it would have if the daemon's
            // user had created it.
            let own = account.filter(|_| !inherits_group(endpoint)).map(|account| account.gid);
            Access {
                mode: listen.socket_mode.0,
                owner: account.map(|account| account.uid.as_raw()),
                group: group.or(own).map(|gid| gid.as_raw()),
                backlog: listen.backlog,
            }
        };
        let inherited = systemd::inherited_sockets()?.into_iter();
        let mut listening: Vec<_> = inherited
            .map(|(name, socket)| (Protocol::of_inherited(&name, &socket, listen), socket))
            .collect();
        let (mut files, mut descriptions) = (Vec::new(), Vec::new());
        for protocol in Protocol::ALL {
            let name = protocol.name();
            if listening.iter().any(|(inherited, _)| *inherited == protocol) {
                descriptions.push(format!("{name} on the service manager's socket"));
                continue;
            }
            for endpoint in protocol.endpoints(listen) {
                let sockets = listen_on(endpoint, access(endpoint), &mut files)
                    .with_context(|| format!("listen.{name}"))?;
                listening.extend(sockets.into_iter().map(|socket| (protocol, socket)));
                descriptions.push(format!("{name} on {endpoint}"));
            }
        }
        ensure!(
            !listening.is_empty(),
            "there is nothing to listen on; set listen.milter or listen.policy"
        );
        Ok(Self {
            listening,
            mail_limit: mail_limit(listen),
            http_limit: ConnectionLimit::new(http.max_connections, "raise http.max_connections"),
            files,
            descriptions,
        })
    }

    /// Opens both control sockets, or neither. Each has its own limit on connections, so that
    /// reporters cannot lock the operator out.
    pub fn open_control(&mut self, state_dir: &StateDir) -> Result<Vec<(ControlSocket, Acceptor)>> {
        let (mut control_sockets, mut files) = (Vec::new(), Vec::new());
        // Anyone may connect to the reporters' socket, since a file mode cannot express the lists
        // in `[report]`. The peer of each connection is checked instead.
        for (socket_kind, mode) in
            [(ControlSocket::Reporter, 0o666), (ControlSocket::Operator, 0o600)]
        {
            let path = state_dir.socket(socket_kind);
            let access = Access { mode, owner: None, group: None, backlog: 128 };
            let (socket, file) = bind::listen_unix(&path, access).with_context(|| {
                format!("user {} cannot listen on {}", users::current(), path.display())
            })?;
            files.push(file);
            let limit = ConnectionLimit::new(MAX_CONTROL_CONNECTIONS, "run fewer commands at once");
            control_sockets.push((socket_kind, Acceptor::new(vec![socket], limit)?));
        }
        self.files.extend(files);
        Ok(control_sockets)
    }

    pub fn acceptor(&mut self, protocol: Protocol) -> Result<Acceptor> {
        let sockets =
            self.listening.extract_if(.., |(of, _)| *of == protocol).map(|(_, socket)| socket);
        let limit = if protocol == Protocol::Http { &self.http_limit } else { &self.mail_limit };
        Ok(Acceptor::new(sockets.collect(), limit.clone())?)
    }
}

/// Whether this is a Unix socket in a setgid directory, which gives the socket its own group.
fn inherits_group(endpoint: &Endpoint) -> bool {
    let Endpoint::Unix(path) = endpoint else { return false };
    path.with_file_name(".").metadata().is_ok_and(|directory| directory.mode() & 0o2000 != 0)
}

fn listen_on(
    endpoint: &Endpoint,
    access: Access,
    files: &mut Vec<RemoveOnDrop>,
) -> Result<Vec<Socket>> {
    let sockets = match endpoint {
        Endpoint::Inet { host, port } => bind::listen_tcp(host, *port, access),
        Endpoint::Unix(path) => bind::listen_unix(path, access).map(|(socket, file)| {
            files.push(file);
            vec![socket]
        }),
    };
    sockets.with_context(|| format!("user {} cannot listen on {endpoint}", users::current()))
}

/// Raises the limit on open files as far as is allowed, and returns `listen.max_connections`, or
/// as many connections as fit in that limit.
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

pub(super) fn write_pid_file(path: &Path) -> Result<RemoveOnDrop> {
    // A new file, so that root does not follow a link left in its place.
    let removed = match fs::remove_file(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        removed => removed,
    };
    let file = removed
        .and_then(|()| fs::File::options().write(true).create_new(true).mode(0o644).open(path));
    file.and_then(|mut file| writeln!(file, "{}", std::process::id())).with_context(|| {
        format!("daemon.pid_file: user {} cannot write {}", users::current(), path.display())
    })?;
    Ok(RemoveOnDrop(path.into()))
}
