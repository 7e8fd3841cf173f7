//! `store.import_postgrey`: imports postgrey's database once, before the first mail is answered.

use std::path::Path;

use anyhow::Result;

use crate::engine::Engine;
use crate::mail::Program;
use crate::migrate::{self, Format};

/// A failure is only logged, and the next start tries again: delaying known senders once more is
/// better than answering nobody.
pub(super) async fn import_postgrey(engine: &Engine, directory: &Path) {
    let entries = engine.whitelist().entries();
    let is_imported = entries.imported(engine.now()).any(|program| program == Program::Postgrey);
    if is_imported || !migrate::has_postgrey_database(directory) {
        return;
    }
    if let Err(error) = import(engine, directory).await {
        log::error!("postgrey's database in {} was not imported: {error:#}", directory.display());
    }
}

async fn import(engine: &Engine, directory: &Path) -> Result<()> {
    let settings = &engine.config().settings;
    let delay = Some(settings.greylist.delay.0);
    let (staged, receipt) = migrate::stage(Format::Postgrey, directory, settings, delay, &|| ())?;
    for rows in staged.batches()? {
        engine.site.import(rows?, engine.now()).await?;
    }
    receipt.notes.iter().take(10).for_each(|remark| log::warn!("postgrey's database: {remark}"));
    log::info!("postgrey's database: {receipt}");
    Ok(())
}
