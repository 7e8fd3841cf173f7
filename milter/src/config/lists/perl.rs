//! Spellings that Perl takes in a regular expression, and the regex crates do not.

/// Rewrites `\Q...\E`, and a hyphen beside a class in brackets, as in `[\w-.]`.
pub(super) fn respelled(regex: &str) -> String {
    let starts_with_class = |text: &str| {
        text.strip_prefix('\\').is_some_and(|text| text.starts_with(['d', 'D', 's', 'S', 'w', 'W']))
    };
    let (mut respelled, mut rest) = (String::new(), regex);
    let mut after_class = false;
    while let Some(first) = rest.chars().next() {
        if let Some(quoted) = rest.strip_prefix(r"\Q") {
            let (quoted, after) = quoted.split_once(r"\E").unwrap_or((quoted, ""));
            respelled += &regex::escape(quoted);
            (rest, after_class) = (after, false);
            continue;
        }
        let length = rest.chars().take(if first == '\\' { 2 } else { 1 }).map(char::len_utf8).sum();
        let (token, after) = rest.split_at(length);
        // Brackets need not be tracked: outside them, `\-` means the same as `-`.
        let is_plain_hyphen = token == "-" && (after_class || starts_with_class(after));
        respelled += if is_plain_hyphen { r"\-" } else { token };
        (rest, after_class) = (after, starts_with_class(token));
    }
    respelled
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_perls_own_spellings_change() {
        for (perl, ours) in [
            (r"[\w-.][.-\d][a-z]", r"[\w\-.][.\-\d][a-z]"),
            (r"\Qa.b\E.\Q+", r"a\.b.\+"),
            (r"\\Q.\\w-é\", r"\\Q.\\w-é\"),
        ] {
            assert_eq!(respelled(perl), ours);
        }
    }
}
