//! The settings of a greylist.conf, as sections of greygate.toml.

use std::collections::BTreeMap;
use std::time::Duration;

use toml::{Table, Value};

use super::acl::{Verb, why_unsupported};
use super::clause::{geoip_file, table};
use super::conf::Conf;
use super::rule::default_text;
use super::words::{Statement, duration, unquoted};
use crate::config::settings::{Endpoint, Facility, Mode, Span};

pub(super) struct Sections {
    pub tables: BTreeMap<&'static str, Table>,
    delay: Duration,
    timeout: Duration,
    lifetime: Duration,
}

impl Sections {
    /// Starts from milter-greylist's defaults: only tuples pass, and no recipient is exempt.
    pub fn new(conf: &Conf<'_>) -> Self {
        let greylist = table([
            ("key", "host".into()),
            ("bounces", "rcpt".into()),
            ("learn_outbound", false.into()),
            ("reply", format!("451 4.7.1 {}", default_text(conf)).into()),
        ]);
        let trust =
            table([("after", 0.into()), ("sender_domains", false.into()), ("pools", false.into())]);
        let whitelist = table([("recipients", Value::Array(Vec::new()))]);
        Self {
            tables: [("greylist", greylist), ("auto_whitelist", trust), ("whitelist", whitelist)]
                .into(),
            delay: Duration::from_secs(30 * 60),
            timeout: Span::days(5).0,
            lifetime: Span::days(1).0,
        }
    }

    fn set(&mut self, section: &'static str, key: &str, value: impl Into<Value>) {
        self.tables.entry(section).or_default().insert(key.into(), value.into());
    }

    /// Converts one setting. An error says why the statement is left out.
    pub fn take(&mut self, conf: &Conf<'_>, statement: &Statement) -> Result<(), String> {
        match statement.words()[..] {
            ["greylist", time] => self.delay = duration(time)?,
            ["timeout", time] => self.timeout = duration(time)?,
            ["autowhite", time] => self.lifetime = duration(time)?,
            ["tarpit", time] => self.set("greylist", "tarpit", Span(duration(time)?).to_string()),
            ["subnetmatch", length] => self.mask("ipv4_prefix", length, 32)?,
            ["subnetmatch6", length] => self.mask("ipv6_prefix", length, 128)?,
            ["socket", place, ref mode @ ..] => {
                self.set("listen", "milter", unquoted(place).parse::<Endpoint>()?.to_string());
                if let Some(mode) = mode.first().and_then(|mode| mode.parse::<Mode>().ok()) {
                    self.set("listen", "socket_mode", mode.to_string());
                }
            }
            // Greygate's nearest equivalent: one pass makes the client's address trusted.
            ["lazyaw"] => self.set("auto_whitelist", "after", 1),
            ["delayedreject"] => self.set("greylist", "bounces", "data"),
            ["report", when] => self.set("greylist", "header", matches!(when, "all" | "delays")),
            ["logfac", name] => {
                serde_json::from_value::<Facility>(name.into())
                    .map_err(|_| "Greygate has no such facility; see log.facility")?;
                self.set("log", "facility", name);
            }
            ["geoipdb", _] => {
                let file = geoip_file(conf).ok_or("geoip.files takes only .mmdb files")?;
                self.set("geoip", "files", vec![file]);
            }
            // These are read where the rules are converted, or change no answer to mail.
            [
                "extendedregex" | "domainexact" | "testmode" | "quiet" | "nospf" | "noauth"
                | "noaccessdb" | "nodrac" | "multiracl" | "nodetach",
            ] => {}
            ref words => return Err(left_out(words.first().copied().unwrap_or_default())),
        }
        Ok(())
    }

    fn mask(&mut self, key: &str, length: &str, most: u8) -> Result<(), String> {
        let length = length.trim_start_matches('/').parse().ok();
        let length = length.filter(|length| (1..=most).contains(length)).ok_or_else(|| {
            format!("expected /1 to /{most}; key = \"pair\" ignores the client altogether")
        })?;
        let greylist = self.tables.entry("greylist").or_default();
        greylist.entry("ipv4_prefix").or_insert(32.into());
        greylist.entry("ipv6_prefix").or_insert(128.into());
        self.set("greylist", "key", "subnet");
        self.set("greylist", key, i64::from(length));
        Ok(())
    }

    /// Sets `delay`, `retry_window` and `lifetime`, the last two long enough for every rule.
    /// Returns a remark for each time that had to change.
    pub fn finish(&mut self, conf: &Conf<'_>) -> Vec<String> {
        let greylisting = conf.acls.iter().filter(|acl| acl.verb == Verb::Greylist);
        let times = |key| greylisting.clone().filter_map(move |acl| duration(acl.value(key)?).ok());
        let mut remarks = Vec::new();
        let longest = times("delay").fold(self.delay, Duration::max);
        if longest >= self.timeout {
            self.timeout = longest + Span::days(1).0;
            remarks
                .push("timeout: no retry could pass within it, so retry_window is longer".into());
        }
        let lifetime = times("autowhite").fold(self.lifetime, Duration::max);
        if times("autowhite").chain([self.lifetime]).any(|time| time != lifetime) {
            remarks
                .push("autowhite: Greygate has one lifetime, which is the longest of them".into());
        }
        if lifetime.is_zero() {
            remarks.push("autowhite: Greygate always remembers a pass, so lifetime is 1h".into());
        }
        let lifetime = if lifetime.is_zero() { Duration::from_secs(3600) } else { lifetime };
        for (key, time) in
            [("delay", self.delay), ("retry_window", self.timeout), ("lifetime", lifetime)]
        {
            self.set("greylist", key, Span(time).to_string());
        }
        remarks
    }
}

fn left_out(keyword: &str) -> String {
    match keyword {
        "user" => "the service has a user of its own; see daemon.user and listen.socket_group",
        "pidfile" => "the service needs none; see daemon.pid_file",
        "dumpfile" | "dumpfreq" | "dump_no_time_translation" => {
            "Greygate has a store of its own; fill it with import --from milter-greylist and the dump"
        }
        "verbose" | "logexpired" => "see log.level",
        "stat" => "see the log, greygate stats and listen.http",
        "unbracket" => "Greygate takes the client's name from the MTA alone",
        "localaddr" => "only spf self used it",
        "tarpit_scope" => "Greygate holds a message once",
        _ => return why_unsupported(keyword),
    }
    .into()
}
