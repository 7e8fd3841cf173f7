//! Postfix's side of the policy protocol.

use std::cell::RefCell;
use std::io::{BufRead, BufReader, Write};

use socket2::Socket;

use crate::mail::Greylister;
use crate::net::Target;
use crate::{Answer, Mail, Site};

pub fn request(mail: &Mail, state: &str, instance: u64, more: &str) -> Vec<u8> {
    let name = if mail.name.is_empty() { "unknown" } else { &mail.name };
    let start = format!(
        "request=smtpd_access_policy\nprotocol_state={state}\nclient_address={}\nclient_name={name}\nhelo_name={}\n\
         queue_id=\ninstance={instance}.1\netrn_domain=\nsasl_username={}\n{more}sender=",
        mail.ip,
        mail.helo,
        mail.login.as_deref().unwrap_or_default(),
    );
    [start.as_bytes(), &mail.sender, b"\nrecipient=", &mail.recipient, b"\n\n"].concat()
}

pub struct Policy {
    pub socket: BufReader<Socket>,
    instance: u64,
}

impl Policy {
    pub fn open(target: &Target) -> Self {
        Self { socket: BufReader::new(target.connect().unwrap()), instance: 0 }
    }

    /// Returns the action.
    pub fn send(&mut self, request: &[u8]) -> String {
        self.socket.get_mut().write_all(request).unwrap();
        let mut answer = String::new();
        (0..2).for_each(|_| {
            assert!(self.socket.read_line(&mut answer).unwrap() > 0, "the server hung up")
        });
        answer.strip_prefix("action=").unwrap().strip_suffix("\n\n").unwrap().into()
    }

    /// Asks in each state until the mail is deferred. `more` is further attributes.
    pub fn ask_at(&mut self, states: &[&str], mail: &Mail, more: &str) -> Answer {
        self.instance += 1;
        let mut answer = Answer::default();
        for &state in states {
            let action = self.send(&request(mail, state, self.instance, more));
            match action.split_once(' ') {
                Some(("PREPEND", header)) => answer.headers.push(header.into()),
                Some(("DEFER_IF_PERMIT" | "451", _)) => {
                    return Answer { deferral: Some(action), at_end: state == "DATA", ..answer };
                }
                _ => assert_eq!(action, "DUNNO"),
            }
        }
        answer
    }
}

/// A site that is asked through the policy protocol.
pub struct OverPolicy<'a>(&'a Site, RefCell<Policy>);

impl<'a> OverPolicy<'a> {
    pub fn new(site: &'a Site, socket: &str) -> Self {
        Self(site, RefCell::new(Policy::open(&Target::Unix(site.path(socket)))))
    }
}

impl Greylister for OverPolicy<'_> {
    fn ask(&self, mail: &Mail) -> Answer {
        self.1.borrow_mut().ask_at(&["RCPT", "DATA"], mail, "")
    }

    fn wait(&self, seconds: u64) {
        self.0.wait(seconds);
    }
}
