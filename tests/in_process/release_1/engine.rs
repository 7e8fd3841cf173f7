//! The items of `greygate::engine`, `frontend` and `cli`, over an outsider's back end.

use std::fmt::{Debug, Display};
use std::io;
use std::net::IpAddr;
use std::os::unix::net::UnixListener;
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use greygate::config::{Config, Reply, Source};
use greygate::engine::{Address, Client, Clock, Engine, Message, parse_ip, wall_clock};
use greygate::frontend::{self, Acceptor, ConnectionLimit};
use greygate_store::{Store, Time};
use socket2::Socket;

use super::backend::Memory;
use crate::prelude::{START, mail, milter, net::Target, policy::Policy, scratch, sim::runtime};
use crate::signatures::sendable;

fn engine(memory: &Memory, clock: Clock) -> Engine {
    let toml = "greylist.reply = '451 4.7.1 Wait {seconds}'\n\
                greylist.header_text = 'X-Waited: {seconds}'";
    let config = Config::load(&Source::Text { name: "ours".into(), toml: toml.into() }).unwrap();
    Engine::new(config, Store::new(memory.clone()), clock)
}

#[test]
fn signatures() {
    implement!(Engine, Acceptor, ConnectionLimit: Sized);
    implement!(Address: Clone + Debug + Default + Eq + Display);
    implement!(Client: Clone + Debug + Default);
    implement!(Message: Debug + Default);
    let _: fn() -> ExitCode = greygate::cli::main;
    let _: fn() -> Box<dyn Fn() -> Time + Send + Sync> = wall_clock;
    let _: fn(Config, Store, Clock) -> Engine = Engine::new;
    let _: fn(&Engine) -> &Store = Engine::store;
    let _: fn(&Engine) -> Time = Engine::now;
    let _: fn(&[u8]) -> Option<IpAddr> = parse_ip;
    let _: fn(Option<IpAddr>, &[u8]) -> Client = Client::new;
    let _: fn(&mut Client, &[u8]) = Client::set_helo;
    let _: fn(&[u8]) -> Address = Address::from_smtp;
    let _: fn(&[u8]) -> Address = Address::from_plain;
    let _: fn(&[u8]) -> Address = Address::from_operator;
    let _: fn(&Address) -> &str = Address::as_str;
    let _: fn(&Address) -> &str = Address::domain;
    let _: fn(&Address) -> bool = Address::is_null;
    let _: fn(Address, bool) -> Message = Message::new;
    let _: fn(&mut Message, &[u8]) = Message::set_queue_id;
    let _: fn(&mut Message, &Engine) -> Option<(String, String)> = Message::take_header;
    let _: fn(usize, &'static str) -> Arc<ConnectionLimit> = ConnectionLimit::new;
    let _: fn(&ConnectionLimit) -> usize = ConnectionLimit::open;
    let _: fn(Vec<Socket>, Arc<ConnectionLimit>) -> io::Result<Acceptor> = Acceptor::new;
}

#[test]
fn addresses() {
    let alice = Address::from_smtp(b"<Alice@Example.org>");
    assert_eq!((alice.as_str(), alice.domain()), ("alice@example.org", "example.org"));
    assert_eq!(Address::from_plain(b"alice@example.org"), alice);
    assert_eq!(Address::from_operator(b"<alice@example.org>"), alice);
    assert!(Address::from_smtp(b"<>").is_null() && !alice.is_null());
    assert_eq!(Address::default().to_string(), "<>");
    assert_eq!(parse_ip(b"192.0.2.10"), Some(IpAddr::from([192, 0, 2, 10])));
}

#[test]
fn an_outsiders_back_end_drives_an_engine() {
    let (memory, seconds) = (Memory::default(), Arc::new(AtomicU64::new(START)));
    let clock = seconds.clone();
    let engine = engine(&memory, Box::new(move || Time::from_secs(clock.load(SeqCst))));
    let mut client = Client::new(parse_ip(b"192.0.2.10"), b"mx.example.org");
    client.set_helo(b"mx.example.org");
    let deliver = async || {
        let mut message = Message::new(Address::from_smtp(b"<alice@example.org>"), false);
        message.set_queue_id(b"4A2B");
        let bob = Address::from_smtp(b"<bob@example.com>");
        let reply: Option<Reply> = sendable(message.recipient(&engine, &client, bob)).await;
        let at_end: Option<Reply> = sendable(message.end(&engine, &client)).await;
        (reply.or(at_end).map(|reply| reply.to_string()), message.take_header(&engine))
    };
    runtime().block_on(async {
        assert_eq!(deliver().await, (Some("451 4.7.1 Wait 60".into()), None));
        seconds.fetch_add(400, SeqCst);
        assert_eq!(deliver().await, (None, Some(("X-Waited".into(), "400".into()))));
    });
    assert_eq!((engine.now().secs(), engine.store().fault()), (START + 400, None));
    let records = memory.0.lock().unwrap().records.clone();
    assert!(
        records.iter().any(|(key, (_, record))| key.sender == "alice@example.org" && record.passed)
    );
}

#[test]
fn both_protocols_can_be_served() {
    let (directory, limit) = (scratch(), ConnectionLimit::new(10, "raise the limit"));
    let engine = Arc::new(engine(&Memory::default(), wall_clock()));
    assert_eq!(limit.open(), 0);
    runtime().block_on(async {
        let listen = |name| {
            let path = directory.path().join(name);
            let socket = Socket::from(UnixListener::bind(&path).unwrap());
            (Acceptor::new(vec![socket], limit.clone()).unwrap(), Target::Unix(path))
        };

        // Each server is shut down when its one client is done.
        let (acceptor, target) = listen("milter");
        let ask = move || milter::ask(&target, &mail()).unwrap();
        let done = async { assert!(!tokio::task::spawn_blocking(ask).await.unwrap().passed()) };
        let served: io::Result<()> = frontend::milter::serve(acceptor, engine.clone(), done).await;
        served.unwrap();

        let (acceptor, target) = listen("policy");
        let ask = move || Policy::open(&target).ask_at(&["RCPT"], &mail(), "");
        let done = async { assert!(!tokio::task::spawn_blocking(ask).await.unwrap().passed()) };
        let served: io::Result<()> = frontend::policy::serve(acceptor, engine, done).await;
        served.unwrap();
    });
}
