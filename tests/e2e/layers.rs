//! Each module uses only lower ones, and no files use each other in a circle.
//!
//! The source is read as tokens, so that paths inside macros count and comments do not.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::fs;
use std::path::Path;

use proc_macro2::{Delimiter, TokenStream, TokenTree};

use crate::prelude::*;

/// The parts of a path. A module is known by its path from the crate's root.
type Names = Vec<String>;

#[derive(Default)]
struct Module {
    file: String,
    items: BTreeSet<String>,
    imports: BTreeMap<String, Names>,
    globs: Vec<Names>,
    /// Every path that it names, other than in `pub use`.
    paths: Vec<Names>,
}

enum Found {
    Module(Names),
    ItemOf(Names),
}

#[derive(Default)]
struct Crate(BTreeMap<Names, Module>);

fn child(parent: &[String], name: &str) -> Names {
    [parent, &[name.into()]].concat()
}

/// A token's text. A group has only its opening bracket.
fn word(token: &TokenTree) -> String {
    let TokenTree::Group(group) = token else { return token.to_string() };
    match group.delimiter() {
        Delimiter::Brace => "{",
        Delimiter::Bracket => "[",
        _ => "(",
    }
    .into()
}

/// Whether the name that follows these words is being defined.
fn is_definition(before: &[&str]) -> bool {
    match before {
        [.., "'", "static"] => false,
        [.., "struct" | "enum" | "trait" | "type" | "fn" | "const" | "static"] => true,
        _ => before.ends_with(&["macro_rules", "!"]),
    }
}

impl Module {
    fn import(&mut self, tree: &[TokenTree], prefix: &[String], is_use: bool) {
        for branch in tree.split(|token| word(token) == ",").filter(|branch| !branch.is_empty()) {
            let mut parts = branch.split(|token| word(token) == "as");
            let (branch, alias) = (parts.next().unwrap(), parts.next());
            let names =
                branch.iter().filter(|token| matches!(token, TokenTree::Ident(_))).map(word);
            let mut path: Names = prefix.iter().cloned().chain(names).collect();
            path.pop_if(|last| last == "self" && !prefix.is_empty());
            match branch.last().unwrap() {
                TokenTree::Group(group) => {
                    self.import(&Vec::from_iter(group.stream()), &path, is_use)
                }
                TokenTree::Punct(_) => self.globs.push(path),
                _ => {
                    let name =
                        alias.map_or_else(|| path.last().unwrap().clone(), |alias| word(&alias[0]));
                    self.paths.extend(is_use.then(|| path.clone()));
                    self.imports.insert(name, path);
                }
            }
        }
    }
}

impl Crate {
    fn read(root: &Path) -> Self {
        let mut all = Self::default();
        all.read_file(root, &[]);
        all
    }

    fn read_file(&mut self, root: &Path, name: &[String]) {
        let stem = if name.is_empty() { "lib".into() } else { name.join("/") };
        let files = [format!("{stem}.rs"), format!("{stem}/mod.rs")];
        let file = files.into_iter().find(|file| root.join(file).exists()).expect(&stem);
        let tokens = fs::read_to_string(root.join(&file)).unwrap().parse().unwrap();
        self.0.insert(name.into(), Module { file, ..Module::default() });
        self.scan(root, name, tokens, true);
    }

