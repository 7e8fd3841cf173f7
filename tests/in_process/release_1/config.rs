//! The items of `greygate::config`.

use std::fmt::{Debug, Display};
use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use greygate::config::{
    Action, AutoWhitelist, Bounces, Config, Daemon, DnsSettings, Endpoint, Facility, Folding,
    Greylist, HeaderTemplate, Http, Listen, Log, LogLevel, LogTarget, Many, Mode, NameServer,
    Network, OnError, RedisUrl, Reply, ReplyTemplate, Report, RuleSettings, Settings, Source, Span,
    Spf, Storage, Whitelist,
};
use greygate_store::KeyMode;
use greygate_store::redis::Address;
use ipnet::IpNet;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::json;

#[test]
fn sources() {
    implement!(Config: Sized);
    implement!(Source: Clone + Debug);
    let _: fn(&Source) -> anyhow::Result<Config> = Config::load;
    let _: fn(Option<&Path>) -> anyhow::Result<Source> = Source::find;
    let _: fn(&Source) -> String = Source::name;

    let text = |toml: &str| Source::Text { name: String::from("ours"), toml: String::from(toml) };
    assert!(Config::load(&text("greylist.delay = '5m'")).is_ok());
    assert!(Config::load(&text("greylist.delay = 'soon'")).is_err());
    assert_eq!(text("").name(), "ours");
    let found = Source::find(Some(Path::new("/a.toml"))).unwrap();
    assert_eq!(found.name(), Source::File(PathBuf::from("/a.toml")).name());
}

#[test]
fn sections() {
    implement!(
        Settings, Listen, Greylist, AutoWhitelist, Whitelist, Storage, DnsSettings, Http, Report,
        Log, Daemon, RuleSettings:
        Clone + Debug + Default + PartialEq + Serialize + DeserializeOwned
    );
    let all: Settings = toml::from_str("greylist.delay = '5m'\n[[rule]]\naction = 'pass'").unwrap();
    assert_eq!((all.greylist.delay, all.rule[0].action), (Span::secs(300), Some(Action::Pass)));
    fields!(all =>
        listen: Listen, greylist: Greylist, auto_whitelist: AutoWhitelist, whitelist: Whitelist,
        store: Storage, dns: DnsSettings, http: Http, report: Report, log: Log, daemon: Daemon,
        rule: Vec<RuleSettings>,
    );
    fields!(all.listen =>
        milter: Many<Endpoint>, policy: Many<Endpoint>, policy_close: bool, http: Many<Endpoint>,
        socket_mode: Mode, socket_group: Option<String>, max_connections: usize, backlog: u16,
    );
    fields!(all.greylist =>
        key: KeyMode, ipv4_prefix: u8, ipv6_prefix: u8, delay: Span, retry_window: Span,
        lifetime: Span, reply: ReplyTemplate, policy_action: String, header: bool,
        header_text: HeaderTemplate, hostname: Option<String>, bounces: Bounces,
        local_networks: Vec<Network>, learn_outbound: bool, fold_senders: Folding, tarpit: Span,
        max_tarpits: usize, spam_traps: Vec<String>, dry_run: bool,
    );
    fields!(all.auto_whitelist =>
        after: u32, spacing: Span, count_repeats: bool, sender_domains: bool, pools: bool,
        never: Vec<String>,
    );
    fields!(all.whitelist =>
        clients: Vec<String>, senders: Vec<String>, recipients: Vec<String>,
        client_files: Vec<PathBuf>, sender_files: Vec<PathBuf>, recipient_files: Vec<PathBuf>,
    );
    fields!(all.store =>
        path: Option<PathBuf>, flush_interval: Span, on_error: OnError, max_records: u64,
        privacy: bool, secret_file: Option<PathBuf>, import_postgrey: bool, redis: Many<RedisUrl>,
        redis_primary: Option<String>, redis_prefix: String, redis_timeout: Span,
        redis_password_file: Option<PathBuf>, redis_ca_file: Option<PathBuf>,
        redis_cert_file: Option<PathBuf>, redis_key_file: Option<PathBuf>,
    );
    fields!(all.dns =>
        servers: Vec<NameServer>, timeout: Span,
    );
    fields!(all.http =>
        token_file: Option<PathBuf>, max_connections: usize, delay: Option<Span>,
        tarpit: Option<Span>,
    );
    fields!(all.report =>
        users: Vec<String>, groups: Vec<String>, mx_names: Vec<String>, relays: Vec<Network>,
    );
    fields!(all.rule[0] =>
        name: Option<String>, client: Option<Many<String>>, named: Option<bool>,
        helo: Option<Many<String>>, sender: Option<Many<String>>, recipient: Option<Many<String>>,
        spf: Option<Many<Spf>>, dns_list: Option<Many<String>>, dns_answers: Option<Many<Network>>,
        action: Option<Action>, delay: Option<Span>, tarpit: Option<Span>, ignore_trust: bool,
    );
    fields!(all.log =>
        target: LogTarget, level: LogLevel, facility: Facility, tag: String,
        socket: Option<PathBuf>,
    );
    fields!(all.daemon =>
        user: Option<String>, group: Option<String>, pid_file: Option<PathBuf>,
    );
}

