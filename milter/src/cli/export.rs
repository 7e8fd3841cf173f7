//! `greygate export`

use anyhow::Result;

use super::output::Output;
use crate::control::{Answer, Control, Request};
use crate::import::Heading;
use crate::settings::Source;

pub(super) fn run(source: &Source, output: &mut Output) -> Result<()> {
    let mut control = Control::open_to_read(source)?;
    output.json_line(&Heading::current())?;
    let mut print = |answer: Answer| {
        if let Answer::Row(row) = answer { output.json_line(&row) } else { Ok(()) }
    };
    control.send(Request::Export, &mut print).map(drop)
}
