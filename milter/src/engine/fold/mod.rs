//! Senders that change with each message, reduced to the part that stays.
//!
//! Folding too little costs one more delay; folding too much lets one person's pass serve another.
//! So numbers go only from addresses that a machine plainly made.

use std::borrow::Cow;

use super::address::split;
use super::registrable;

/// Forwarders and signers wrap each other's addresses, but not this deeply.
const MAX_WRAPPINGS: usize = 6;

/// Words after which a list or a sending service puts its counters.
const MARKERS: &[&str] =
    &["bounce", "bounces", "bounced", "bnc", "return", "returns", "errors", "sentto", "verp"];

pub(crate) fn fold(address: &str) -> Cow<'_, str> {
    let (local, domain) = split(address);
    if domain.is_empty()
        || (local.bytes().all(|byte| byte.is_ascii_lowercase())
            && local.len() < 16
            && !has_digit(domain))
    {
        return address.into();
    }
    let (local, machine_made) = fold_local(local, MAX_WRAPPINGS);
    format!("{local}@{}", fold_domain(domain, machine_made)).into()
}

/// The folded local part, and whether it had tokens or counters.
fn fold_local(local: &str, wrappings: usize) -> (String, bool) {
    if let Some(inner) = without_batv(local).filter(|_| wrappings > 0) {
        return fold_local(inner, wrappings - 1);
    }
    if let Some((domain, inner)) = without_srs(local).filter(|_| wrappings > 0) {
        let (inner, machine_made) = fold_local(inner, wrappings - 1);
        return (format!("srs={}={inner}", fold_domain(domain, machine_made)), false);
    }
    // A plus at the start belongs to a telephone number.
    let end = local.bytes().skip(1).position(|byte| byte == b'+').map_or(local.len(), |at| at + 1);
    let (base, extension) = local.split_at(end);
    let (folded, machine_made) = without_tokens(base);
    (
        folded,
        machine_made || (has_digit(extension) && words(base).any(|word| MARKERS.contains(&word))),
    )
}

/// The address inside `prvs=TAG=user`, `prvs=user=TAG` or `btv1==TAG==user`.
fn without_batv(local: &str) -> Option<&str> {
    if let Some(rest) = local.strip_prefix("btv1==") {
        return Some(rest.split_once("==")?.1);
    }
    let rest = local.strip_prefix("prvs=").or_else(|| local.strip_prefix("msprvs1="))?;
    // The standard's tag is four digits and six hexadecimal ones; some signers use any letters.
    let likeness = |text: &str| {
        let digits_first = text.bytes().take(4).all(|byte| byte.is_ascii_digit());
        (text.len() >= 8 && !text.contains('=')).then_some((
            is_hex(text),
            digits_first,
            has_digit(text),
        ))
    };
    let (first, after) = rest.split_once('=').or_else(|| rest.split_once('/'))?;
    let (before, last) = rest.rsplit_once('=').unwrap_or_default();
    Some(if likeness(last) > likeness(first) && has_digit(last) && !after.contains('=') {
        before
    } else {
        after
    })
}

/// The first sender's domain and local part, from a forwarder's rewritten address.
fn without_srs(local: &str) -> Option<(&str, &str)> {
    let after = |tag: &str| local.strip_prefix(tag)?.strip_prefix(['=', '+', '-']);
    // SRS1 has a hash and the first forwarder before the fields of SRS0.
    let second = || after("srs1")?.splitn(3, '=').nth(2)?.get(1..);
    // Microsoft puts the forwarding mailbox first.
    let fields = after("srs0").or_else(second).or_else(|| Some(local.split_once("+srs=")?.1))?;
    let mut fields = fields.splitn(4, '=').skip(2);
    fields.next().zip(fields.next())
}

