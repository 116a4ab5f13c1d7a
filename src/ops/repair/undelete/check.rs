//! Finds what an undelete has not mended, so that it reports no success that a restore would belie.

use anyhow::Result;
use futures::TryStreamExt;

use super::{RepairReport, Trust, backups::StoredBackup, repair};
use crate::{
    archive::{encryption::Identities, format::Format},
    catalog::{
        Catalog,
        load::{Scope, load},
    },
    entry::Entry,
    error::{self, ErrorKind},
    pipeline::blocking,
    secondary::{
        Secondary,
        index::WalRange,
        wal::{
            chain::{Chain, foreign},
            chunk::Chunk,
        },
    },
};

pub(super) struct Checked {
    pub repair: RepairReport,
    pub catalog: Catalog,
    pub problems: Vec<String>,
}

/// Reads all the WAL, and those archives among the `chosen` that are in doubt.
pub(super) async fn repair_and_check(
    secondary: &Secondary,
    chosen: &[StoredBackup<'_>],
) -> Result<Checked> {
    let (before, _) = secondary.salvage_index().await?;
    let repair = repair(secondary, false, Trust::Entries).await?;
    let (catalog, objects) = load(secondary, Scope::AllWindows).await?;

    let known = catalog.index.known_keys();
    let lost = before.backups().iter().filter(|it| !known.contains(it.key()));
    let mut problems: Vec<_> =
        lost.map(|it| format!("the bucket has no version of {}", it.key)).collect();
    problems.extend(repair.flawed.iter().map(|(key, why)| format!("{key} is damaged: {why}")));
    problems.extend(
        catalog.backups().iter().filter(|it| it.is_damaged_in_store()).map(|it| {
            format!("{} is marked as damaged, until `verify --all` finds it sound", it.key)
        }),
    );
    if catalog.backups().is_empty() {
        problems.push("there is no backup".into());
    }
    for backup in chosen.iter().filter(|it| it.is_in_doubt()) {
        let Some(entry) = catalog.index.get(backup.archive.key()) else { continue };
        if catalog.is_intact(entry) {
            problems.extend(archive_problem(secondary, entry, backup).await?);
        }
    }

    problems.extend(catalog.problems.iter().cloned());
    for window in &catalog.windows {
        problems.extend(wal_problem(&objects.chain, window.chunks).await?);
    }
    let baseless = catalog.windows.last().filter(|window| window.bases.is_empty());
    let end = baseless.and_then(|window| window.end());
    problems.extend(end.map(|end| format!("the WAL up to {end} has no backup to start from")));
    Ok(Checked { repair, catalog, problems })
}

async fn archive_problem(
    secondary: &Secondary,
    entry: &Entry,
    backup: &StoredBackup<'_>,
) -> Result<Option<String>> {
    let key = &entry.key;
    let read = async {
        let Some(stored) = secondary.open_unless_frozen(entry).await? else {
            let written_at = backup.archive.version.written_at;
            let is_verified = entry.verified_at.as_ref().is_some_and(|at| at.time() > written_at);
            return Ok((!is_verified).then(|| {
                format!("{key} may be a thief's, and is frozen; `verify --all --thaw` reads it")
            }));
        };
        if Format::of_key(key).encrypted {
            blocking::run(|worker| stored.consume(&worker, |_| Ok(()))).await?;
        } else {
            stored.inspect(&Identities::default(), ()).await?;
        }
        anyhow::Ok(None)
    };
    match read.await {
        Err(error) if error::kind(&error) == ErrorKind::Damaged => Ok(Some(format!(
            "{key} is damaged: {error:#}; if its version {} is a thief's, delete that version and \
             its entry's, and run this again",
            backup.archive.version.version_id
        ))),
        problem => problem,
    }
}

/// The first chunk that is damaged, or is of another chain than the one before it.
async fn wal_problem(chain: &Chain, chunks: WalRange) -> Result<Option<String>> {
    let (mut slots, mut before) =
        (chain.read(chunks.first_chunk, chunks.last_chunk), None::<Chunk>);
    while let Some(slot) = slots.try_next().await? {
        match slot {
            Err(problem) => return Ok(Some(problem)),
            Ok(chunk) if before.as_ref().is_some_and(|before| !chunk.follows(before)) => {
                return Ok(Some(foreign(&chunk)));
            }
            Ok(chunk) => before = Some(chunk),
        }
    }
    Ok(None)
}
