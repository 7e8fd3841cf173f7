//! Moving a site from the drop-in in postgrey.service to greygate.service, and back.

mod plan;
mod steps;
mod units;

pub(crate) use self::plan::{CONFIG, back, forward};
pub(crate) use self::units::drop_in_command;
