//! The texts that Greygate writes into SMTP: the deferral and the header.
//!
//! A malformed reply makes Sendmail bounce the mail or Postfix drop the milter. So a template is
//! checked when it is parsed, and the values that fill it are escaped.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use greygate_store::Time;

use crate::base::declare::as_text;
use crate::base::text;

/// Keeps a reply within SMTP's 512 bytes, with room for what an MTA adds.
const MAX_TEXT: usize = 400;

/// A temporary failure, ready to send.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Reply {
    pub code: String,
    /// The enhanced status code.
    pub status: String,
    /// Printable ASCII.
    pub text: String,
}

impl Reply {
    pub(crate) fn store_error() -> Self {
        let text = "Temporary local problem, please try again later".into();
        Self { code: "451".into(), status: "4.3.0".into(), text }
    }
}

impl fmt::Display for Reply {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {} {}", self.code, self.status, self.text)
    }
}

/// Replaces each `{name}` with `value(name)` unless that is `None`, and `{{` with `{`. Braces
/// inside a value are not expanded.
fn fill(template: &str, value: impl Fn(&str) -> Option<String>) -> String {
    let fill_part = |part: &str| {
        let mut pieces = part.split('{');
        let mut filled = String::from(pieces.next().unwrap_or_default());
        for piece in pieces {
            match piece.split_once('}').and_then(|(name, rest)| Some((value(name)?, rest))) {
                Some((value, rest)) => filled.extend([&text::ascii(&value), rest]),
                None => filled.extend(["{", piece]),
            }
        }
        filled
    };
    template.split("{{").map(fill_part).collect::<Vec<_>>().join("{")
}

fn check_template(template: &str, names: &[&str]) -> Result<(), String> {
    if template.len() > MAX_TEXT || !template.bytes().all(|byte| matches!(byte, b' '..=b'~')) {
        return Err(format!(
            "found {template:?}, expected one line of at most {MAX_TEXT} ASCII characters"
        ));
    }
    let mut used = template
        .split("{{")
        .flat_map(|part| part.split('{').skip(1))
        .filter_map(|piece| Some(piece.split_once('}')?.0));
    match used.find(|name| !names.contains(name)) {
        Some(name) => Err(format!("found {{{name}}}, expected one of {{{}}}", names.join("}, {"))),
        None => Ok(()),
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ReplyTemplate(Reply);

const A_REPLY: &str = r#"a temporary failure such as "451 4.7.1 Please try again later""#;
as_text!(ReplyTemplate, A_REPLY);

impl Default for ReplyTemplate {
    fn default() -> Self {
        let text = "Greylisted, please try again in {wait}".into();
        Self(Reply { code: "451".into(), status: "4.7.1".into(), text })
    }
}

impl ReplyTemplate {
    pub(crate) fn fill(&self, wait: Duration, recipient_domain: &str) -> Reply {
        let mut text = fill(&self.0.text, |name| match name {
            "wait" => Some(text::spoken(wait)),
            "seconds" => Some(text::seconds(wait).to_string()),
            "domain" => Some(recipient_domain.into()),
            _ => None,
        });
        text.truncate(MAX_TEXT);
        Reply { code: self.0.code.clone(), status: self.0.status.clone(), text }
    }
}

impl FromStr for ReplyTemplate {
    type Err = String;

    fn from_str(template: &str) -> Result<Self, String> {
        check_template(template, &["wait", "seconds", "domain"])?;
        let wrong = || format!("found {template:?}, expected {A_REPLY}");
        let (code, rest) = template.trim().split_once(' ').ok_or_else(wrong)?;
        let rest = rest.trim_start();
        // A template without an enhanced status code gets 4.7.1. Otherwise Postfix would take text
        // that starts with a digit for that code, and check its class.
        let (word, after) = rest.split_once(' ').unwrap_or((rest, ""));
        let is_status = word.contains('.') && word.bytes().all(|b| b.is_ascii_digit() || b == b'.');
        let (status, text) = if is_status { (word, after) } else { ("4.7.1", rest) };
        let is_number =
            |text: &str| (1..=3).contains(&text.len()) && (text == "0" || !text.starts_with('0'));
        let status_is_right = matches!(status.split('.').collect::<Vec<_>>()[..], ["4", b, c] if is_number(b) && is_number(c));
        let code_is_right = matches!(code.as_bytes(), [b'4', b'0'..=b'5', b'0'..=b'9']);
        if !code_is_right || !status_is_right || text.trim().is_empty() {
            return Err(wrong());
        }
        Ok(Self(Reply { code: code.into(), status: status.into(), text: text.trim().into() }))
    }
}

impl fmt::Display for ReplyTemplate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HeaderTemplate {
    name: String,
    value: String,
}

const A_HEADER: &str = r#"a header such as "X-Greylist: delayed {seconds} seconds""#;
as_text!(HeaderTemplate, A_HEADER);

impl Default for HeaderTemplate {
    fn default() -> Self {
        let value = "delayed {seconds} seconds by greygate-{version} at {host}; {date}".into();
        Self { name: "X-Greylist".into(), value }
    }
}

impl HeaderTemplate {
    /// The header's name and value.
    pub(crate) fn fill(&self, waited: Duration, host: &str, now: Time) -> (String, String) {
        let value = fill(&self.value, |name| match name {
            "seconds" => Some(waited.as_secs().to_string()),
            "version" => Some(env!("CARGO_PKG_VERSION").into()),
            "host" => Some(host.into()),
            "date" => {
                let now =
                    jiff::Timestamp::from_second(now.secs().cast_signed()).unwrap_or_default();
                Some(now.strftime("%a, %d %b %Y %T +0000").to_string())
            }
            _ => None,
        });
        (self.name.clone(), value)
    }
}

impl FromStr for HeaderTemplate {
    type Err = String;

    fn from_str(template: &str) -> Result<Self, String> {
        check_template(template, &["seconds", "version", "host", "date"])?;
        match template.split_once(':') {
            Some((name, value)) if !name.is_empty() && !name.contains(' ') => {
                Ok(Self { name: name.into(), value: value.trim().into() })
            }
            _ => Err(format!("found {template:?}, expected {A_HEADER}")),
        }
    }
}

impl fmt::Display for HeaderTemplate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.name, self.value)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_template_and_no_domain_yield_anything_but_a_temporary_failure() {
        let pieces = [
            "451 ", "550 ", "4.7.1 ", "5.7.1 ", "4.", "x", "{wait}", "{domain}", "{", "}", " ",
            "\r\n",
        ];
        crate::base::text::junk::for_any_text(&pieces, |junk| {
            let _ = junk.parse::<HeaderTemplate>();
            for template in
                [junk, "451 {domain}"].iter().filter_map(|text| text.parse::<ReplyTemplate>().ok())
            {
                let reply = template.fill(Duration::from_secs(5), junk).to_string();
                assert!(reply.starts_with('4') && reply[3..].starts_with(" 4."), "{reply}");
                assert!(
                    reply.len() < 450 && reply.bytes().all(|byte| matches!(byte, b' '..=b'~')),
                    "{reply}"
                );
            }
        });
    }
}
