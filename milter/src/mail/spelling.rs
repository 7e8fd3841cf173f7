//! Reads what a client types after MAIL FROM or RCPT TO.
//!
//! Postfix and Sendmail take far more than SMTP allows, and often read it differently. Only what
//! both read alike counts as understood.

use std::borrow::Cow;

/// How sure we are which mailbox the MTA takes an address for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Clarity {
    /// The MTA may take it for any mailbox, as with `bob%other.example@example.com`. Such an
    /// address matches no whitelist.
    Unclear,
    /// The address is understood, but may be another name for one that a rule lists: the MTA puts
    /// `bob` and `bob@[192.0.2.1]` in one of the site's domains, and we cannot tell which.
    Partial,
    #[default]
    Clear,
}

/// Whether this is `<>` or a plain `<user@some.domain>`, as in nearly all mail. Such an address is
/// clear without the MTA's macros.
pub(crate) fn is_ordinary(typed: &[u8]) -> bool {
    let [b'<', address @ .., b'>'] = typed else { return false };
    address.is_empty() || is_simple(address)
}

fn is_simple(address: &[u8]) -> bool {
    let simple = |byte: &u8| byte.is_ascii_alphanumeric() || b".-_+=".contains(byte);
    let (local, rest) = address.split_at(address.iter().take_while(|byte| simple(byte)).count());
    let [b'@', domain @ ..] = rest else { return false };
    !local.is_empty() && domain.contains(&b'.') && is_name(domain)
}

fn is_name(domain: &[u8]) -> bool {
    let fits = |&byte: &u8| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'_' | 0x80..);
    domain.split(|&byte| byte == b'.').all(|label| !label.is_empty() && label.iter().all(fits))
}

/// The address without brackets, route, quotes and comments, and whether both MTAs would agree.
pub(super) fn read(typed: &[u8]) -> (Cow<'_, [u8]>, bool) {
    let (mut address, mut depth) = (typed.trim_ascii(), 0);
    while let Some(inner) = within_brackets(address) {
        (address, depth) = (inner, depth + 1);
    }
    let (route, address) = split_route(address);
    // Postfix ends a route at any colon, even in a comment, and looks for one only at the start.
    let agreed = route.is_empty()
        || depth <= 1
            && route
                .split(|&byte| byte == b',')
                .all(|relay| relay.strip_prefix(b"@").is_some_and(is_name));
    if !address.iter().any(|byte| matches!(byte, b'"' | b'(' | b'\\' | b',' | b' ' | b'\t')) {
        return (address.into(), agreed);
    }
    unquote(address).map_or((address.into(), false), |plain| (plain.into(), agreed))
}

/// `address` is already without brackets and quotes.
pub(super) fn clarity(address: &[u8]) -> Clarity {
    if address.is_empty() || is_simple(address) {
        return Clarity::Clear;
    }
    let (local, domain) = match address.iter().rposition(|&byte| byte == b'@') {
        Some(at) => (&address[..at], &address[at + 1..]),
        None => (address, &[][..]),
    };
    let domain = domain.strip_suffix(b".").unwrap_or(domain);
    // For a local domain, both MTAs unquote the local part and parse it again, so these characters
    // can redirect the mail even if they were quoted.
    let is_syntax = |byte: &u8| byte.is_ascii_control() || b"@%!<>()[]:;\"\\".contains(byte);
    let is_literal = matches!(domain, [b'[', inner @ .., b']']
        if inner.iter().all(|byte| byte.is_ascii_alphanumeric() || b".:".contains(byte)));
    if local.is_empty()
        || local.iter().any(is_syntax)
        || !(domain.is_empty() || is_literal || is_name(domain))
    {
        Clarity::Unclear
    } else if is_literal || !domain.contains(&b'.') || folds_to_ascii(local) {
        Clarity::Partial
    } else {
        Clarity::Clear
    }
}

/// Whether Unicode case folding turns some character into ASCII. Postfix folds in that way, and so
/// delivers `ſales` to `sales`.
fn folds_to_ascii(local: &[u8]) -> bool {
    let mut chars = local.utf8_chunks().flat_map(|chunk| chunk.valid().chars());
    chars.any(|c| {
        // A dotless i has a capital in ASCII, but is not folded.
        !c.is_ascii()
            && c != 'ı'
            && c.to_lowercase().flat_map(char::to_uppercase).all(|c| c.is_ascii())
    })
}

/// The `address` of `name <address>`. Both MTAs ignore the name, and take the innermost brackets.
fn within_brackets(text: &[u8]) -> Option<&[u8]> {
    let text = text.strip_suffix(b">")?;
    let start = text.iter().position(|byte| b"<>()[]@,:;\"\\".contains(byte))?;
    Some(text[start..].strip_prefix(b"<")?.trim_ascii())
}

/// The relays and the address of `@a,@b:user@domain`.
fn split_route(bytes: &[u8]) -> (&[u8], &[u8]) {
    let mut in_literal = false;
    let end = bytes.iter().take_while(|_| bytes.starts_with(b"@")).position(|&byte| {
        in_literal = byte == b'[' || (in_literal && byte != b']');
        byte == b':' && !in_literal
    });
    end.filter(|end| end + 1 < bytes.len())
        .map_or((&[], bytes), |end| (&bytes[..end], &bytes[end + 1..]))
}

/// Removes quotes, backslashes and comments. `None` if they do not balance, if this is a list, or
/// if only a space or comment separates two words, since Sendmail reads `a b` as `a.b`.
fn unquote(bytes: &[u8]) -> Option<Vec<u8>> {
    let mut plain: Vec<u8> = Vec::with_capacity(bytes.len());
    let (mut quoted, mut comments, mut gap) = (false, 0_usize, false);
    let mut bytes = bytes.iter().copied();
    while let Some(byte) = bytes.next() {
        let kept = match byte {
            b'\\' => Some(bytes.next()?),
            b'"' if comments == 0 => {
                quoted = !quoted;
                continue;
            }
            b'(' if !quoted => {
                comments += 1;
                None
            }
            b')' if !quoted => {
                comments = comments.checked_sub(1)?;
                None
            }
            b',' if !quoted && comments == 0 => return None,
            b' ' | b'\t' if !quoted => None,
            _ => Some(byte),
        };
        let Some(byte) = kept.filter(|_| comments == 0) else {
            gap = true;
            continue;
        };
        let in_word = |byte: &u8| !b".@".contains(byte);
        if gap && in_word(&byte) && plain.last().is_some_and(in_word) {
            return None;
        }
        gap = false;
        plain.push(byte);
    }
    (!quoted && comments == 0).then_some(plain)
}
