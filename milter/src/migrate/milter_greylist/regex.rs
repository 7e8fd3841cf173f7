//! Translates the POSIX regular expressions of a greylist.conf into Perl's syntax.

use std::iter::Peekable;
use std::str::Chars;

/// The `brackets` for `converted` that leave `<` and `>` as they are.
pub(super) const BRACKETS: [&str; 2] = ["<", ">"];

/// The `/regex/` in Perl's syntax, if the word is one. `<` and `>` become `brackets`.
pub(super) fn converted(word: &str, extended: bool, brackets: [&str; 2]) -> Option<String> {
    let regex = word.strip_prefix('/')?.strip_suffix('/')?.replace(r"\/", "/");
    let (mut perl, mut chars, mut at_start) = (String::from("/"), regex.chars().peekable(), true);
    while let Some(first) = chars.next() {
        let escaped = if first == '\\' { chars.next() } else { None };
        let (c, is_escaped) = (escaped.unwrap_or(first), escaped.is_some());
        let is_special = match c {
            // These are special with a backslash in the basic syntax, and without in the extended.
            '+' | '?' | '|' | '(' | ')' | '{' | '}' => is_escaped != extended,
            '^' => !is_escaped && (extended || at_start),
            '$' => !is_escaped && (extended || is_at_end(chars.clone())),
            '*' => !is_escaped && !at_start,
            '.' | '[' => !is_escaped,
            _ => false,
        };
        match c {
            '[' if is_special => class(&mut chars, &mut perl),
            _ if is_special => perl.push(c),
            'w' | 'W' | 's' | 'S' | 'b' | 'B' | '<' | '>' | '1'..='9' if is_escaped => {
                perl.extend(['\\', c]);
            }
            '<' | '>' => perl.push_str(brackets[usize::from(c == '>')]),
            _ => perl.push_str(&escape(&c.to_string())),
        }
        at_start = is_special && matches!(c, '(' | '|' | '^');
    }
    Some(perl + "/")
}

/// As `regex::escape`, but leaves `-` alone, which is easier to read and means the same.
pub(super) fn escape(text: &str) -> String {
    regex::escape(text).replace(r"\-", "-")
}

fn is_at_end(mut rest: Peekable<Chars<'_>>) -> bool {
    matches!((rest.next(), rest.next()), (None, _) | (Some('\\'), Some(')' | '|')))
}

/// Translates a class such as `[a-z]`. POSIX takes `\`, `[`, `&` and `~` in it literally.
fn class(chars: &mut Peekable<Chars<'_>>, perl: &mut String) {
    perl.push('[');
    perl.extend(chars.next_if_eq(&'^'));
    perl.extend(chars.next_if_eq(&']').map(|_| r"\]"));
    while let Some(c) = chars.next() {
        match c {
            '[' if chars.peek() == Some(&':') => {
                perl.push('[');
                perl.extend(chars.by_ref().take_while(|&c| c != ']').chain([']']));
            }
            '\\' | '[' | '&' | '~' => perl.extend(['\\', c]),
            ']' => return perl.push(c),
            _ => perl.push(c),
        }
    }
}

/// Whether `^` or `$` stands next to a letter or digit, as in `/^bob@/`. That never matched, since
/// milter-greylist matched against `<bob@example.org>`, with the brackets.
pub(super) fn misses_brackets(regex: &str) -> bool {
    let chars: Vec<char> = regex.chars().collect();
    chars.windows(3).any(|three| match *three {
        [before, '^', next] => !matches!(before, '[' | '\\') && next.is_alphanumeric(),
        [last, '$', '/' | '|' | ')'] => last.is_alphanumeric(),
        _ => false,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_syntaxes_keep_their_meaning() {
        let cases = [
            (r"/<bob+.*@\(a\|b$\)/", false, r"/<bob\+.*@(a|b$)/"),
            (r"/*a^b$c\d\/x\{2\}/", false, r"/\*a\^b\$cd/x{2}/"),
            (r"/(a|b)+\(@/", true, r"/(a|b)+\(@/"),
            (r"/[^]\.+[:digit:]]/", false, r"/[^\]\\.+[:digit:]]/"),
        ];
        for (posix, extended, perl) in cases {
            assert_eq!(converted(posix, extended, BRACKETS).unwrap(), perl);
        }
    }
}
