//! Arguments that several subcommands take.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;

use clap::builder::{OsStringValueParser, TypedValueParser};

use crate::admin::requests::Selection;
use crate::base::text;

#[derive(clap::Args)]
pub(super) struct Select {
    /// An address, a network or a host name
    #[arg(long, value_parser = escaped())]
    pub client: Option<String>,
    /// user@domain, user@, a domain, a /regex/, or <> for bounces
    #[arg(long, value_parser = escaped())]
    pub sender: Option<String>,
    /// user@domain, user@, a domain or a /regex/
    #[arg(long, value_parser = escaped())]
    pub recipient: Option<String>,
}

impl From<Select> for Selection {
    fn from(Select { client, sender, recipient }: Select) -> Self {
        Self { client, sender, recipient, search: None }
    }
}

/// Accepts an argument that is not UTF-8, as an address may be, and escapes it as the log would.
pub(super) fn escaped() -> impl TypedValueParser<Value = String> {
    OsStringValueParser::new().map(|argument: OsString| {
        argument.into_string().unwrap_or_else(|raw| text::word(raw.as_bytes()))
    })
}
