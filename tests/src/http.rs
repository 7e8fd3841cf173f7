//! Just enough of an HTTP client.

use std::io::{Read, Write};

use crate::net::Target;

#[derive(Debug)]
pub struct Response {
    pub status: u16,
    /// In lower case.
    pub head: String,
    pub body: String,
}

impl Response {
    #[track_caller]
    pub fn header(&self, name: &str) -> &str {
        let value = self.head.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "));
        value.unwrap_or_else(|| panic!("no {name} in:\n{}", self.head))
    }
}

/// `start` is the method and the path. `headers` end in CRLF.
pub fn ask(target: &Target, start: &str, headers: &str, body: &[u8]) -> Response {
    let length = if headers.contains("chunked") {
        String::new()
    } else {
        format!("Content-Length: {}\r\n", body.len())
    };
    let head =
        format!("{start} HTTP/1.1\r\nHost: greygate\r\nConnection: close\r\n{length}{headers}\r\n");
    let (mut socket, mut answer) = (target.connect().unwrap(), Vec::new());
    // The server may answer and close before it has read everything.
    let _ = socket.write_all(&[head.as_bytes(), body].concat());
    let _ = socket.read_to_end(&mut answer);
    let answer = String::from_utf8(answer).unwrap();
    let (head, body) = answer.split_once("\r\n\r\n").unwrap();
    Response { status: head[9..12].parse().unwrap(), head: head.to_lowercase(), body: body.into() }
}

pub fn get(target: &Target, path: &str) -> Response {
    ask(target, &format!("GET {path}"), "", b"")
}
