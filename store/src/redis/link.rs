//! Finding the server to talk to. A server says itself whether it is a Sentinel or part of a Cluster.

use std::collections::HashMap;
use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use futures_util::future::try_join_all;
use redis::aio::MultiplexedConnection;
use redis::cluster::ClusterClient;
use redis::cluster_async::ClusterConnection;
use redis::cluster_routing::{RoutingInfo, SingleNodeRoutingInfo};
use redis::{
    AsyncConnectionConfig, Client, ClientTlsConfig, Cmd, ConnectionAddr, ConnectionInfo, ErrorKind,
    FromRedisValue, IntoConnectionInfo, RedisConnectionInfo, RedisError, RedisResult,
    TlsCertificates, Value, cmd,
};

use crate::backend::Size;

/// For a command that no mail is waiting for.
const PATIENCE: Duration = Duration::from_secs(2);
/// A Cluster spreads keys by their hash, so with this many some reach each node.
const PROBES_A_NODE: usize = 16;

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

/// In PEM.
#[derive(Clone, Default)]
pub struct Tls {
    /// In place of the system's authorities.
    pub authority: Option<Vec<u8>>,
    /// Our certificate and its key.
    pub identity: Option<(Vec<u8>, Vec<u8>)>,
}

#[derive(Clone)]
pub struct Options {
    /// One server, or any of the Sentinels or of the Cluster's nodes.
    pub addresses: Vec<Address>,
    /// Which of the Sentinels' primaries, if they watch several.
    pub primary: Option<String>,
    pub password: Option<String>,
    pub tls: Tls,
    pub prefix: String,
    /// The longest that mail waits.
    pub timeout: Duration,
}

impl Options {
    pub(super) fn describe(&self, error: &RedisError) -> String {
        let addresses: Vec<String> = self.addresses.iter().map(Address::to_string).collect();
        // A server may repeat the arguments of a command that it does not know.
        let passwords = self.addresses.iter().map(|address| address.0.redis_settings().password());
        let passwords = passwords
            .chain([self.password.as_deref()])
            .flatten()
            .filter(|password| !password.is_empty());
        let error =
            passwords.fold(error.to_string(), |error, password| error.replace(password, "***"));
        format!("{}: {error}", addresses.join(", "))
    }

    /// The address, with the password from the file if there is one.
    fn with_password(&self, Address(info): &Address) -> ConnectionInfo {
        let login = info.redis_settings().clone().set_skip_set_lib_name();
        info.clone()
            .set_redis_settings(self.password.iter().fold(login, RedisConnectionInfo::set_password))
    }

    fn certificates(&self) -> TlsCertificates {
        let identity = self.tls.identity.clone();
        let client_tls =
            identity.map(|(client_cert, client_key)| ClientTlsConfig { client_cert, client_key });
        TlsCertificates { client_tls, root_cert: self.tls.authority.clone() }
    }

    fn patience(&self) -> Duration {
        PATIENCE.max(self.timeout)
    }

    async fn connect(&self, info: ConnectionInfo) -> RedisResult<MultiplexedConnection> {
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
}

fn is_tls(info: &ConnectionInfo) -> bool {
    matches!(info.addr(), ConnectionAddr::TcpTls { .. })
}

#[derive(Clone)]
pub(super) enum Link {
    Single(MultiplexedConnection),
    Cluster(ClusterConnection),
}

/// A Cluster's primary, or `None` for the only server.
pub(super) type Node = Option<(String, u16)>;

impl Link {
    pub async fn open(address: &Address, options: &Options) -> RedisResult<Self> {
        let info = options.with_password(address);
        // A Sentinel has no databases, and may have another password, or none.
        let logins = [
            info.redis_settings().clone(),
            address.0.redis_settings().clone(),
            RedisConnectionInfo::default(),
        ];
        let mut refusal = None;
        for login in logins {
            let mut server =
                match options.connect(info.clone().set_redis_settings(login.set_db(0))).await {
                    Err(error)
                        if error.kind() == ErrorKind::AuthenticationFailed
                            || error.code().is_some() =>
                    {
                        refusal.get_or_insert(error);
                        continue;
                    }
                    server => server?,
                };
            // A proxy may not know the command, but whatever does not answer is of no use.
            let hello: HashMap<String, Value> =
                match cmd("HELLO").arg(2).query_async(&mut server).await {
                    Err(error) if error.is_io_error() => return Err(error),
                    hello => hello.unwrap_or_default(),
                };
            return match hello
                .get("mode")
                .and_then(|mode| String::from_redis_value_ref(mode).ok())
                .as_deref()
            {
                Some("cluster") => Self::to_cluster(info, options).await,
                Some("sentinel") => Self::to_primary(&mut server, info, options).await,
                _ => options.connect(info).await.map(Self::Single),
            };
        }
        Err(refusal.unwrap_or_else(|| mistake("it refuses every login")))
    }

