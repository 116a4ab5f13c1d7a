//! Records that the present generation is meant to have replaced the one before.

use anyhow::Result;
use serde::Serialize;

use crate::{
    catalog::{generation, load::Objects},
    secondary::{Secondary, index::Index},
};

#[derive(Debug, Serialize)]
pub(crate) struct AcceptReport {
    /// The generation of the newest backup.
    pub generation: String,
    /// The generation that it replaced. `None` if no change was waiting.
    pub replaced: Option<String>,
}

pub(crate) async fn run(secondary: &Secondary) -> Result<AcceptReport> {
    let mut index = secondary.read_index().await?;
    // A backup that the index has lost may carry the mark too.
    let objects = &Objects::list(secondary, &index).await?;
    objects.adopt_into(&mut index, secondary.clock.now());
    let Some(newest) = index.newest() else {
        secondary.check_nothing_below().await?;
        return Err(secondary.no_backups());
    };
    let (newest, mark) =
        generation::unaccepted(&index).map_or((newest, None), |it| (it.0, Some(it.1)));
    let report = AcceptReport {
        generation: newest.generation().into(),
        replaced: mark.map(|mark| mark.replaces.clone()),
    };
    let generation = &report.generation;
    let accept = |mut index: Index| async move {
        objects.adopt_into(&mut index, secondary.clock.now());
        let waiting = generation::unaccepted(&index).map(|(entry, _)| entry.generation());
        if let Some(other) = waiting.filter(|name| name != generation) {
            anyhow::bail!(
                "generation {other} has arrived meanwhile; look at `archiver list` again"
            );
        }
        index.accept_generation();
        Ok((index, ()))
    };
    secondary.update_index(index, accept).await?;
    Ok(report)
}
