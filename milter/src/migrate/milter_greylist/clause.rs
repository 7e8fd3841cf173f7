//! One clause of a greylist.conf, as conditions of a `[[rule]]`.

use toml::{Table, Value};

use super::acl::why_unsupported;
use super::conf::{Conf, Items};
use super::item::{NEVER_MATCHED, Syntax, field, for_rule, parse};
use super::regex::{BRACKETS, converted, escape, misses_brackets};
use super::words::unquoted;
use crate::config::lists::Field;
use crate::config::rules::Values;
use crate::config::settings::{DAYS, Network, is_country, is_macro_name, is_zone};
use crate::mail::Macros;

pub(super) fn table<const N: usize>(pairs: [(&str, Value); N]) -> Table {
    pairs.into_iter().map(|(key, value)| (key.into(), value)).collect()
}

/// The clause as tables of conditions: it matches if any table does. An item that cannot be
/// converted is left out with a remark, and the clause fails only if no item is left.
pub(super) fn alternatives(
    conf: &Conf<'_>,
    Items { kind, items, syntax }: &Items<'_>,
    remarks: &mut Vec<String>,
) -> Result<Vec<Table>, String> {
    let (mut tables, mut entries, mut failures) = (Vec::new(), Vec::new(), Vec::new());
    let key = match *kind {
        // Authenticated mail has passed before any rule is tried.
        "auth" => return Ok(tables),
        "addr" | "domain" => "client",
        "from" => "sender",
        "rcpt" => "recipient",
        "tls" => "cert_subject",
        "geoip" => "country",
        "helo" | "spf" | "time" | "dnsrbl" | "sm_macro" => kind,
        _ => return Err(why_unsupported(kind)),
    };
    for item in items {
        let read = match *kind {
            "dnsrbl" => dns_list(conf, item).map(|table| tables.push(table)),
            "sm_macro" => macro_test(conf, item).map(|table| tables.push(table)),
            "time" => hours(item).map(|hours| entries.extend(hours)),
            _ => entry(conf, kind, item, *syntax).map(|entry| {
                if matches!(*kind, "from" | "rcpt") && misses_brackets(&entry) {
                    remarks.push(format!("{item}: {NEVER_MATCHED}, and still does not"));
                }
                if *kind == "domain" && syntax.domainexact && item.starts_with(['.', '-']) {
                    remarks.push(format!(
                        "{item}: with domainexact it matched no name, and still does not"
                    ));
                }
                entries.push(entry);
            }),
        };
        failures.extend(read.err().map(|why| format!("{item}: {why}")));
    }
    if failures.len() == items.len() {
        return Err(failures.pop().unwrap_or("the list is empty".into()));
    }
    remarks.extend(failures.iter().map(|why| {
        format!(
            "{why}; it is left out of the list, so, WARNING, its mail may be treated more strictly"
        )
    }));
    match &entries[..] {
        [] => {}
        [one] => tables.push(table([(key, one.as_str().into())])),
        _ => tables.push(table([(key, entries.into())])),
    }
    Ok(tables)
}

fn entry(conf: &Conf<'_>, kind: &str, item: &str, syntax: Syntax) -> Result<String, String> {
    let text = unquoted(item);
    match (kind, text) {
        _ if field(kind).is_some() => Ok(for_rule(kind, item, syntax)?.to_string()),
        ("helo", _) if item.starts_with('"') && text.contains('%') => {
            Err("Greygate has no format strings in conditions; write a /regex/".into())
        }
        ("helo", _) => {
            let whole = || format!("/^{}$/", escape(text.trim_end_matches('.')));
            let regex = converted(item, syntax.extended, BRACKETS).unwrap_or_else(whole);
            Ok(parse(Field::Client, &regex)?.to_string())
        }
        ("spf", "self") => Err("Greygate counts a record that allows the world as neutral".into()),
        ("spf", "unknown") => Ok("permerror".into()),
        ("spf", "error") => Ok("temperror".into()),
        ("spf", _) => Ok(text.into()),
        ("geoip", _) if geoip_file(conf).is_none() => {
            Err("it needs a .mmdb file; name one in geoipdb and convert again".into())
        }
        ("geoip", "ZZ") => {
            Err("no rule tests for an unknown country; list the networks under client".into())
        }
        ("geoip", _) if is_country(text) => Ok(text.into()),
        ("geoip", _) => Err("expected a country's two letters".into()),
        _ => value(item, syntax),
    }
}

