//! Moves a site between `greygate postgrey` in postgrey.service (the drop-in) and greygate.service.

mod plan;
mod steps;
mod units;

pub(crate) use self::plan::{CONFIG, back, forward};
pub(crate) use self::units::drop_in_command;
