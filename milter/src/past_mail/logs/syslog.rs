//! The time, host and program that syslog, journalctl and Postfix's own log put before a line.

use super::clock::Stamp;

pub(super) struct SyslogLine<'a> {
    /// Without its domain, which only some loggers write.
    pub host: &'a str,
    pub program: &'a str,
    pub pid: &'a str,
    pub text: &'a str,
}

/// Whether the line is blank, or one of journalctl's own, such as `-- Boot 1f2e… --`.
pub(super) fn is_remark(line: &str) -> bool {
    line.starts_with("-- ") || line.trim().is_empty()
}

pub(super) fn stamped(line: &str) -> Option<(Stamp, &str)> {
    let after_priority = || Some(line.strip_prefix('<')?.split_once('>')?.1);
    Stamp::parse(after_priority().unwrap_or(line))
}

impl<'a> SyslogLine<'a> {
    /// Reads what follows the stamp.
    pub fn parse(line: &'a str) -> Option<Self> {
        // In rspamd's own log file, the stamp is followed by `#` and a process id.
        if line.starts_with('#') {
            return Some(Self { host: "", program: "rspamd", pid: "", text: line });
        }
        let (mut host, mut text) = (None, line);
        // `program[pid]:` is among the first three words, after an optional host and facility.
        for _ in 0..3 {
            let (word, rest) = text.split_once(' ').unwrap_or((text, ""));
            text = rest;
            if let Some(tag) = word.strip_suffix(':') {
                let (program, pid) = tag.split_once('[').unwrap_or((tag, ""));
                let solaris = text.strip_prefix("[ID ").and_then(|text| text.split_once("] "));
                let text = solaris.map_or(text, |(_, text)| text);
                return Some(Self { host: host.unwrap_or(""), program, pid, text });
            }
            if !word.starts_with('<') {
                host = host.or(word.split('.').next());
            }
        }
        None
    }
}
