//! The logs of Postfix and Sendmail.

use anyhow::Result;

use super::input::Input;
use super::spool::Spool;
use crate::settings::Settings;

pub(super) fn recognises(_start: &[u8]) -> bool {
    false
}

pub(super) fn read(_inputs: &[Input], _settings: &Settings, _spool: &mut Spool) -> Result<()> {
    Ok(())
}