fn without_tokens(local: &str) -> (String, bool) {
    let mut end = 0;
    for word in local.split(is_separator) {
        end += word.len();
        let rest = local.get(end + 1..).unwrap_or_default();
        if MARKERS.contains(&word) && (has_digit(rest) || words(rest).any(|word| word.len() >= 12))
        {
            return (format!("{}-#", &local[..end]), true);
        }
        end += 1;
    }
    // A relay's aliases are short random words, and each is a person.
    let shortest = if words(local).count() == 1 { 16 } else { 12 };
    let names_recipient = local.split_once('=').is_some_and(|(_, domain)| domain.contains('.'));
    if !(names_recipient || has_uuid(local) || words(local).any(|word| is_token(word, shortest))) {
        return (local.into(), false);
    }
    let mut kept: Vec<&str> =
        words(local).map(|word| if varies(word) { "#" } else { word }).collect();
    // A token may itself hold separators, so what lies between two of them is part of it.
    if let (Some(first), Some(last)) =
        (kept.iter().position(|&w| w == "#"), kept.iter().rposition(|&w| w == "#"))
    {
        kept.drain(first..last);
    }
    (kept.join("-"), true)
}

/// Only labels below the registered name can be random.
fn fold_domain(domain: &str, machine_made: bool) -> Cow<'_, str> {
    let registered = registrable(domain);
    let Some(below) = domain.strip_suffix(registered).and_then(|below| below.strip_suffix('.'))
    else {
        return domain.into();
    };
    let is_random = |label: &str| {
        let is_random = |word: &str| {
            is_token(word, 8) || (machine_made && (has_digit(word) || varies_without_digits(word)))
        };
        !label.starts_with("xn--") && (has_uuid(label) || words(label).any(is_random))
    };
    let labels: Vec<&str> =
        below.split('.').map(|label| if is_random(label) { "#" } else { label }).collect();
    format!("{}.{registered}", labels.join(".")).into()
}

fn is_separator(c: char) -> bool {
    matches!(c, '-' | '.' | '_' | '=' | '/')
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(is_separator).filter(|word| !word.is_empty())
}

fn has_digit(text: &str) -> bool {
    text.bytes().any(|byte| byte.is_ascii_digit())
}

fn is_hex(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_hexdigit())
}

fn has_uuid(text: &str) -> bool {
    let groups: Vec<&str> = text.split(is_separator).collect();
    groups.windows(5).any(|five| {
        five.iter()
            .zip([8, 4, 4, 4, 12])
            .all(|(group, length)| group.len() == length && is_hex(group))
    })
}

/// Whether a word is unmistakably random: no name, year or telephone number looks like this.
fn is_token(word: &str, shortest: usize) -> bool {
    if word.len() < shortest || !word.bytes().all(|byte| byte.is_ascii_alphanumeric()) {
        return false;
    }
    let changes = word
        .as_bytes()
        .windows(2)
        .filter(|pair| pair[0].is_ascii_digit() != pair[1].is_ascii_digit())
        .count();
    changes >= 4
        || (is_hex(word) && (changes >= 1 || word.len() >= 16))
        || (word.len() >= 20 && is_unpronounceable(word))
}

/// Names in any language have more vowels than this; random letters have about one in four.
fn is_unpronounceable(word: &str) -> bool {
    let is_vowel = |c: char| "aeiouy".contains(c);
    word.matches(is_vowel).count() * 100 <= word.len() * 30
        && word.split(is_vowel).any(|run| run.len() >= 6)
}

/// Whether a word of a machine-made address may differ in the next one.
fn varies(word: &str) -> bool {
    has_digit(word) || varies_without_digits(word)
}

fn varies_without_digits(word: &str) -> bool {
    (word.len() >= 4 && is_hex(word))
        || word.len() >= 16
        || (word.len() >= 6 && is_unpronounceable(word))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn junk_keeps_its_registered_domain() {
        let pieces = [
            "prvs=",
            "srs0",
            "srs1",
            "btv1==",
            "=",
            "+",
            "-",
            "bounce",
            "0123abcdef",
            "a.example",
            "é",
            "+srs=",
        ];
        crate::junk::for_any_text(&pieces, |junk| {
            assert!(fold(&format!("{junk}@example.org")).ends_with("@example.org"));
            assert!(
                fold(&format!("bounce-1@{}.example.org", junk.replace('@', "")))
                    .ends_with("example.org")
            );
        });
    }
}
