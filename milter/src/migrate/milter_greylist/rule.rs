//! One line of a greylist.conf's access list, as `[[rule]]` tables.

use toml::{Table, Value};

use super::acl::{Acl, Verb};
use super::clause::{alternatives, table};
use super::conf::Conf;
use super::item::field;
use super::words::duration;
use crate::config::settings::{ReplyTemplate, Span};

/// The most rules for one line, which needs one for each combination of its DNS lists and macros.
const MAX_RULES: usize = 256;

/// The rules for one line. Adds to `remarks` what works differently in Greygate. An error says why
/// the line is left out, and what that means for its mail.
pub(super) fn rules<'a>(
    conf: &Conf<'a>,
    acl: &Acl<'a>,
    remarks: &mut Vec<String>,
) -> Result<Vec<Table>, String> {
    let effect = match acl.verb {
        Verb::Whitelist => {
            "WARNING: stricter now, since later rules may greylist the mail that it passed"
        }
        Verb::Greylist => "later rules now decide its mail, and may pass it or be stricter",
        Verb::Blacklist => {
            return Err(
                "Greygate never rejects mail; use the MTA's access table. Until then later \
                rules decide its mail"
                    .into(),
            );
        }
        Verb::Continue => return Err("it decided nothing, and Greygate has no such rules".into()),
    };
    convert(conf, acl, remarks).map_err(|why| format!("{why}; {effect}"))
}

fn convert<'a>(
    conf: &Conf<'a>,
    acl: &Acl<'a>,
    remarks: &mut Vec<String>,
) -> Result<Vec<Table>, String> {
    let (mut rules, mut not) = (vec![outcome(conf, acl, remarks)?], Vec::new());
    for clause in acl.clauses.as_ref()? {
        let items = conf.items(acl, clause.kind, clause.item)?;
        let tables = alternatives(conf, &items, remarks)?;
        if items.kind != "addr" && field(items.kind).is_some() {
            for rule in &mut rules {
                rule.insert("matching".into(), "milter-greylist".into());
            }
        }
        if clause.negated {
            not.extend(tables);
            continue;
        }
        if tables.is_empty() {
            remarks.push(match items.kind {
                "auth" => "authenticated clients always pass, so it needs no rule".into(),
                _ => "it never matched, so it needs no rule".into(),
            });
        }
        if rules.len() * tables.len() > MAX_RULES {
            return Err(format!("it would take more than {MAX_RULES} rules; shorten its lists"));
        }
        rules =
            rules.iter().flat_map(|rule| tables.iter().map(|more| combined(rule, more))).collect();
    }
    for rule in &mut rules {
        not.iter().for_each(|table| append(rule, "not", table));
    }
    Ok(rules)
}

fn combined(rule: &Table, more: &Table) -> Table {
    let mut rule = rule.clone();
    if more.keys().any(|key| rule.contains_key(key)) {
        append(&mut rule, "also", more);
    } else {
        rule.extend(more.clone());
    }
    rule
}

fn append(rule: &mut Table, key: &str, table: &Table) {
    if let Value::Array(tables) = rule.entry(key).or_insert(Value::Array(Vec::new())) {
        tables.push(table.clone().into());
    }
}

/// A rule with the line's name, action, delay, tarpit and reply, but no conditions yet.
fn outcome(conf: &Conf<'_>, acl: &Acl<'_>, remarks: &mut Vec<String>) -> Result<Table, String> {
    let passes = acl.verb == Verb::Whitelist || has_no_delay(conf, Some(acl));
    let name = acl.id.map_or_else(|| format!("line {}", acl.statement.line), String::from);
    let action = if passes { "pass" } else { "greylist" };
    let mut rule = table([("name", name.into()), ("action", action.into())]);
    for &(key, value) in &acl.values {
        match key {
            "delay" | "tarpit" if !passes => {
                rule.insert(key.into(), Span(duration(value)?).to_string().into());
            }
            "tarpit" => {
                remarks.push("a rule that passes has no tarpit, so its mail passes at once".into())
            }
            "flushaddr" => remarks.push("flushaddr is left out; see greylist.spam_traps".into()),
            "report" | "addheader" | "addfooter" | "subjtag" => {
                remarks.push(format!("{key} is left out; Greygate adds only greylist.header_text"));
            }
            "log" | "nsupdate" => {
                remarks.push(format!("{key} is left out; the log names the rule"))
            }
            _ => {}
        }
    }
    if !passes && ["code", "ecode", "msg"].iter().any(|key| acl.value(key).is_some()) {
        match reply(conf, acl) {
            Ok(reply) => _ = rule.insert("reply".into(), reply.to_string().into()),
            Err(why) => remarks.push(format!("its reply is left out for greylist.reply: {why}")),
        }
    }
    Ok(rule)
}

/// With a delay of 0 milter-greylist passed the first attempt, which Greygate would defer.
pub(super) fn has_no_delay(conf: &Conf<'_>, acl: Option<&Acl<'_>>) -> bool {
    let global = || conf.setting("greylist")?.words.get(1).map(String::as_str);
    let delay = acl.and_then(|acl| acl.value("delay")).or_else(global);
    delay.is_some_and(|delay| duration(delay).is_ok_and(|delay| delay.is_zero()))
}

pub(super) fn default_text(conf: &Conf<'_>) -> &'static str {
    if conf.has("quiet") {
        "Greylisting in action, please come back later"
    } else {
        "Greylisting in action, please come back in {wait}"
    }
}

fn reply(conf: &Conf<'_>, acl: &Acl<'_>) -> Result<ReplyTemplate, String> {
    let text = acl.value("msg").map_or_else(|| Ok(default_text(conf).into()), template)?;
    let (code, status) =
        (acl.value("code").unwrap_or("451"), acl.value("ecode").unwrap_or("4.7.1"));
    format!("{code} {status} {text}").parse()
}

/// milter-greylist's format string with the placeholders of `greylist.reply`: `%R` is `{wait}`.
fn template(format: &str) -> Result<String, String> {
    let known = [("%", "%"), ("Rt", "{seconds}"), ("sr", "{domain}"), ("R", "{wait}")];
    let format = format.replace('{', "{{").replace("\\\"", "\"");
    let (mut text, mut rest) = (String::new(), format.as_str());
    while let Some((before, after)) = rest.split_once('%') {
        let is_part_of_wait = ["Rh", "Rm", "Rs"].iter().any(|name| after.starts_with(name));
        let found = known.iter().find_map(|(name, ours)| Some((ours, after.strip_prefix(name)?)));
        let (ours, after) = found
            .filter(|_| !is_part_of_wait)
            .ok_or("of the format strings, a reply has only %R, %Rt and %sr")?;
        text.extend([before, ours]);
        rest = after;
    }
    Ok(text + rest)
}