pub(super) fn geoip_file<'a>(conf: &Conf<'a>) -> Option<&'a str> {
    Some(unquoted(conf.setting("geoipdb")?.words.get(1)?)).filter(|path| path.ends_with(".mmdb"))
}

/// A quoted text or a /regex/ as a value for a rule's `cert_subject` or `macros`.
fn value(item: &str, syntax: Syntax) -> Result<String, String> {
    let value =
        converted(item, syntax.extended, BRACKETS).unwrap_or_else(|| match unquoted(item) {
            text if text.starts_with('/') && text.ends_with('/') => format!("/^{}$/", escape(text)),
            text => text.into(),
        });
    Values::new(std::slice::from_ref(&value)).map_err(|error| error.to_string())?;
    Ok(value)
}

fn dns_list(conf: &Conf<'_>, name: &str) -> Result<Table, String> {
    match conf.definition("dnsrbl", name)?.words()[..] {
        [_, _, zone, answers] if is_zone(zone) => {
            let answers = answers.parse::<Network>()?.to_string();
            Ok(table([("dns_list", zone.into()), ("dns_answers", answers.into())]))
        }
        _ => Err("expected a zone and an answer in its definition".into()),
    }
}

fn macro_test(conf: &Conf<'_>, name: &str) -> Result<Table, String> {
    let definition = conf.definition("sm_macro", name)?;
    match definition.words()[..] {
        [_, _, name, wanted] if is_macro_name(unquoted(name)) => {
            let wanted = if wanted == "unset" { "\"\"" } else { wanted };
            let wanted = value(wanted, conf.syntax(definition))?;
            let test = table([(Macros::bare(unquoted(name)), wanted.into())]);
            Ok(table([("macros", test.into())]))
        }
        _ => Err("expected a macro and a value in its definition".into()),
    }
}

/// A crontab's five fields as values for `time`.
fn hours(item: &str) -> Result<Vec<String>, String> {
    let wrong = || "expected a crontab's five fields, with numbers for days and months".to_string();
    let fields = unquoted(item).split_whitespace().map(numbers).collect::<Option<Vec<_>>>();
    let [minutes, hours, dates, months, days] = &fields.ok_or_else(wrong)?[..] else {
        return Err(wrong());
    };
    if dates[1..=31].contains(&false) || months[1..=12].contains(&false) {
        return Err("a rule's time knows weekdays and hours, but no dates".into());
    }
    let days: Vec<_> = (0..7).filter(|day| days[(day + 1) % 7]).map(|day| DAYS[day]).collect();
    let prefix = if days.len() == 7 { String::new() } else { days.join(",") + " " };
    let clock = |minute: usize| format!("{:02}:{:02}", minute / 60, minute % 60);
    let all = (0..24 * 60).filter(|at| !days.is_empty() && hours[at / 60] && minutes[at % 60]);
    let all: Vec<usize> = all.collect();
    let runs = all.chunk_by(|a, b| a + 1 == *b).filter_map(|run| run.first().zip(run.last()));
    Ok(runs.map(|(&first, last)| format!("{prefix}{}-{}", clock(first), clock(last + 1))).collect())
}

/// The numbers that a crontab field names. A step, as in `*/5`, is ignored as milter-greylist does.
fn numbers(field: &str) -> Option<[bool; 60]> {
    let mut named = [false; 60];
    for range in field.split(',').filter_map(|item| item.split('/').next()) {
        let range = if range == "*" { "0-59" } else { range };
        let (first, last) = range.split_once('-').unwrap_or((range, range));
        let (first, last): (usize, usize) = (first.parse().ok()?, last.parse().ok()?);
        (first..=last.min(59)).for_each(|number| named[number] = true);
    }
    Some(named)
}
