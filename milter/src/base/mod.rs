//! Tools that know nothing of greylisting: text, the operating system, the log and HTTP.

pub(crate) mod declare;
pub(crate) mod export_header;
pub(crate) mod http;
pub(crate) mod logging;
pub(crate) mod system;
pub(crate) mod text;
