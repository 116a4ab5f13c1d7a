//! Brings back what was deleted or overwritten in a bucket that keeps versions.
//!
//! Archives and entries are written once, so the oldest version is the archiver's own. The same holds
//! for WAL within one chain. Of the index and of a pin the newest sound version counts. What a prune
//! deleted stays deleted, and WAL that was archived since the attack stays where it is.

mod chains;
mod earlier_wal;
mod versions;

use std::collections::HashSet;

use anyhow::{Result, bail};
use futures::{StreamExt, stream};
use serde::{Deserialize, Serialize};

pub(crate) use self::earlier_wal::EarlierWal;
use self::versions::{Original, last_sound, parse_index, without_pruned};
use super::{IN_FLIGHT, RepairReport, Trust, repair};
use crate::{
    secondary::{Secondary, index::Index, keys, rebuild::commit_of_key},
    store::{ObjectHistory, Store},
    text::{self, count, first_few},
};

#[derive(Debug, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct UndeleteReport {
    /// The keys that were brought back, or in a dry run would be.
    pub undeleted: Vec<String>,
    /// How many deleted objects stay so, since a prune or a pack had replaced them.
    pub left_deleted: usize,
    /// The WAL that comes back in another place, since later WAL has taken its numbers.
    pub earlier_wal: Vec<EarlierWal>,
    /// The repair that followed. A dry run has none.
    #[serde(flatten)]
    pub repair: Option<RepairReport>,
}

pub(crate) async fn run(secondary: &Secondary, dry_run: bool) -> Result<UndeleteReport> {
    // 1. Choose a version of each object.
    let store = &*secondary.store;
    let (backups, wal) = tokio::try_join!(store.histories(keys::DIR), store.histories("wal/"))?;
    let index_history = backups.iter().find(|history| history.key == keys::INDEX);
    let archives = backups.iter().filter(|history| keys::is_archive(archive_key(&history.key)));
    let archives: Vec<_> = archives.filter_map(Original::oldest).collect();
    let (earlier_chains, chain) = chains::split(store, &wal).await?;

    let all = [&archives[..], &chain.objects()].concat();
    let wanted = [archives, chain.without_packed()].concat();
    let mut changes = without_pruned(store, index_history, wanted).await?;
    let deleted = |objects: &[Original]| objects.iter().filter(|it| it.history.is_deleted).count();
    let left_deleted = deleted(&all) - deleted(&changes);
    changes.extend(pins(store, &backups, &changes).await?);
    changes.retain(|it| !it.is_current());
    let stored_again = stored_again(secondary, &changes).await?;
    changes.retain(|it| !stored_again.contains(archive_key(it.key())));
    let index_change = match index_history {
        Some(history) => last_sound(store, history, parse_index).await?.map(|it| it.1),
        None => None,
    };
    let index_change = index_change.filter(|it| !it.is_current());
    let undeleted = changes.iter().chain(&index_change).map(|it| it.key().into()).collect();

    let mut set_aside = Vec::new();
    for chain in earlier_chains {
        let objects = without_pruned(store, index_history, chain.without_packed()).await?;
        set_aside.extend(earlier_wal::Plan::new(secondary, chain.ended_at, objects)?);
    }
    let earlier_wal = set_aside.iter().map(earlier_wal::Plan::describe).collect();
    let mut report = UndeleteReport { undeleted, left_deleted, earlier_wal, repair: None };
    if dry_run {
        return Ok(report);
    }

    // 2. Bring the objects back before the index, so that it never lists one that is still hidden.
    if index_change.is_none() {
        // A running daemon's prune would delete again what this index has given up.
        reclaim(secondary, &changes).await?;
    }
    let failures = undelete_all(store, &changes).await;
    if let Some(index) = index_change {
        store.undelete(index.history, index.version).await?;
        reclaim(secondary, &changes).await?;
    }
    if let Some((_, cause)) = failures.first() {
        let keys: Vec<_> = failures.iter().map(|(key, _)| key.clone()).collect();
        bail!(
            "{} could not be brought back ({}): {cause:#}; the rest is back, and running this \
             again goes on from there",
            count(keys.len(), "object"),
            first_few(&keys)
        );
    }
    let repaired = repair(secondary, false, Trust::Entries).await?;

    // 3. Give each earlier chain a secondary of its own.
    report.earlier_wal.clear();
    for plan in set_aside {
        report.earlier_wal.push(plan.carry_out(secondary, &repaired.backups, &backups).await?);
    }
    Ok(UndeleteReport { repair: Some(repaired), ..report })
}

/// The archive that `key` is, or is the entry of.
fn archive_key(key: &str) -> &str {
    key.strip_suffix(".json").unwrap_or(key)
}

/// The archives that were deleted, and whose commit has since been backed up under the same key. The
/// new backup stays, since later WAL starts from it and it may have other recipients.
async fn stored_again<'a>(
    secondary: &Secondary,
    changes: &[Original<'a>],
) -> Result<HashSet<&'a str>> {
    let mut found = HashSet::new();
    for change in changes.iter().filter(|it| !it.history.is_deleted && it.deleted_at().is_some()) {
        let Some(key) = change.key().strip_suffix(".json") else { continue };
        if let Some(entry) = secondary.read_sidecar(key).await?
            && secondary.store.head(key).await?.is_some_and(|it| it.size == entry.size_bytes)
        {
            found.insert(key);
        }
    }
    Ok(found)
}

/// An unpin cannot be told from a thief's delete, so a pin comes back if its backup is `wanted`.
async fn pins<'a>(
    store: &dyn Store,
    histories: &'a [ObjectHistory],
    wanted: &[Original<'_>],
) -> Result<Vec<Original<'a>>> {
    #[derive(Deserialize)]
    struct Pinned {
        key: String,
    }
    let commits: HashSet<_> = wanted.iter().filter_map(|it| commit_of_key(it.key())).collect();
    let has_backup = |pin: &Pinned| {
        commit_of_key(&pin.key).is_some_and(|commit| commits.contains(&commit))
            || wanted.iter().any(|it| it.key() == pin.key)
    };
    let mut pins = Vec::new();
    for history in histories.iter().filter(|history| history.key.ends_with(".pin")) {
        let found = last_sound(store, history, |bytes| text::parse_json(bytes).ok()).await?;
        pins.extend(found.filter(|(pin, _)| has_backup(pin)).map(|it| it.1));
    }
    Ok(pins)
}

/// A run since the attack may have recorded as pruned what it found missing. This takes that back.
async fn reclaim(secondary: &Secondary, objects: &[Original<'_>]) -> Result<()> {
    let archives = &objects.iter().map(|it| archive_key(it.key())).collect();
    let decide = |mut index: Index| async move {
        index.remove_tombstones(archives);
        if objects.iter().filter_map(Original::span).any(|span| !versions::keeps(&index, span)) {
            index.remove_wal_floor();
        }
        Ok((index, ()))
    };
    match secondary.salvage_index().await? {
        // The repair that follows keeps a copy of a broken index before it replaces it.
        (_, true) => Ok(()),
        (index, false) => secondary.update_index(index, decide).await.map(drop),
    }
}

/// Returns the keys that failed, each with its error.
async fn undelete_all(store: &dyn Store, changes: &[Original<'_>]) -> Vec<(String, anyhow::Error)> {
    let attempts: Vec<_> = changes
        .iter()
        .map(|it| async move {
            store.undelete(it.history, it.version).await.err().map(|error| (it.key().into(), error))
        })
        .collect();
    stream::iter(attempts).buffered(IN_FLIGHT).filter_map(std::future::ready).collect().await
}