    async fn to_primary(
        sentinel: &mut MultiplexedConnection,
        info: ConnectionInfo,
        options: &Options,
    ) -> RedisResult<Self> {
        let name = match &options.primary {
            Some(name) => name.clone(),
            None => match &cmd("SENTINEL")
                .arg("MASTERS")
                .query_async::<Vec<HashMap<String, String>>>(sentinel)
                .await?[..]
            {
                [only] => only.get("name").cloned().unwrap_or_default(),
                _ => {
                    return Err(mistake(
                        "the Sentinel does not watch exactly one primary; set store.redis_primary",
                    ));
                }
            },
        };
        let found: Option<(String, u16)> =
            cmd("SENTINEL").arg("GET-MASTER-ADDR-BY-NAME").arg(name).query_async(sentinel).await?;
        let (host, port) =
            found.ok_or_else(|| mistake("the Sentinel does not know store.redis_primary"))?;
        let place = if is_tls(&info) {
            ConnectionAddr::TcpTls { host, port, insecure: false, tls_params: None }
        } else {
            ConnectionAddr::Tcp(host, port)
        };
        options.connect(info.set_addr(place)).await.map(Self::Single)
    }

    async fn to_cluster(info: ConnectionInfo, options: &Options) -> RedisResult<Self> {
        let tls = is_tls(&info);
        let builder = ClusterClient::builder([info])
            .connection_timeout(options.patience())
            .response_timeout(options.patience());
        // Enough to follow a slot that has moved. Waiting for a node is not for mail to do.
        let builder = builder.retries(3).min_retry_wait(1).max_retry_wait(20);
        let builder = if tls { builder.certs(options.certificates()) } else { builder };
        builder.build()?.get_async_connection().await.map(Self::Cluster)
    }

    pub async fn query<T: FromRedisValue>(&mut self, command: Cmd) -> RedisResult<T> {
        match self {
            Self::Single(server) => command.query_async(server).await,
            Self::Cluster(cluster) => command.query_async(cluster).await,
        }
    }

    pub async fn query_node<T: FromRedisValue>(
        &mut self,
        node: Node,
        command: Cmd,
    ) -> RedisResult<T> {
        let (Self::Cluster(cluster), Some((host, port))) = (&mut *self, node) else {
            return self.query(command).await;
        };
        let route = RoutingInfo::SingleNode(SingleNodeRoutingInfo::ByAddress { host, port });
        Ok(T::from_redis_value(cluster.route_command(command, route).await?.extract_error()?)?)
    }

    /// Whether every server that holds keys takes writes.
    pub async fn probe(&mut self, key: &str) -> RedisResult<()> {
        let count = match self {
            Self::Single(_) => 1,
            Self::Cluster(_) => self.nodes().await?.len() * PROBES_A_NODE,
        };
        let write = async |number: usize| {
            let mut command = cmd("SET");
            command.arg(format!("{key}-{number}")).arg(1).arg("PX").arg(1);
            self.clone().query::<()>(command).await
        };
        try_join_all((0..count).map(write)).await.map(drop)
    }

    /// Every server that holds keys.
    pub async fn nodes(&mut self) -> RedisResult<Vec<Node>> {
        if matches!(self, Self::Single(_)) {
            return Ok(vec![None]);
        }
        // The client asks each primary, and files its answer under its address.
        let mut command = cmd("INFO");
        command.arg("cluster");
        let answers: HashMap<String, Value> = self.query(command).await?;
        let node = |address: &String| {
            address
                .rsplit_once(':')
                .and_then(|(host, port)| Some((host.into(), port.parse().ok()?)))
        };
        Ok(answers.keys().filter_map(node).map(Some).collect())
    }

    pub async fn size(&mut self) -> RedisResult<Size> {
        let mut size = Size { records: 0, bytes: self.total("memory", "used_memory").await? };
        for node in self.nodes().await? {
            size.records += self.query_node::<u64>(node, cmd("DBSIZE")).await?;
        }
        Ok(size)
    }

    /// A number from INFO, summed over the servers.
    pub async fn total(&mut self, section: &str, name: &str) -> RedisResult<u64> {
        let mut total = 0_u64;
        for node in self.nodes().await? {
            let mut command = cmd("INFO");
            command.arg(section);
            let info: redis::InfoDict = self.query_node(node, command).await?;
            total = total.saturating_add(info.get(name).unwrap_or_default());
        }
        Ok(total)
    }
}

fn mistake(what: &'static str) -> RedisError {
    (ErrorKind::InvalidClientConfig, what).into()
}
