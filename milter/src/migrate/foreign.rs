//! What the importers of other greylisters' tuples have in common.

use std::net::IpAddr;

use anyhow::Result;
use greygate_store::{Row, Time, records};

use super::stage::Stage;
use crate::config::settings::Greylist;
use crate::mail::{Address, Client, Program};

pub(super) struct ForeignTuples<'a> {
    program: Program,
    settings: &'a Greylist,
    /// The expiry and last use of the tuple that lasts longest.
    latest: Option<(Time, Time)>,
}

pub(super) struct ForeignTuple {
    pub client: IpAddr,
    /// The sender as the other program simplified it: postgrey stores `news-123@` as `news-#@`.
    pub sender: String,
    pub recipient: Address,
    pub first: Time,
    pub last: Time,
    pub passed: bool,
}

impl<'a> ForeignTuples<'a> {
    pub fn new(program: Program, settings: &'a Greylist) -> Self {
        Self { program, settings, latest: None }
    }

    pub fn take(&mut self, tuple: &ForeignTuple, stage: &mut Stage<'_>) -> Result<()> {
        let ForeignTuple { first, last, passed, .. } = *tuple;
        let origin = self.settings.origin_of(&Client::new(Some(tuple.client), b""));
        let expires = if passed {
            last + self.settings.lifetime.0
        } else {
            first + self.settings.retry_window.0
        };
        self.latest = self.latest.max(Some((expires, last)));
        let key = self.program.tuple_key(&origin.network, &tuple.sender, &tuple.recipient);
        let mut record = records::Tuple::default();
        (record.first_attempt, record.last_use, record.expires) = (first, last, expires);
        (record.passed, record.origin) = (passed, origin);
        stage.take(&Row { key, record: record.into() })
    }

    /// Adds the marker record, without which the engine does not look for imported tuples. It comes
    /// last, so it also shows that the import was complete.
    pub fn finish(self, stage: &mut Stage<'_>) -> Result<()> {
        let Some((expires, last)) = self.latest else { return Ok(()) };
        let mut marker = records::Import::default();
        (marker.first_use, marker.last_use, marker.expires) = (last, last, expires);
        stage.write(&Row { key: self.program.marker(), record: marker.into() })
    }
}
