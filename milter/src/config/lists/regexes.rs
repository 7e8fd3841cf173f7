//! The `/regex/` entries of a list, which ignore case and are not anchored.

use regex::{RegexBuilder, RegexSet, RegexSetBuilder};

use super::perl::respelled;
use super::place::Place;

/// How many expressions are searched in one pass. More would outgrow the regex crate's cache.
const GROUP: usize = 256;
const MAX_COMPILED: usize = 1 << 20;
/// A name that a stranger chose must not make an expression backtrack for long.
const MAX_BACKTRACKING: usize = 20_000;

/// An expression without its slashes, and where it is written.
type Entry = (String, Place);

#[derive(Default)]
pub(super) struct Regexes {
    groups: Vec<(RegexSet, Vec<Entry>)>,
    /// The expressions that need Perl's look-arounds, back-references or spellings.
    perl: Vec<(fancy_regex::Regex, Entry)>,
}

fn is_plain(regex: &str) -> bool {
    RegexBuilder::new(regex).case_insensitive(true).size_limit(MAX_COMPILED).build().is_ok()
}

/// Respells only an expression that does not compile as written, so no valid one changes meaning.
fn compile_perl(regex: &str) -> Result<fancy_regex::Regex, String> {
    compile_fancy(regex).or_else(|_| compile_fancy(&respelled(regex)))
}

fn compile_fancy(regex: &str) -> Result<fancy_regex::Regex, String> {
    let mut builder = fancy_regex::RegexBuilder::new(&format!("(?i){regex}"));
    builder
        .backtrack_limit(MAX_BACKTRACKING)
        .delegate_size_limit(MAX_COMPILED)
        .build()
        .map_err(|error| error.to_string())
}

pub(super) fn check(regex: &str) -> Result<(), String> {
    if is_plain(regex) { Ok(()) } else { compile_perl(regex).map(drop) }
}

impl Regexes {
    /// The entries have passed `check`.
    pub fn new(entries: Vec<Entry>) -> Self {
        let mut regexes = Self::default();
        entries.chunks(GROUP).for_each(|group| regexes.add(group));
        regexes
    }

    /// Halves the group until each part compiles as a set. A single expression that still fails
    /// needs Perl's syntax.
    fn add(&mut self, group: &[Entry]) {
        let mut builder = RegexSetBuilder::new(group.iter().map(|(regex, _)| regex));
        match (builder.case_insensitive(true).build(), group) {
            (Ok(set), _) => self.groups.push((set, group.to_vec())),
            (Err(_), [entry]) => {
                self.perl.extend(compile_perl(&entry.0).map(|perl| (perl, entry.clone())))
            }
            (Err(_), _) => group.chunks(group.len().div_ceil(2)).for_each(|half| self.add(half)),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.groups.is_empty() && self.perl.is_empty()
    }

    pub fn all(&self) -> impl Iterator<Item = &Entry> {
        let plain = self.groups.iter().flat_map(|(_, entries)| entries);
        plain.chain(self.perl.iter().map(|(_, entry)| entry))
    }

    pub fn matching(&self, text: &str) -> impl Iterator<Item = &Entry> {
        let groups = self.groups.iter().filter(|(set, _)| set.is_match(text));
        let plain = groups.flat_map(|(set, entries)| {
            set.matches(text).into_iter().filter_map(|at| entries.get(at))
        });
        let perl = self.perl.iter().filter(|(perl, _)| perl.is_match(text).unwrap_or(false));
        plain.chain(perl.map(|(_, entry)| entry))
    }
}
