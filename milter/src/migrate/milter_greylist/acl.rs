//! One line of a greylist.conf's access list, taken apart.

use super::words::{Statement, unquoted};

/// Keywords that set a parameter instead of testing the mail, with one word each: `delay 15m`.
const VALUES: [&str; 14] = [
    "addfooter",
    "addheader",
    "autowhite",
    "code",
    "delay",
    "ecode",
    "log",
    "maxpeek",
    "msg",
    "nsupdate",
    "report",
    "subjtag",
    "tarpit",
    "tarpit_scope",
];
const SPF_RESULTS: [&str; 8] =
    ["pass", "fail", "softfail", "neutral", "unknown", "error", "none", "self"];
/// The clauses that are followed by one word, and that Greygate has a counterpart of.
const KNOWN: [&str; 12] = [
    "addr", "auth", "dnsrbl", "domain", "from", "geoip", "helo", "list", "rcpt", "sm_macro",
    "time", "tls",
];

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Verb {
    Whitelist,
    Greylist,
    Blacklist,
    Continue,
}

pub(super) struct Clause<'a> {
    pub negated: bool,
    pub kind: &'a str,
    pub item: &'a str,
}

pub(super) struct Acl<'a> {
    pub statement: &'a Statement,
    pub verb: Verb,
    pub id: Option<&'a str>,
    /// A `dacl` line, which is tried after DATA instead of at RCPT.
    pub at_data: bool,
    /// A line in the oldest syntax, such as `addr 192.0.2.1`. It is tried before all earlier lines.
    pub goes_first: bool,
    /// Empty for `default`. An error says what Greygate cannot test.
    pub clauses: Result<Vec<Clause<'a>>, String>,
    pub values: Vec<(&'a str, &'a str)>,
}

impl<'a> Acl<'a> {
    pub fn parse(statement: &'a Statement) -> Option<Self> {
        let words = statement.words();
        let (id, verb, rest) = match words[..] {
            ["rcpt", _] if statement.testmode => (None, "greylist", &words[..]),
            ["addr" | "domain" | "from" | "rawfrom" | "rcpt", _] => (None, "whitelist", &words[..]),
            ["racl" | "acl" | "dacl", id, verb, ..] if id.starts_with('"') => {
                (Some(unquoted(id)), verb, &words[3..])
            }
            ["racl" | "acl" | "dacl", verb, ..] => (None, verb, &words[2..]),
            _ => return None,
        };
        let verb = match verb {
            "whitelist" => Verb::Whitelist,
            "greylist" => Verb::Greylist,
            "blacklist" => Verb::Blacklist,
            "continue" => Verb::Continue,
            _ => return None,
        };
        let mut values = Vec::new();
        let mut clauses = clauses(rest, &mut values);
        if verb == Verb::Whitelist && values.iter().any(|(key, _)| *key == "tarpit") {
            clauses = Err("Greygate passes nobody for waiting; see greylist.tarpit".into());
        }
        let (at_data, goes_first) = (statement.is(&["dacl"]), rest.len() == words.len());
        Some(Self { statement, verb, id, at_data, goes_first, clauses, values })
    }

    /// Whether the line decides all mail, so that no later line of its stage was ever tried.
    pub fn is_catch_all(&self) -> bool {
        self.verb != Verb::Continue && self.clauses.as_ref().is_ok_and(Vec::is_empty)
    }

    pub fn value(&self, name: &str) -> Option<&'a str> {
        self.values.iter().find(|(found, _)| *found == name).map(|(_, value)| unquoted(value))
    }
}

fn clauses<'a>(
    words: &[&'a str],
    values: &mut Vec<(&'a str, &'a str)>,
) -> Result<Vec<Clause<'a>>, String> {
    if words.is_empty() {
        return Err("expected a clause or default".into());
    }
    let (mut words, mut clauses, mut negated) =
        (words.iter().copied().peekable(), Vec::new(), false);
    while let Some(kind) = words.next() {
        let item = match kind {
            "not" | "no" | "!" => {
                negated = !negated;
                continue;
            }
            "default" | "nolog" => continue,
            "flushaddr" => "",
            "spf" => words.next_if(|word| SPF_RESULTS.contains(word)).unwrap_or("pass"),
            _ if KNOWN.contains(&kind) || VALUES.contains(&kind) => {
                words.next().ok_or_else(|| format!("expected a word after {kind}"))?
            }
            // Skip the position that may follow `addheader "text"`.
            _ if kind.starts_with(',') || kind.parse::<u32>().is_ok() => continue,
            _ => return Err(why_unsupported(kind)),
        };
        if kind == "flushaddr" || VALUES.contains(&kind) {
            values.push((kind, item));
        } else {
            clauses.push(Clause { negated, kind, item });
        }
        negated = false;
    }
    Ok(clauses)
}

/// Why Greygate has no such clause or setting, and what comes nearest.
pub(super) fn why_unsupported(keyword: &str) -> String {
    match keyword {
        "header" | "body" | "msgsize" | "dkim" | "spamd" | "spamdsock" | "maxpeek" => {
            "Greygate does not read a message's content; use a content filter such as Rspamd"
        }
        "ldapcheck" | "ldapconf" | "fixldapcheck" => {
            "Greygate does not ask LDAP; export the addresses to a file for a rule's recipient_files"
        }
        "urlcheck" => "Greygate does not ask URLs; export the addresses to a file for a rule's recipient_files",
        "peer" | "syncaddr" | "syncsrcaddr" | "syncmaxqlen" => {
            "Greygate has no peers; give all your MXs the same store.redis"
        }
        "ratelimit" | "rcptcount" => "Greygate does not count mail; use the MTA's own limits",
        "p0f" | "p0fsock" => "Greygate does not fingerprint clients; try a rule with named = false",
        "mx" => "Greygate does not compare the client with the sender's MX; try a rule with spf",
        "drac" => "Greygate has no POP before SMTP; let users authenticate",
        "rawfrom" => "write a rule with sender, and without matching",
        "nsupdate" | "tsig" => "Greygate does not update DNS; let a log watcher do that",
        _ if keyword.starts_with(['$', '*']) || keyword.ends_with("set") => {
            "Greygate has no properties; write the conditions into each rule"
        }
        _ => return format!("{keyword} is not understood here; see greygate.toml(5)"),
    }
    .into()
}
