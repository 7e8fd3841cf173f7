//! The machine: its users, sockets and addresses, and the store's directory.

pub mod bind;
pub mod home;
mod ip;
pub mod users;

pub use self::ip::{is_routable, parse_ip};
