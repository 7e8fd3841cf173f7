//! The sample configuration and the man pages are in step with the program.

use std::collections::BTreeSet;
use std::fs;
use std::process::Command;

use greygate::config::{RuleSettings, Settings};
use serde_json::Value;

use crate::prelude::*;

fn read(path: &str) -> String {
    fs::read_to_string(repository(path)).unwrap()
}

/// Every setting's default, with one rule for the keys of rules.
fn defaults() -> Value {
    let mut defaults = serde_json::to_value(Settings::default()).unwrap();
    defaults["rule"] = serde_json::to_value(RuleSettings::default()).unwrap();
    defaults
}

/// Checks that `lines` name every setting and no other, each with its default if it has one.
/// A line is `[section]` or `key = value`.
fn assert_in_step(lines: impl Iterator<Item = String>) {
    let (defaults, mut section, mut named) = (defaults(), String::new(), BTreeSet::new());
    for line in lines {
        let Some((key, _)) = line.split_once(" = ") else {
            section = line.trim_matches(['[', ']']).into();
            continue;
        };
        named.insert(format!("{section}.{key}"));
        let shown = serde_json::to_value(&line.parse::<toml::Table>().unwrap()[key]).unwrap();
        let default = &defaults[&section][key];
        let is_default = shown == *default || Value::Array(vec![shown.clone()]) == *default;
        // Where there is no default, the value is an example.
        assert!(
            is_default
                || default.is_null()
                || *default == Value::Array(Vec::new())
                || section == "rule",
            "{line}: it is {default}"
        );
    }
    let sections = defaults.as_object().unwrap().iter();
    let all = sections.flat_map(|(section, keys)| {
        keys.as_object().unwrap().keys().map(move |key| format!("{section}.{key}"))
    });
    assert_eq!(named, all.collect());
}

#[test]
fn the_sample_has_every_setting_with_its_default() {
    let sample = read("etc/greygate.toml");
    let lines =
        sample.lines().filter(|line| !line.is_empty() && *line != "#" && !line.starts_with("# "));
    assert_in_step(lines.map(|line| line.trim_start_matches('#').into()));
    let site = Site::on_real_time("");
    site.write("greygate.toml", sample);
    assert_eq!(site.json("check-config")["warnings"], Value::Array(Vec::new()));
}

#[test]
fn the_man_page_has_every_setting_with_its_default() {
    let mut script = Command::new(repository("etc/man/settings-page"));
    let page = succeed(script.arg(repository("etc/greygate.toml")));
    let page = page.replace("\\-", "-").replace("\\(dq", "\"");
    let lines = page.lines().filter_map(|line| {
        line.strip_prefix(".SS ").filter(|name| name.starts_with('[')).or(line.strip_prefix("\\fB"))
    });
    assert_in_step(
        lines
            .filter(|line| line.starts_with('[') || line.contains("\\fR = "))
            .map(|line| line.replace("\\fR", "")),
    );
}

#[test]
fn the_man_page_and_the_manual_have_every_command_and_flag() {
    let site = Site::on_real_time("");
    let pages = [
        read("etc/man/greygate.8").replace("\\-", "-"),
        read("docs/commands.md") + &read("docs/migrating.md"),
    ];
    let mut commands = vec![String::new()];
    while let Some(command) = commands.pop() {
        let help = site.run(&format!("{command} --help"));
        let subcommands = help
            .lines()
            .skip_while(|line| *line != "Commands:")
            .skip(1)
            .take_while(|line| !line.is_empty());
        let names = subcommands
            .filter(|line| !line.starts_with("   "))
            .filter_map(|line| line.split_whitespace().next());
        commands.extend(
            names
                .filter(|&name| name != "help")
                .map(|name| format!("{command} {name}").trim().to_string()),
        );
        let options = help.lines().filter(|line| line.trim_start().starts_with('-'));
        let flags =
            options.filter_map(|line| line.split([' ', '[']).find(|word| word.starts_with("--")));
        for word in flags.chain([command.as_str()]) {
            pages.iter().for_each(|page| {
                assert!(page.contains(word), "{command}: {word} is not documented")
            });
        }
    }
}