/// Each variant is written as its name in lower case.
macro_rules! words {
    ($type:ident: $($variant:ident),+ $(,)?) => {{
        implement!($type: Copy + Debug + Default + Eq + Serialize + DeserializeOwned);
        $(assert_eq!(json!($type::$variant), stringify!($variant).to_lowercase());)+
    }};
}

#[test]
fn choices() {
    words!(Bounces: Data, Rcpt, Never);
    words!(Folding: Tokens, Postgrey, None);
    words!(Action: Pass, Greylist);
    words!(Spf: None, Neutral, Pass, Fail, Softfail, Temperror, Permerror);
    words!(OnError: Pass, Defer);
    words!(LogTarget: Auto, Stderr, Journal, Syslog);
    words!(LogLevel: Info, Error, Warn, Debug);
    words!(Facility:
        Mail, User, Daemon, Auth, Syslog, Lpr, News, Uucp, Cron, Authpriv, Ftp, Local0, Local1,
        Local2, Local3, Local4, Local5, Local6, Local7,
    );
    assert_eq!([Facility::Mail as u8, Facility::Local7 as u8], [2, 23]);
}

#[test]
fn values() {
    implement!(
        Endpoint, Span, Mode, Network, NameServer, ReplyTemplate, HeaderTemplate:
        Clone + Debug + Eq + Display + FromStr<Err = String> + Serialize + DeserializeOwned
    );
    implement!(RedisUrl: Clone + Debug + PartialEq + Display + Serialize + DeserializeOwned);
    implement!(RedisUrl: FromStr<Err = &'static str>);
    implement!(Span, Mode, Network, NameServer: Copy);
    implement!(Span, ReplyTemplate, HeaderTemplate, Many<Endpoint>: Default);
    implement!(Many<String>: Clone + Debug + Eq + Serialize + DeserializeOwned);
    implement!(Reply: Clone + Debug + Eq + Display);
    let _: [fn(u64) -> Span; 2] = [Span::secs, Span::days];
    let _: fn(&[Network], IpAddr) -> bool = Network::any_contains;

    fn is_written<T: FromStr<Err: Debug> + Display + Debug + PartialEq>(value: T, text: &str) {
        assert_eq!(value.to_string(), text);
        assert_eq!(text.parse::<T>().unwrap(), value);
    }
    const SPANS: [Span; 2] = [Span::secs(86_400), Span::days(1)];
    assert_eq!(SPANS, [Span(Duration::from_secs(86_400)); 2]);
    is_written(Span::days(2), "2d");
    is_written(Mode(0o660_u32), "0660");
    let network = Network("192.0.2.0/24".parse::<IpNet>().unwrap());
    is_written(network, "192.0.2.0/24");
    assert!(Network::any_contains(&[network], IpAddr::from([192, 0, 2, 10])));
    is_written(NameServer(SocketAddr::from(([192, 0, 2, 1], 53))), "192.0.2.1:53");
    let url = "redis://192.0.2.1:6379/0";
    is_written(RedisUrl(url.parse::<Address>().unwrap()), url);
    is_written(ReplyTemplate::default(), &ReplyTemplate::default().to_string());
    is_written(HeaderTemplate::default(), &HeaderTemplate::default().to_string());
    let inet = Endpoint::Inet { host: String::from("192.0.2.1"), port: 25_u16 };
    for endpoint in [inet, Endpoint::Unix(PathBuf::from("/a"))] {
        let text = match &endpoint {
            Endpoint::Inet { host, port } => format!("inet:{port}@{host}"),
            Endpoint::Unix(path) => format!("unix:{}", path.display()),
        };
        is_written(endpoint, &text);
    }
    assert_eq!(serde_json::from_value::<Many<u8>>(json!(1)).unwrap(), Many(vec![1]));
    let [code, status, text] = ["451", "4.7.1", "Later"].map(String::from);
    assert_eq!(Reply { code, status, text }.to_string(), "451 4.7.1 Later");
}
