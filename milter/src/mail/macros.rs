//! What the MTA says of a session beyond its envelope, under the names of Sendmail's macros.

use serde::{Deserialize, Serialize};

/// Names without braces, and their values. Macros are collected only if a rule tests any.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Macros(Vec<(String, String)>);

impl Macros {
    pub const NONE: &Self = &Self(Vec::new());
    pub const TLS_VERSION: &str = "tls_version";
    pub const CERT_SUBJECT: &str = "cert_subject";
    pub const VERIFY: &str = "verify";

    /// A name without the braces that it may be written in.
    pub fn bare(name: &str) -> &str {
        name.strip_prefix('{').and_then(|name| name.strip_suffix('}')).unwrap_or(name)
    }

    pub fn set(&mut self, name: &str, value: &[u8]) {
        self.0.push((Self::bare(name).into(), String::from_utf8_lossy(value).into()));
    }

    /// Empty if it is not set.
    pub fn get(&self, name: &str) -> &str {
        self.0.iter().rfind(|(known, _)| known == name).map_or("", |(_, value)| value)
    }

    pub fn has_tls(&self) -> bool {
        !self.get(Self::TLS_VERSION).is_empty()
    }

    /// The subject of the client's certificate, if the MTA verified it. Sendmail sends any subject,
    /// with the result in `verify`. Postfix sends only a verified subject, and no `verify`.
    pub fn verified_subject(&self) -> Option<&str> {
        Some(self.get(Self::CERT_SUBJECT))
            .filter(|subject| !subject.is_empty() && matches!(self.get(Self::VERIFY), "" | "OK"))
    }
}
