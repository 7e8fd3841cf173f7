//! What one `addr`, `domain`, `from` or `rcpt` of a greylist.conf matches, as entries of a list.

use super::regex::{BRACKETS, converted, escape, misses_brackets};
use crate::config::lists::{Field, List, NULL_SENDER, Pattern};
use crate::config::settings::Network;

pub(super) const NEVER_MATCHED: &str = "there a regex saw the address in angle brackets, so ^ or $ next to a letter never matched (^< and >$ do)";

#[derive(Clone, Copy)]
pub(super) struct Syntax {
    /// Regexes are in POSIX's extended syntax.
    pub extended: bool,
    /// A domain matches only whole labels.
    pub domainexact: bool,
}

pub(super) fn field(kind: &str) -> Option<Field> {
    match kind {
        "addr" | "domain" => Some(Field::Client),
        "from" => Some(Field::Sender),
        "rcpt" => Some(Field::Recipient),
        _ => None,
    }
}

pub(super) fn parse(field: Field, text: &str) -> Result<Pattern, String> {
    Pattern::parse(field, text).map_err(|bad| bad.to_string())
}

/// The item as a pattern for a rule with `matching = "milter-greylist"`.
pub(super) fn for_rule(kind: &str, item: &str, syntax: Syntax) -> Result<Pattern, String> {
    let field = field(kind).unwrap_or(Field::Client);
    if kind == "addr" {
        return item.parse().map(|Network(network)| Pattern::Network(network));
    }
    if let Some(regex) = converted(item, syntax.extended, BRACKETS) {
        return parse(field, &regex);
    }
    if kind == "domain" {
        return match Pattern::parse(field, item) {
            Ok(Pattern::Domain(name)) if syntax.domainexact && name == item => parse(field, item),
            _ if syntax.domainexact => parse(field, &format!(r"/(^|\.){}$/", escape(item))),
            _ => parse(field, &format!("/{}$/", escape(item))),
        };
    }
    let address = item.trim_matches(['<', '>']);
    if address.is_empty() {
        return parse(field, NULL_SENDER);
    }
    if !address.split_once('@').is_some_and(|(local, host)| !local.is_empty() && !host.is_empty()) {
        return Err("milter-greylist takes only a whole address or a /regex/ here".into());
    }
    match Pattern::parse(field, address) {
        Ok(Pattern::Mailbox(mailbox)) if mailbox == address => Ok(Pattern::Mailbox(mailbox)),
        _ => parse(field, &format!("/^<{}>$/", escape(address))),
    }
}

/// The item as whitelist patterns, which see an address whole and without angle brackets. The first
/// stands for the item itself. A second covers tagged senders or the null sender.
pub(super) fn for_whitelist(
    kind: &str,
    item: &str,
    syntax: Syntax,
) -> Result<Vec<Pattern>, String> {
    let pattern = for_rule(kind, item, syntax)?;
    let field = field(kind).unwrap_or(Field::Client);
    // milter-greylist ignored a sender up to its last `=`, as in `prvs=1234=alice@example.org`.
    let start = if field == Field::Sender { "(^|=)" } else { "^" };
    match &pattern {
        Pattern::Regex(regex) if field == Field::Client && regex.contains(r"\[") => {
            Err("no entry matches a client without a name; use --print-config".into())
        }
        Pattern::Regex(_) if field != Field::Client => {
            let whole = || format!("/{start}{}$/", escape(item.trim_matches(['<', '>'])));
            let regex = converted(item, syntax.extended, [start, "$"]).unwrap_or_else(whole);
            if item.starts_with('/') && misses_brackets(&pattern.to_string()) {
                return Err(NEVER_MATCHED.into());
            }
            let regex = regex.replace(&format!("^{start}"), start).replace("$$", "$");
            let mut patterns = vec![parse(field, &regex)?];
            let now = greygate_store::Time::from_secs(0);
            if field == Field::Sender && List::of([pattern]).find_whole("", now).is_some() {
                patterns.retain(|_| regex != format!("/{start}$/"));
                patterns.push(Pattern::Mailbox(NULL_SENDER.into()));
            }
            Ok(patterns)
        }
        Pattern::Mailbox(mailbox) if field == Field::Sender && mailbox != NULL_SENDER => {
            let tagged = parse(field, &format!("/={}$/", escape(mailbox)))?;
            Ok(vec![pattern, tagged])
        }
        _ => Ok(vec![pattern]),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_entry_matches_what_the_clause_did() {
        let cases = [
            ("from", "/^<>$/", "<>"),
            ("from", "bob@example.com", r"bob@example.com /=bob@example\.com$/"),
            ("rcpt", r"/^<bob@example\.com>$/", r"/^bob@example\.com$/"),
            ("rcpt", r"/<a@x>\|<b@y>/", "/^a@x$|^b@y$/"),
            ("domain", "-out.example.net", r"/-out\.example\.net$/"),
        ];
        let syntax = Syntax { extended: false, domainexact: false };
        for (kind, item, expected) in cases {
            let entries = for_whitelist(kind, item, syntax).unwrap();
            assert_eq!(
                entries.iter().map(ToString::to_string).collect::<Vec<_>>().join(" "),
                expected
            );
        }
    }
}
