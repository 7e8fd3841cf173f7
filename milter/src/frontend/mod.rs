//! The protocols. Each turns bytes into attempts and decisions into bytes, and holds no policy.

mod accept;
pub(crate) mod bind;
pub mod milter;

pub(crate) use self::accept::Connection;
pub use self::accept::{Acceptor, ConnectionLimit};
