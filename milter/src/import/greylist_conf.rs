//! The whitelist rules and lists of a greylist.conf, as whitelist entries.
//!
//! A rule is taken only if an entry means the same. Every other line is named, with the reason.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};

use super::greylist_item::entry;
use super::stage::Stage;
use crate::engine::entries;

const MAX_STATEMENT: usize = 16 << 20;

/// Statements that whitelist everything they name.
const CLAUSES: [&str; 4] = ["addr", "domain", "from", "rcpt"];

/// These may be written in any case.
const KEYWORDS: [&str; 21] = [
    "acl",
    "addheader",
    "addr",
    "auth",
    "autowhite",
    "blacklist",
    "dacl",
    "default",
    "delay",
    "domain",
    "extendedregex",
    "from",
    "greylist",
    "list",
    "log",
    "msg",
    "nolog",
    "racl",
    "rcpt",
    "report",
    "whitelist",
];

struct NamedList {
    line: usize,
    clause: String,
    items: Vec<String>,
    is_taken: bool,
}

#[derive(Default)]
pub(super) struct Conf {
    pub has_rules: bool,
    /// Regexes are in POSIX's extended syntax, not its basic one.
    extended: bool,
    /// A statement that goes on in the next line, and the line that it began in.
    open: Option<(usize, String)>,
    lists: BTreeMap<String, NamedList>,
    /// The line of a rule that matches everything, after which no other applied.
    final_rule: Option<usize>,
}

impl Conf {
    pub fn is_open(&self) -> bool {
        self.open.is_some()
    }

    pub fn line(&mut self, number: usize, line: &str, stage: &mut Stage<'_>) -> Result<()> {
        let (start, mut statement) = self.open.take().unwrap_or((number, String::new()));
        let mut words = words(line);
        let continued = words.pop_if(|word| *word == "\\").is_some();
        words.iter().for_each(|word| statement.extend([word, " "]));
        ensure!(
            statement.len() <= MAX_STATEMENT,
            "the statement that began in line {start} never ends"
        );
        if continued || (statement.starts_with("list ") && !statement.ends_with("} ")) {
            self.open = Some((start, statement));
            return Ok(());
        }
        self.statement(start, &statement, stage)
    }

    pub fn finish(&mut self, stage: &mut Stage<'_>) -> Result<()> {
        if let Some((start, statement)) = self.open.take() {
            self.statement(start, &statement, stage)?;
        }
        for (name, list) in self.lists.iter().filter(|(_, list)| !list.is_taken) {
            stage
                .skip(format!("line {}: list {name}: no rule whitelists it as a whole", list.line));
        }
        Ok(())
    }

    fn statement(&mut self, line: usize, statement: &str, stage: &mut Stage<'_>) -> Result<()> {
        let words = words(statement);
        let shown = statement[..statement.floor_char_boundary(80)].trim_end();
        let (clause, items) = match self.whitelisted(line, &words) {
            Ok(found) => found,
            Err(why) => {
                stage.skip(format!("line {line}: {shown}: {why}"));
                return Ok(());
            }
        };
        for item in items {
            match entry(&clause, &item, self.extended) {
                Ok((field, pattern)) => {
                    let note = format!("from greylist.conf, line {line}");
                    stage.take(&entries::row_of(field, &pattern, note, stage.now, None))?;
                }
                Err(why) => stage.skip(format!("line {line}: {item}: {why}")),
            }
        }
        Ok(())
    }