    fn scan(&mut self, root: &Path, name: &[String], tokens: TokenStream, is_outermost: bool) {
        let tokens = Vec::from_iter(tokens);
        let words: Names = tokens.iter().map(word).collect();
        let words: Vec<&str> = words.iter().map(String::as_str).collect();
        let mut at = 0;
        while at < tokens.len() {
            let module = self.0.get_mut(name).unwrap();
            let (before, rest) = words.split_at(at);
            let until = |ends: &[&str]| {
                rest.iter().position(|word| ends.contains(word)).unwrap_or(rest.len())
            };
            match (&tokens[at], rest) {
                (TokenTree::Group(group), ["[", ..])
                    if group.stream().to_string().replace(' ', "") == "cfg(test)" =>
                {
                    at += until(&[";", "{"])
                }
                (_, ["mod", inner, ";", ..]) => {
                    self.read_file(root, &child(name, inner));
                    at += 2;
                }
                (_, ["mod", inner, "{", ..]) => {
                    let (inner, file) = (child(name, inner), module.file.clone());
                    self.0.insert(inner.clone(), Module { file, ..Module::default() });
                    at += 2;
                    let TokenTree::Group(body) = &tokens[at] else { unreachable!() };
                    self.scan(root, &inner, body.stream(), true);
                }
                (_, ["use", next, ..]) if *next != "<" => {
                    let (is_public, end) =
                        (matches!(before, [.., "pub"] | [.., "pub", "("]), at + until(&[";"]));
                    module.import(&tokens[at + 1..end], &[], !is_public);
                    at = end;
                }
                (TokenTree::Group(group), _) => {
                    // A macro such as `section!(Listen { .. })` defines the first type that it names.
                    if is_outermost && before.ends_with(&["!"]) {
                        let mut names = group.stream().into_iter().map(|token| word(&token));
                        module
                            .items
                            .extend(names.find(|name| name.starts_with(char::is_uppercase)));
                    }
                    self.scan(root, name, group.stream(), false);
                }
                (TokenTree::Ident(_), [first, ..]) => match before {
                    _ if is_definition(before) => {
                        module.items.extend(is_outermost.then(|| first.to_string()))
                    }
                    // A method or a field.
                    [.., previous, "."] if *previous != "." => {}
                    _ => {
                        let mut path = vec![first.to_string()];
                        while let [_, ":", ":", next, ..] = words[at..]
                            && matches!(tokens[at + 3], TokenTree::Ident(_))
                        {
                            path.push(next.into());
                            at += 3;
                        }
                        // `name: ..` declares a field or a parameter.
                        if path.len() > 1 || !matches!(rest, [_, ":", next, ..] if *next != ":") {
                            module.paths.push(path);
                        }
                    }
                },
                _ => {}
            }
            at += 1;
        }
    }

    /// `None` for what is not of this crate. `open` has the look-ups that are under way.
    fn resolve(&self, from: &[String], path: &[String], open: &[Names]) -> Option<Found> {
        let mut module = from.to_vec();
        for (at, name) in path.iter().enumerate() {
            match name.as_str() {
                "crate" => module.clear(),
                "super" => drop(module.pop()),
                "self" => {}
                _ => match self.look_up(&module, name, at + 1 == path.len(), open) {
                    Some(Found::Module(next)) => module = next,
                    None if at > 0 => return Some(Found::ItemOf(module)),
                    other => return other,
                },
            }
        }
        Some(Found::Module(module))
    }

    fn look_up(
        &self,
        within: &[String],
        name: &str,
        is_last: bool,
        open: &[Names],
    ) -> Option<Found> {
        let (module, full) = (&self.0[within], child(within, name));
        // A function may have the name of a module, but nothing can follow it in a path.
        let is_item = module.items.contains(name) || module.imports.contains_key(name);
        if self.0.contains_key(&full) && !(is_last && is_item) {
            return Some(Found::Module(full));
        }
        if open.contains(&full) {
            return None;
        }
        let open = &[open, &[full]].concat();
        if is_item {
            let imported =
                module.imports.get(name).and_then(|path| self.resolve(within, path, open));
            return imported.or(Some(Found::ItemOf(within.into())));
        }
        module.globs.iter().find_map(|glob| {
            match self.resolve(within, &child(glob, "self"), open)? {
                Found::Module(other) => self.look_up(&other, name, is_last, open),
                Found::ItemOf(_) => None,
            }
        })
    }

    /// For each file, the other files that it uses, each with one path that shows it.
    fn uses(&self) -> Uses<'_> {
        let mut uses = Uses::new();
        for (name, module) in &self.0 {
            let used = uses.entry(&module.file).or_default();
            for path in &module.paths {
                if let Some(Found::ItemOf(owner)) = self.resolve(name, path, &[]) {
                    used.entry(&self.0[&owner].file).or_insert_with(|| path.join("::"));
                }
            }
            used.remove(module.file.as_str());
        }
        uses
    }
}

type Uses<'a> = BTreeMap<&'a str, BTreeMap<&'a str, String>>;

/// The shortest circle through each file that is on one.
fn circles(uses: &Uses<'_>) -> BTreeSet<String> {
    let through = |&start: &&str| {
        let (mut queue, mut seen) = (VecDeque::from([vec![start]]), BTreeSet::new());
        while let Some(mut way) = queue.pop_front() {
            let used = &uses[way[way.len() - 1]];
            if used.contains_key(start) {
                let first = (0..way.len()).min_by_key(|&at| way[at])?;
                way.rotate_left(first);
                way.push(way[0]);
                let steps = way
                    .windows(2)
                    .map(|step| format!(" -> {} ({})", step[1], uses[step[0]][step[1]]));
                return Some(format!("circle: {}{}", way[0], steps.collect::<String>()));
            }
            queue.extend(
                used.keys()
                    .filter(|&&next| seen.insert(next))
                    .map(|&next| [&way[..], &[next]].concat()),
            );
        }
        None
    };
    uses.keys().filter_map(through).collect()
}

