//! What one clause of a greylist.conf matches, as a whitelist entry.

use crate::lists::{Field, NULL_SENDER, Pattern};

/// `extended` is the file's syntax for regexes.
pub(super) fn entry(clause: &str, item: &str, extended: bool) -> Result<(Field, Pattern), String> {
    let field = match clause {
        "addr" | "domain" => Field::Client,
        "from" => Field::Sender,
        "rcpt" => Field::Recipient,
        _ => return Err(format!("a list of {clause} is no whitelist; write it as a [[rule]]")),
    };
    let item = item.trim_matches('"');
    let text = match item.strip_prefix('/').and_then(|item| item.strip_suffix('/')) {
        Some(regex) if extended => without_brackets(regex),
        Some(regex) => without_brackets(&from_basic_syntax(regex)),
        None if field == Field::Client || item == NULL_SENDER => item.into(),
        None => as_address(item.trim_matches(['<', '>'])),
    };
    Pattern::parse(field, &text).map(|pattern| (field, pattern)).map_err(|bad| bad.to_string())
}

/// In POSIX's basic syntax, a backslash before these marks means the opposite.
fn from_basic_syntax(regex: &str) -> String {
    let (mut converted, mut chars) = (String::new(), regex.chars());
    let is_mark = |c: char| "+?|(){}".contains(c);
    while let Some(c) = chars.next() {
        match (c, (c == '\\').then(|| chars.next()).flatten()) {
            (_, Some(next)) if is_mark(next) => converted.push(next),
            (_, Some(next)) => converted.extend([c, next]),
            _ if is_mark(c) => converted.extend(['\\', c]),
            _ => converted.push(c),
        }
    }
    converted
}

/// There a regex sees the address in its angle brackets.
fn without_brackets(regex: &str) -> String {
    let opened = regex.strip_prefix("^<").or_else(|| regex.strip_prefix('<'));
    let regex = opened.map_or_else(|| regex.into(), |rest| format!("^{rest}"));
    let closed = regex.strip_suffix(">$").or_else(|| regex.strip_suffix('>'));
    match closed.filter(|rest| !rest.ends_with('\\')) {
        Some("^") => NULL_SENDER.into(),
        Some(rest) => format!("/{rest}$/"),
        None => format!("/{regex}/"),
    }
}

/// There any part of an address matches. Only what is plainly a mailbox or a domain is taken as one.
fn as_address(text: &str) -> String {
    let is_whole = match text.rsplit_once('@') {
        Some((_, host)) => host.is_empty() || host.contains('.'),
        None => psl::domain(text.trim_start_matches('.').to_ascii_lowercase().as_bytes())
            .is_some_and(|domain| domain.suffix().is_known()),
    };
    if is_whole { text.into() } else { format!("/{}/", regex::escape(text)) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_entry_matches_what_the_clause_did() {
        let cases = [
            ("<>", "<>"),
            ("/^<>$/", "<>"),
            ("<Bob@example.com>", "bob@example.com"),
            ("example.com", "example.com"),
            ("john.doe", r"/john\.doe/"),
            ("newsletter@shop", "/newsletter@shop/"),
            (r"/^<bob@example\.com>$/", r"/^bob@example\.com$/"),
            (r"/<bob+.*@\(a\|b\)/", r"/^bob\+.*@(a|b)/"),
        ];
        for (item, expected) in cases {
            assert_eq!(entry("from", item, false).unwrap().1.to_string(), expected);
        }
        assert_eq!(entry("rcpt", "/(a|b)+@/", true).unwrap().1.to_string(), "/(a|b)+@/");
    }
}
