//! The configuration file: read with the environment, checked once, then never wrong.

mod checks;
mod endpoint;
mod reply;
mod schema;
mod source;
mod values;

pub(crate) use self::checks::{check_policy_action, warnings};
pub use self::endpoint::Endpoint;
pub use self::reply::{HeaderTemplate, Reply, ReplyTemplate};
pub use self::schema::*;
pub use self::source::Source;
pub use self::values::{Many, Mode, NameServer, Network, RedisUrl, Span};
