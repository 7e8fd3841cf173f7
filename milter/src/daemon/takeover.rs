//! `store.import_postgrey`: carries postgrey's memory over before the first mail is answered.

use anyhow::Result;

use crate::engine::Engine;
use crate::engine::imported::Program;
use crate::home::Home;
use crate::import::{self, Format};

/// A failure is only logged, and the next start tries again: delaying known senders once more is
/// better than answering nobody.
pub(super) async fn import_postgrey(engine: &Engine, home: &Home) {
    if engine.has_imported(Program::Postgrey) || !import::has_postgrey_database(home.path()) {
        return;
    }
    if let Err(error) = import(engine, home).await {
        log::error!("postgrey's database in {} was not imported: {error:#}", home.path().display());
    }
}

async fn import(engine: &Engine, home: &Home) -> Result<()> {
    let settings = &engine.config().settings;
    let (staged, report) = import::stage(
        Format::Postgrey,
        home.path(),
        settings,
        Some(settings.greylist.delay.0),
        &|| (),
    )?;
    for rows in staged.batches()? {
        engine.import(rows?).await?;
    }
    report.notes.iter().take(10).for_each(|note| log::warn!("postgrey's database: {note}"));
    log::info!("postgrey's database: {report}");
    Ok(())
}
