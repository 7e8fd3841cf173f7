//! Tells the words that a machine drew at random from names, years and telephone numbers.

/// Consonants that names write with several letters, the longest first.
const ONE_SOUND: [&str; 20] = [
    "sch", "ch", "ck", "cz", "dt", "dz", "gh", "kh", "nd", "ng", "ph", "rz", "sh", "sk", "st",
    "sz", "th", "ts", "tz", "zh",
];

pub(super) fn is_separator(c: char) -> bool {
    matches!(c, '-' | '.' | '_' | '=' | '/')
}

pub(super) fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(is_separator).filter(|word| !word.is_empty())
}

pub(super) fn has_digit(text: &str) -> bool {
    text.bytes().any(|byte| byte.is_ascii_digit())
}

pub(super) fn is_hex(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_hexdigit())
}

pub(super) fn is_counter(word: &str) -> bool {
    word.bytes().all(|byte| byte.is_ascii_digit())
}

pub(super) fn has_uuid(text: &str) -> bool {
    let is_uuid = |five: &[&str]| {
        five.iter().zip([8, 4, 4, 4, 12]).all(|(group, size)| group.len() == size && is_hex(group))
    };
    text.len() >= 36 && words(text).collect::<Vec<_>>().windows(5).any(is_uuid)
}

/// Whether a word is unmistakably random.
pub(super) fn is_token(word: &str, shortest: usize) -> bool {
    word.len() >= shortest
        && word.bytes().all(|byte| byte.is_ascii_alphanumeric())
        && (oddities(word) >= 3 || (is_hex(word) && (word.len() >= 16 || runs(word).count() >= 3)))
}

/// Whether a word of a machine-made address may differ in the next one.
pub(super) fn varies(word: &str) -> bool {
    let name = word.trim_end_matches(|c: char| c.is_ascii_digit());
    let is_name = name.len() >= 3 && !has_digit(name) && !is_hex(name) && oddities(word) == 0;
    (has_digit(word) && !is_name)
        || (word.len() >= 4 && is_hex(word))
        || (word.len() >= 6 && oddities(word) > 0)
        || word.len() >= 16
}

/// Splits a word where digits begin or end: `ab12c` gives `ab`, `12` and `c`.
fn runs(word: &str) -> impl Iterator<Item = &[u8]> {
    word.as_bytes().chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit())
}

/// Counts what is common in random text and rare in names: a second number, letters without a vowel
/// beside a number, and consonants that nobody could say together.
fn oddities(word: &str) -> usize {
    let is_vowel = |byte: &u8| b"aeiouy".contains(byte) || !byte.is_ascii();
    let letters = || runs(word).filter(|run| !run.first().is_some_and(u8::is_ascii_digit));
    let numbers = runs(word).count() - letters().count();
    let vowelless = letters().filter(|run| numbers > 0 && !run.iter().any(is_vowel)).count();
    let clusters = letters().flat_map(|run| run.split(is_vowel)).filter(|run| run.len() > 1);
    let harshness = |cluster: &[u8]| {
        sounds(cluster).saturating_sub(3) + cluster.iter().filter(|c| b"qx".contains(c)).count()
    };
    numbers.saturating_sub(1) + vowelless + clusters.map(harshness).sum::<usize>()
}

/// How many sounds a cluster of consonants has. A doubled letter, or one of `ONE_SOUND`, is one.
fn sounds(mut consonants: &[u8]) -> usize {
    let mut count = 0;
    while let [first, rest @ ..] = consonants {
        let joined = ONE_SOUND.iter().find_map(|sound| consonants.strip_prefix(sound.as_bytes()));
        consonants = joined.or(rest.strip_prefix(&[*first])).unwrap_or(rest);
        count += 1;
    }
    count
}
