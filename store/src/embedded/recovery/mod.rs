//! What keeps records safe and readable when the database is damaged or the disk is full.

pub(super) mod entries_file;
pub(super) mod reserve;
pub(super) mod salvage;
pub(super) mod standby;