    /// The kind of clause and the items that a statement whitelists, or why it cannot be carried over.
    fn whitelisted(
        &mut self,
        line: usize,
        words: &[&str],
    ) -> Result<(String, Vec<String>), String> {
        const AS_RULE: &str = "write it as a [[rule]] in greygate.toml";
        self.has_rules |=
            words.first().is_some_and(|first| ["racl", "acl", "dacl", "list"].contains(first));
        let rule = match words {
            [] => return Ok(Default::default()),
            ["extendedregex"] => {
                self.extended = true;
                return Ok(Default::default());
            }
            ["list", name, clause, "{", items @ .., "}"] => {
                let items = items.iter().map(ToString::to_string).collect();
                let list = NamedList { line, clause: clause.to_string(), items, is_taken: false };
                self.lists.insert(name.to_string(), list);
                return Ok(Default::default());
            }
            ["list", ..] => return Err("the list is not closed".into()),
            // The oldest syntax has no keyword.
            [clause, _] if CLAUSES.contains(clause) => words,
            ["racl" | "acl", "whitelist", rule @ ..]
            | ["racl" | "acl", _, "whitelist", rule @ ..] => rule,
            ["racl" | "acl" | "dacl", rest @ ..] => {
                if words[0] != "dacl" && matches!(rest, ["greylist" | "blacklist", "default", ..]) {
                    self.final_rule.get_or_insert(line);
                }
                return Err(if rest.contains(&"blacklist") {
                    "Greygate never rejects mail".into()
                } else {
                    format!("it is no whitelist rule; {AS_RULE}")
                });
            }
            _ => return Err("it is a setting; see greygate.toml(5) for ours".into()),
        };
        self.has_rules = true;
        if let Some(earlier) = self.final_rule.filter(|_| rule.len() < words.len()) {
            return Err(format!("it never applied, because line {earlier} matches everything"));
        }
        match without_remarks(rule)[..] {
            ["list", name] => {
                let list = self.lists.get_mut(name).ok_or("the list is not defined")?;
                list.is_taken = true;
                Ok((list.clause.clone(), list.items.clone()))
            }
            [clause, item] if CLAUSES.contains(&clause) => Ok((clause.into(), vec![item.into()])),
            ["auth", ..] => Err("authenticated clients always pass, so it is not needed".into()),
            _ => Err(format!("a whitelist entry tests one address or name; {AS_RULE}")),
        }
    }
}

/// Leaves out the words that do not affect what a whitelist rule matches.
fn without_remarks<'a>(rule: &[&'a str]) -> Vec<&'a str> {
    let (mut words, mut kept) = (rule.iter().copied(), Vec::new());
    while let Some(word) = words.next() {
        match word {
            "report" | "msg" | "addheader" | "log" | "autowhite" | "delay" => _ = words.next(),
            "nolog" => {}
            _ => kept.push(word),
        }
    }
    kept
}

/// Splits at spaces and braces, keeps quoted text and /regexes/ whole, and drops a comment.
fn words(mut line: &str) -> Vec<&str> {
    let mut words = Vec::new();
    loop {
        line = line.trim_start();
        let end = match line.chars().next() {
            None | Some('#') => return words,
            Some('{' | '}' | '\\') => 1,
            Some(quote @ ('"' | '/')) => {
                let mut ends = line.match_indices(quote).skip(1).map(|(at, _)| at + 1);
                ends.find(|&end| !line[..end - 1].ends_with('\\')).unwrap_or(line.len())
            }
            Some(_) => line
                .find(|c: char| c.is_whitespace() || matches!(c, '{' | '}' | '\\'))
                .unwrap_or(line.len()),
        };
        let (word, rest) = line.split_at(end);
        words.push(
            KEYWORDS.into_iter().find(|known| known.eq_ignore_ascii_case(word)).unwrap_or(word),
        );
        line = rest;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn junk_is_split_without_losing_its_place() {
        let pieces = [
            "racl ",
            "whitelist ",
            "list ",
            "\"",
            "/",
            "{",
            "}",
            "\\",
            "#",
            "from ",
            "a@b ",
            "\u{a0}",
        ];
        crate::text::junk::for_any_text(&pieces, |line| {
            let words = words(line);
            assert!(words.iter().all(|word| !word.is_empty()
                && line.to_ascii_lowercase().contains(&word.to_ascii_lowercase())));
            let (clause, items) = Conf::default().whitelisted(1, &words).unwrap_or_default();
            assert!(
                items.iter().all(|item| entry(&clause, item, false).is_err()
                    || CLAUSES.contains(&clause.as_str()))
            );
        });
    }
}
