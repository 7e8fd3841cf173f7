//! Where the servers are, and how to log in to one.

use std::collections::HashMap;
use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use redis::aio::MultiplexedConnection;
use redis::{
    AsyncConnectionConfig, Client, ClientTlsConfig, ConnectionAddr, ConnectionInfo, ErrorKind,
    FromRedisValue, IntoConnectionInfo, RedisConnectionInfo, RedisError, RedisResult,
    TlsCertificates, Value, cmd,
};

/// The shortest timeout for a connection or a command. Mail has its own, `Options::timeout`.
const PATIENCE: Duration = Duration::from_secs(2);

/// A server's URL. It shows no password, however it is printed.
#[derive(Clone)]
pub struct Address(ConnectionInfo);

impl FromStr for Address {
    type Err = &'static str;

    fn from_str(url: &str) -> Result<Self, Self::Err> {
        url.into_connection_info()
            .map(Self)
            .map_err(|_| "expected redis://HOST:PORT/DB, rediss://HOST:PORT/DB or unix:///PATH")
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (place, database) = (self.0.addr(), self.0.redis_settings().db());
        match place {
            ConnectionAddr::Unix(_) => write!(f, "unix://{place}?db={database}"),
            ConnectionAddr::TcpTls { .. } => write!(f, "rediss://{place}/{database}"),
            _ => write!(f, "redis://{place}/{database}"),
        }
    }
}

impl fmt::Debug for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl PartialEq for Address {
    fn eq(&self, other: &Self) -> bool {
        let (ours, theirs) = (self.0.redis_settings(), other.0.redis_settings());
        self.to_string() == other.to_string()
            && (ours.username(), ours.password()) == (theirs.username(), theirs.password())
    }
}

/// Certificates and keys for TLS, in PEM.
#[derive(Clone, Default)]
pub struct Tls {
    /// The certificate authority to trust in place of the system's.
    pub authority: Option<Vec<u8>>,
    /// Our certificate and its key.
    pub identity: Option<(Vec<u8>, Vec<u8>)>,
}

#[derive(Clone)]
pub struct Options {
    /// One server, or any of the Sentinels or of the Cluster's nodes.
    pub addresses: Vec<Address>,
    /// The name of the primary to use, if the Sentinels watch several.
    pub primary: Option<String>,
    pub password: Option<String>,
    pub tls: Tls,
    pub prefix: String,
    /// The longest that mail waits for Redis.
    pub timeout: Duration,
}

impl Options {
    pub(super) fn describe(&self, error: &RedisError) -> String {
        let addresses: Vec<String> = self.addresses.iter().map(Address::to_string).collect();
        // Hide the passwords, since a server may echo the arguments of a command that it rejects.
        let passwords = self.addresses.iter().map(|address| address.0.redis_settings().password());
        let passwords = passwords
            .chain([self.password.as_deref()])
            .flatten()
            .filter(|password| !password.is_empty());
        let error =
            passwords.fold(error.to_string(), |error, password| error.replace(password, "***"));
        let is_denied = ["NoPerm", "NOPERM", "can't run", "ACL"].iter().any(|s| error.contains(s));
        let remedy = if is_denied { "; allow it in the ACL of Greygate's Redis user" } else { "" };
        format!("{}: {error}{remedy}", addresses.join(", "))
    }

    /// The address, with `Options::password` in place of the URL's password if it is set.
    pub(super) fn with_password(&self, Address(info): &Address) -> ConnectionInfo {
        let login = info.redis_settings().clone().set_skip_set_lib_name();
        info.clone()
            .set_redis_settings(self.password.iter().fold(login, RedisConnectionInfo::set_password))
    }

    pub(super) fn certificates(&self) -> TlsCertificates {
        let identity = self.tls.identity.clone();
        let client_tls =
            identity.map(|(client_cert, client_key)| ClientTlsConfig { client_cert, client_key });
        TlsCertificates { client_tls, root_cert: self.tls.authority.clone() }
    }

    pub(super) fn patience(&self) -> Duration {
        PATIENCE.max(self.timeout)
    }

    pub(super) async fn connect(&self, info: ConnectionInfo) -> RedisResult<MultiplexedConnection> {
        let client = if is_tls(&info) {
            Client::build_with_tls(info, self.certificates())
        } else {
            Client::open(info)
        };
        let patience = Some(self.patience());
        let config = AsyncConnectionConfig::new()
            .set_connection_timeout(patience)
            .set_response_timeout(patience);
        client?.get_multiplexed_async_connection_with_config(&config).await
    }

    /// A connection, and what the server says it is: `cluster`, `sentinel`, or something else.
    pub(super) async fn hello(
        &self,
        address: &Address,
    ) -> RedisResult<(MultiplexedConnection, String)> {
        let info = self.with_password(address);
        // A Sentinel has only database 0, and may have another password or none, so try each login.
        let logins = [
            info.redis_settings().clone(),
            address.0.redis_settings().clone(),
            RedisConnectionInfo::default(),
        ];
        let mut refusal = None;
        for login in logins {
            let mut server =
                match self.connect(info.clone().set_redis_settings(login.set_db(0))).await {
                    Err(error)
                        if error.kind() == ErrorKind::AuthenticationFailed
                            || error.code().is_some() =>
                    {
                        refusal.get_or_insert(error);
                        continue;
                    }
                    server => server?,
                };
            // A proxy may refuse HELLO, and then counts as one server. Only an I/O error is fatal.
            let hello: HashMap<String, Value> =
                match cmd("HELLO").arg(2).query_async(&mut server).await {
                    Err(error) if error.is_io_error() => return Err(error),
                    hello => hello.unwrap_or_default(),
                };
            let mode = hello.get("mode").and_then(|mode| String::from_redis_value_ref(mode).ok());
            return Ok((server, mode.unwrap_or_default()));
        }
        Err(refusal.unwrap_or_else(|| config_error("it refuses every login")))
    }
}

pub(super) fn is_tls(info: &ConnectionInfo) -> bool {
    matches!(info.addr(), ConnectionAddr::TcpTls { .. })
}

/// The same login and choice of TLS, for another host and port.
pub(super) fn with_host(info: ConnectionInfo, host: String, port: u16) -> ConnectionInfo {
    let place = if is_tls(&info) {
        ConnectionAddr::TcpTls { host, port, insecure: false, tls_params: None }
    } else {
        ConnectionAddr::Tcp(host, port)
    };
    info.set_addr(place)
}

pub(super) fn config_error(what: &'static str) -> RedisError {
    (ErrorKind::InvalidClientConfig, what).into()
}
