//! `store.import_postgrey`: carries postgrey's memory over before the first mail is answered.

use anyhow::Result;

use crate::base::system::state_dir::StateDir;
use crate::engine::Engine;
use crate::mail::Program;
use crate::migrate;
use crate::migrate::Format;

/// A failure is only logged, and the next start tries again: delaying known senders once more is
/// better than answering nobody.
pub(super) async fn import_postgrey(engine: &Engine, state_dir: &StateDir) {
    if engine
        .whitelist()
        .entries()
        .imported(engine.now())
        .any(|program| program == Program::Postgrey)
        || !migrate::has_postgrey_database(state_dir.path())
    {
        return;
    }
    if let Err(error) = import(engine, state_dir).await {
        log::error!(
            "postgrey's database in {} was not imported: {error:#}",
            state_dir.path().display()
        );
    }
}

async fn import(engine: &Engine, state_dir: &StateDir) -> Result<()> {
    let settings = &engine.config().settings;
    let (staged, receipt) = migrate::stage(
        Format::Postgrey,
        state_dir.path(),
        settings,
        Some(settings.greylist.delay.0),
        &|| (),
    )?;
    for rows in staged.batches()? {
        engine.site.import(rows?, engine.now()).await?;
    }
    receipt.notes.iter().take(10).for_each(|note| log::warn!("postgrey's database: {note}"));
    log::info!("postgrey's database: {receipt}");
    Ok(())
}
