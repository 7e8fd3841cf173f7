//! What a macro or a certificate's subject may be: exact texts and `/regexes/`.

use anyhow::{Context, Result};
use regex::{Regex, RegexBuilder};

pub(crate) struct Values {
    texts: Vec<String>,
    regexes: Vec<Regex>,
}

impl Values {
    pub fn new(entries: &[String]) -> Result<Self> {
        let (mut texts, mut regexes) = (Vec::new(), Vec::new());
        for entry in entries {
            match entry.strip_prefix('/').and_then(|rest| rest.strip_suffix('/')) {
                Some(regex) => regexes.push(
                    (RegexBuilder::new(regex).case_insensitive(true).build())
                        .with_context(|| format!("found {entry:?}, expected text or a /regex/"))?,
                ),
                None => texts.push(entry.clone()),
            }
        }
        Ok(Self { texts, regexes })
    }

    /// An empty `value` is a macro that is not set. Only the entry `""` matches it, never a regex.
    pub(super) fn contains(&self, value: &str) -> bool {
        self.texts.iter().any(|text| text == value)
            || (!value.is_empty() && self.regexes.iter().any(|regex| regex.is_match(value)))
    }
}
