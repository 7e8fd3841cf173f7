//! Moving from postgrey: its databases, and its systemd service.

mod berkeley;
pub(super) mod database;
pub(crate) mod service;
