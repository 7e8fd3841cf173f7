//! The machine: its users, sockets and addresses, and the store's directory.

pub mod bind;
pub mod home;
mod ip;
pub mod users;
mod zone;

pub use self::ip::{is_routable, parse_ip};
pub(crate) use self::zone::local_zone;