/// Reads the table whose heading names `directory`.
fn floors<'a>(manual: &'a str, directory: &str) -> BTreeMap<&'a str, u32> {
    let heading = format!("| Floor | `{directory}` | Job |");
    let table = manual.lines().skip_while(|line| *line != heading).skip(2);
    let rows = table.take_while(|line| line.starts_with('|')).flat_map(|row| {
        let cells: Vec<&str> = row.split('|').collect();
        let floor = cells[1].trim().parse().expect(row);
        cells[2].split('`').skip(1).step_by(2).map(move |module| (module, floor))
    });
    rows.collect()
}

fn top_module(file: &str) -> &str {
    file.split(['/', '.']).next().unwrap()
}

fn faults(root: &Path, floors: &BTreeMap<&str, u32>) -> Vec<String> {
    let all = Crate::read(root);
    let uses = all.uses();
    let mut faults = circles(&uses);
    for (file, used) in uses.iter().filter(|(file, _)| **file != "lib.rs") {
        let top = top_module(file);
        let Some(floor) = floors.get(top) else {
            faults.insert(format!("`{top}` has no floor in docs/architecture.md"));
            continue;
        };
        for (other, path) in used.iter().filter(|(other, _)| top_module(other) != top) {
            if floors.get(top_module(other)).is_none_or(|theirs| theirs >= floor) {
                faults.insert(format!(
                    "{file} uses {other} ({path}), which is not below floor {floor}"
                ));
            }
        }
    }
    for name in floors
        .keys()
        .filter(|name| !root.join(name).exists() && !root.join(format!("{name}.rs")).exists())
    {
        faults.insert(format!("`{name}` has a floor, but does not exist"));
    }
    for module in all.0.values().filter(|module| top_module(&module.file) != "cli") {
        let mut paths = module.paths.iter().chain(module.imports.values()).chain(&module.globs);
        if paths.any(|path| path[0].split('_').next() == Some("clap")) {
            faults.insert(format!("{} mentions clap, which is for `cli` alone", module.file));
        }
    }
    faults.into_iter().collect()
}

#[test]
fn each_module_uses_only_lower_ones() {
    let manual = fs::read_to_string(repository("docs/architecture.md")).unwrap();
    let in_crate = |directory| {
        let faults = faults(&repository(directory), &floors(&manual, directory));
        faults.into_iter().map(move |fault| format!("{directory}: {fault}"))
    };
    let faults: Vec<String> = ["milter/src", "store/src"].into_iter().flat_map(in_crate).collect();
    assert!(faults.is_empty(), "\n{}", faults.join("\n"));
}

#[test]
fn the_checker_finds_each_fault_and_no_other() {
    let root = scratch();
    fs::create_dir(root.path().join("high")).unwrap();
    for (file, text) in [
        (
            "lib.rs",
            "mod cli; mod high; mod low; mod side; mod stray; #[cfg(test)] mod junk; pub use high::Made;",
        ),
        (
            "cli.rs",
            "use clap::Parser; use crate::{high::{self as up}, low}; fn main() { up::run(low::Low) }",
        ),
        (
            "high/mod.rs",
            "mod kid; mod made; pub use self::made::*; pub struct Top; pub fn run() { kid::go() }",
        ),
        ("high/kid.rs", "use super::{Made, Top}; pub fn go() {}"),
        (
            "high/made.rs",
            "section!(Made {}); // super::Top\n#[cfg(test)] mod tests { use crate::high::Top; }",
        ),
        ("low.rs", "pub struct Low; fn up() { format!(\"{}\", crate::Made::new()); }"),
        ("side.rs", "use crate::low::*; #[derive(clap::Args)] struct Side(Low);"),
        ("stray.rs", ""),
    ] {
        fs::write(root.path().join(file), text).unwrap();
    }
    let manual = "| Floor | `src` | Job |\n|---|---|---|\n| 3 | `cli`, `gone` | `x` |\n| 2 | `high` | |\n| 1 | `low`, `side` | |";
    assert_eq!(
        faults(root.path(), &floors(manual, "src")),
        [
            "`gone` has a floor, but does not exist",
            "`stray` has no floor in docs/architecture.md",
            "circle: high/kid.rs -> high/mod.rs (super::Top) -> high/kid.rs (kid::go)",
            "low.rs uses high/made.rs (crate::Made::new), which is not below floor 1",
            "side.rs mentions clap, which is for `cli` alone",
            "side.rs uses low.rs (Low), which is not below floor 1",
        ]
    );
}
