//! A session that fails.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use greygate::engine::Engine;
use greygate::frontend::{Acceptor, ConnectionLimit};
use greygate_store::Time;
use greygate_tests::milter::{self, Session};
use greygate_tests::net::Target;

use crate::prelude::*;

/// No input makes the binary panic, so this runs its library with a clock that does.
#[test]
fn a_panic_lets_that_mail_through_and_stops_no_other() {
    let (directory, explode) = (scratch(), Arc::new(AtomicBool::new(false)));
    let armed = explode.clone();
    let clock = move || {
        assert!(!armed.swap(false, Ordering::SeqCst), "a bug");
        Time::from_secs(START)
    };
    let engine = Arc::new(Engine::new(
        sim::config(""),
        sim::embedded_store(directory.path()),
        Box::new(clock),
    ));
    let path = directory.path().join("milter.sock");
    let socket = std::os::unix::net::UnixListener::bind(&path).unwrap().into();
    let (stop, stopped) = tokio::sync::oneshot::channel::<()>();
    let server = std::thread::spawn(move || {
        sim::runtime().block_on(async {
            let acceptor = Acceptor::new(vec![socket], ConnectionLimit::new(10, "")).unwrap();
            greygate::frontend::milter::serve(acceptor, engine, stopped).await
        })
    });
    let target = Target::Unix(path);
    let mut bystander = Session::open(&target).unwrap();
    explode.store(true, Ordering::SeqCst);
    assert!(milter::ask(&target, &mail()).unwrap().passed());
    assert!(!bystander.run(milter::Step::all(&mail())).unwrap().passed());
    drop(stop);
    server.join().unwrap().unwrap();
}
