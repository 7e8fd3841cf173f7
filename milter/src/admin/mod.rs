//! What the operator can ask and see: requests, statistics, and the page that shows both.

pub(crate) mod page;
pub(crate) mod requests;
pub(crate) mod statistics;
