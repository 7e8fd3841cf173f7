//! The first line of an export.

use anyhow::{Result, ensure};
use greygate_store::codec;
use serde::{Deserialize, Serialize};

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct ExportHeader {
    pub greygate_format: u64,
    /// How many records follow. The first release's exports lack this field.
    records: Option<u64>,
    /// With `store.privacy`, the fingerprint of the secret that the records were hashed with.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub secret: Option<String>,
}

impl ExportHeader {
    pub fn new(records: u64, secret: Option<String>) -> Self {
        Self { greygate_format: codec::FORMAT.into(), records: Some(records), secret }
    }

    pub fn ensure_whole(&self, found: u64) -> Result<()> {
        let promised = self.records.unwrap_or(0);
        ensure!(
            found >= promised,
            "the export is cut short: it has {found} of its {promised} records; use a whole one, \
             or to take just these, delete \"records\" from its heading"
        );
        Ok(())
    }
}
