//! The MTA's side of the milter protocol.

use std::io::{self, BufReader, Read, Write};

use socket2::Socket;

use crate::net::Target;
use crate::{Answer, Mail};

/// Version 6 with every action and option, as both MTAs offer.
pub const OFFER: &[u8] = b"\0\0\0\x0dO\0\0\0\x06\0\0\x01\xff\0\x1f\xff\xff";
pub const QUIT: &[u8] = b"\0\0\0\x01A\0\0\0\x01Q";

/// The options that skip a command, and that waive its reply.
fn options_of(command: u8) -> (u32, u32) {
    match command {
        b'C' => (0x1, 0x1000),
        b'H' => (0x2, 0x2000),
        b'M' => (0x4, 0x4000),
        b'R' => (0x8, 0x8000),
        b'T' => (0x200, 0x10000),
        b'N' => (0x40, 0x40000),
        b'A' => (0, u32::MAX),
        _ => (0, 0),
    }
}

pub fn frame(command: u8, parts: &[&[u8]]) -> Vec<u8> {
    let body = parts.concat();
    [&(body.len() as u32 + 1).to_be_bytes()[..], &[command], &body].concat()
}

/// Takes the first frame, without its length, if all of it has arrived.
pub fn take_frame(bytes: &mut Vec<u8>) -> Option<Vec<u8>> {
    let end = 4 + u32::from_be_bytes(*bytes.first_chunk()?) as usize;
    (bytes.len() >= end).then(|| bytes.drain(..end).skip(4).collect())
}

/// A command, with the macros that go before it.
pub struct Step {
    command: u8,
    bytes: Vec<u8>,
}

impl Step {
    pub fn new(command: u8, parts: &[&[u8]]) -> Self {
        Self { command, bytes: frame(command, parts) }
    }

    pub fn after_macros(self, macros: &[&[u8]]) -> Self {
        Self {
            bytes: [frame(b'D', &[&[self.command], &macros.concat()]), self.bytes].concat(),
            ..self
        }
    }

    pub fn connect(mail: &Mail) -> Self {
        let name = if mail.name.is_empty() { format!("[{}]", mail.ip) } else { mail.name.clone() };
        let family = if mail.ip.contains(':') { b"\x006\x9c\x40" } else { b"\x004\x9c\x40" };
        Self::new(b'C', &[name.as_bytes(), family, mail.ip.as_bytes(), b"\0"]).after_macros(&[
            b"j\0mx.example.com\0{daemon_name}\0MTA\0_\0",
            name.as_bytes(),
            b"\0",
        ])
    }

    pub fn helo(mail: &Mail) -> Self {
        Self::new(b'H', &[mail.helo.as_bytes(), b"\0"])
    }

    pub fn mail(mail: &Mail) -> Self {
        let login = mail
            .login
            .as_ref()
            .map(|user| format!("{{auth_authen}}\0{user}\0"))
            .unwrap_or_default();
        Self::new(b'M', &[b"<", &mail.sender, b">\0"])
            .after_macros(&[b"i\x004ABCDE\0", login.as_bytes()])
    }

    pub fn rcpt(mail: &Mail) -> Self {
        Self::new(b'R', &[b"<", &mail.recipient, b">\0"]).after_macros(&[
            b"{rcpt_addr}\0",
            &mail.recipient,
            b"\0",
        ])
    }

    pub fn end() -> Self {
        Self::new(b'E', &[])
    }

    pub fn all(mail: &Mail) -> [Self; 7] {
        let (data, headers) = (Self::new(b'T', &[]), Self::new(b'N', &[]));
        [
            Self::connect(mail),
            Self::helo(mail),
            Self::mail(mail),
            Self::rcpt(mail),
            data,
            headers,
            Self::end(),
        ]
    }
}

/// The state of one connection, without its I/O, so that the benchmark can drive many at once.
#[derive(Default)]
pub struct Dialogue {
    options: u32,
    last_command: u8,
    pub answer: Answer,
}

impl Dialogue {
    /// The bytes to send, up to and including the next step that needs a reply, and whether one did.
    pub fn say(&mut self, steps: &mut dyn Iterator<Item = Step>) -> (Vec<u8>, bool) {
        let mut bytes = Vec::new();
        for step in steps {
            let (skip, no_reply) = options_of(step.command);
            if self.options & skip == 0 {
                bytes.extend(step.bytes);
                self.last_command = step.command;
                if self.options & no_reply == 0 && step.command != b'A' {
                    return (bytes, true);
                }
            }
        }
        (bytes, false)
    }

    /// Takes a frame without its length, and says whether it ends the reply.
    pub fn hear(&mut self, frame: &[u8]) -> bool {
        let text =
            || String::from_utf8_lossy(&frame[1..]).trim_end_matches('\0').replace('\0', ": ");
        match frame[0] {
            b'O' => self.options = u32::from_be_bytes(frame[9..13].try_into().unwrap()),
            b'c' => {}
            b'h' => self.answer.headers.push(text()),
            b'y' if frame[1] == b'4' => {
                self.answer.deferral = Some(text());
                self.answer.at_end = self.last_command == b'E';
            }
            // Accept would exempt the other recipients, and anything else would lose mail.
            other => panic!("the milter answered {:?} {}", char::from(other), text()),
        }
        frame[0] != b'h'
    }
}

pub struct Session {
    pub socket: BufReader<Socket>,
    dialogue: Dialogue,
}

impl Session {
    pub fn open(target: &Target) -> io::Result<Self> {
        Self::offering(target, OFFER)
    }

    pub fn offering(target: &Target, offer: &[u8]) -> io::Result<Self> {
        let mut session =
            Self { socket: BufReader::new(target.connect()?), dialogue: Dialogue::default() };
        session.socket.get_mut().write_all(offer)?;
        session.read_reply()?;
        Ok(session)
    }

    /// Sends steps until one is deferred.
    pub fn run(&mut self, steps: impl IntoIterator<Item = Step>) -> io::Result<Answer> {
        let mut steps = steps.into_iter();
        loop {
            let (bytes, needs_reply) = self.dialogue.say(&mut steps);
            self.socket.get_mut().write_all(&bytes)?;
            if needs_reply {
                self.read_reply()?;
            }
            if !needs_reply || !self.dialogue.answer.passed() {
                return Ok(std::mem::take(&mut self.dialogue.answer));
            }
        }
    }

    fn read_reply(&mut self) -> io::Result<()> {
        loop {
            let mut length = [0; 4];
            self.socket.read_exact(&mut length)?;
            let mut frame = vec![0; u32::from_be_bytes(length) as usize];
            self.socket.read_exact(&mut frame)?;
            if self.dialogue.hear(&frame) {
                return Ok(());
            }
        }
    }

    /// Leaves, and checks that no reply was left over.
    pub fn quit(mut self) -> io::Result<()> {
        self.socket.get_mut().write_all(QUIT)?;
        assert_eq!(self.socket.read(&mut [0])?, 0, "one reply too many");
        Ok(())
    }
}

pub fn ask(target: &Target, mail: &Mail) -> io::Result<Answer> {
    let mut session = Session::open(target)?;
    let answer = session.run(Step::all(mail))?;
    session.quit()?;
    Ok(answer)
}
