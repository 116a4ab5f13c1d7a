//! Shows what can be restored.

use anyhow::Result;
use serde::Serialize;

use crate::{
    catalog::timeline::{Gap, Range, Timeline},
    entry::Entry,
    error::Error,
    secondary::{Secondary, keys},
    text::count,
};

/// The result of [`list`].
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct ListReport {
    /// The index's entries, newest last.
    pub backups: Vec<Entry>,
    /// Those that are marked as damaged, or whose object is gone or has another size.
    pub damaged: Vec<Damaged>,
    pub(crate) windows: Vec<Range>,
    pub(crate) gaps: Vec<Gap>,
}

/// A listed backup that will not restore cleanly.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Damaged {
    /// The archive's key.
    pub key: String,
    /// What is wrong with it.
    pub reason: String,
}

/// Lists the backups. It reads no archive.
pub async fn list(secondary: &Secondary) -> Result<ListReport, Error> {
    run(secondary).await.map_err(Error)
}

async fn run(secondary: &Secondary) -> Result<ListReport> {
    let index = secondary.read_index().await?;
    let (inventory, timeline) =
        tokio::try_join!(secondary.inventory(keys::DIR), Timeline::read(secondary, &index))?;
    timeline.problems.iter().for_each(|problem| tracing::warn!("{problem}"));
    let mut defects = secondary.defects(&index, &inventory).await?;
    let known = index.known_keys();
    let unlisted = inventory.archives().filter(|meta| !known.contains(meta.key.as_str())).count();
    if unlisted > 0 {
        let archives = count(unlisted, "archive");
        tracing::warn!(
            "the index does not know {archives} in the store; `archiver repair-index` lists them"
        );
    }
    let damaged = index.backups().iter().filter_map(|entry| {
        let reason = defects.remove(&entry.key).or(entry.damage().map(str::to_owned))?;
        Some(Damaged { key: entry.key.clone(), reason })
    });
    Ok(ListReport {
        damaged: damaged.collect(),
        backups: index.backups().to_vec(),
        windows: timeline.ranges(),
        gaps: timeline.gaps(),
    })
}
