//! Brings back what was deleted or overwritten in a bucket that keeps versions.
//!
//! The archiver overwrites no archive, entry or WAL, so only a version that was written to a free key
//! can be its own. Of the index and of a pin the newest sound version counts. What a prune deleted
//! stays deleted, and what was archived since the attack stays where it is.

mod backups;
mod chains;
mod check;
mod earlier_wal;
mod newcomers;
mod place;
mod versions;

use std::collections::HashSet;

use anyhow::{Result, bail};
use futures::{StreamExt, stream};
use serde::{Deserialize, Serialize};

pub(crate) use self::earlier_wal::EarlierWal;
use self::{
    backups::{BackupHistory, StoredBackup},
    chains::StoredChain,
    newcomers::Hidden,
    versions::{Original, last_sound, parse_index, without_pruned},
};
use super::{IN_FLIGHT, RepairReport, SEE_BOTH, Trust, repair, warn_of_replacement};
use crate::{
    catalog::{Catalog, generation},
    error::damaged,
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
    /// What still cannot be restored, or is in doubt. A dry run finds little of it.
    pub problems: Vec<String>,
    /// The repair that followed. A dry run has none.
    #[serde(flatten)]
    pub repair: Option<RepairReport>,
}

impl UndeleteReport {
    pub fn verdict(&self) -> Result<()> {
        match self.problems.is_empty() {
            true => Ok(()),
            false => Err(damaged!("not everything is back: {}", first_few(&self.problems))),
        }
    }
}

pub(crate) async fn run(secondary: &Secondary, dry_run: bool) -> Result<UndeleteReport> {
    let (store, mut report) = (&*secondary.store, UndeleteReport::default());
    let histories = Histories::read(store).await?;
    place::check(secondary, histories.backups.iter().chain(&histories.wal)).await?;
    let choice = Choice::make(store, &histories).await?;
    choice.record("", &mut report);
    let set_aside = earlier_wal::plan(secondary, &histories, &choice.earlier_chains).await?;

    let mut catalog = Catalog::default();
    if !dry_run {
        let hidden = Hidden::among(store, &choice.newest_backups(), &choice.changes).await?;
        // A running daemon's prune must find the marks as soon as it finds the backups.
        hidden.mark_newcomers(secondary).await?;
        choice.bring_back(secondary).await?;
        let checked = check::repair_and_check(secondary, &choice.newest_backups()).await?;
        hidden.mark_newcomers(secondary).await?;
        let index = secondary.read_index().await?;
        report.problems.extend(checked.problems);
        report.repair = Some(RepairReport { backups: index.backups().to_vec(), ..checked.repair });
        catalog = Catalog { index, ..checked.catalog };
    }
    for plan in set_aside {
        plan.carry_out(secondary, &choice.backups, &mut report).await?;
    }
    if let Some((_, mark)) = generation::unaccepted(&catalog.index) {
        warn_of_replacement(mark, &where_to_restore(&mark.replaces, &catalog, &report.earlier_wal));
    }
    Ok(report)
}

/// The last commits of a `generation` that was replaced may be in WAL that was set aside.
fn where_to_restore(generation: &str, catalog: &Catalog, set_aside: &[EarlierWal]) -> String {
    let here = catalog.last_sound_commit(generation).map(|last| last.point.key_order());
    let ends = set_aside.iter().flat_map(|wal| wal.windows.iter().map(|it| (&it.to, &wal.url)));
    let later =
        ends.filter(|(end, _)| end.generation == generation && Some(end.key_order()) > here);
    match later.max_by_key(|(end, _)| end.key_order()) {
        Some((end, url)) => format!(
            "that generation's latest state, commit {}, is only in {url}, so give that to `archiver \
             restore --latest` as --secondary; this secondary restores an older one",
            end.commit_seq
        ),
        None => SEE_BOTH.into(),
    }
}

/// The versions of one secondary's objects.
struct Histories {
    backups: Vec<ObjectHistory>,
    wal: Vec<ObjectHistory>,
}

impl Histories {
    async fn read(store: &dyn Store) -> Result<Self> {
        let (backups, wal) = tokio::try_join!(store.histories(keys::DIR), store.histories("wal/"))?;
        Ok(Self { backups, wal })
    }

    fn index(&self) -> Option<&ObjectHistory> {
        self.backups.iter().find(|history| history.key == keys::INDEX)
    }
}

/// Which version each object of a secondary should have.
struct Choice<'a> {
    backups: Vec<BackupHistory<'a>>,
    earlier_chains: Vec<StoredChain<'a>>,
    /// The chosen versions that are not the current ones, apart from the index.
    changes: Vec<Original<'a>>,
    index_change: Option<Original<'a>>,
    left_deleted: usize,
    /// The key of WAL after the chain's end that cannot be brought back.
    lost_end: Option<&'a str>,
}

impl<'a> Choice<'a> {
    async fn make(store: &dyn Store, histories: &'a Histories) -> Result<Self> {
        let backups = backups::pair(store, &histories.backups).await?;
        let archives: Vec<_> = backups.iter().flat_map(|it| it.newest().objects()).collect();
        let (earlier_chains, chain) = chains::split(store, &histories.wal).await?;

        let all = [&archives[..], &chain.objects()].concat();
        let wanted = [archives, chain.without_packed()].concat();
        let mut changes = without_pruned(store, histories.index(), wanted).await?;
        let deleted = |all: &[Original]| all.iter().filter(|it| it.history.is_deleted).count();
        let left_deleted = deleted(&all) - deleted(&changes);
        changes.extend(pins(store, &histories.backups, &changes).await?);
        changes.retain(|it| !it.is_current());
        let index = match histories.index() {
            Some(history) => last_sound(store, history, parse_index).await?.map(|it| it.1),
            None => None,
        };
        let index_change = index.filter(|it| !it.is_current());
        let lost_end = chain.lost_end(&histories.wal);
        Ok(Self { backups, earlier_chains, changes, index_change, left_deleted, lost_end })
    }

    fn newest_backups(&self) -> Vec<StoredBackup<'a>> {
        self.backups.iter().map(BackupHistory::newest).collect()
    }

    /// `prefix` leads from the secondary that `report` is about to this one.
    fn record(&self, prefix: &str, report: &mut UndeleteReport) {
        let changes = self.changes.iter().chain(&self.index_change);
        report.undeleted.extend(changes.map(|it| format!("{prefix}{}", it.key())));
        report.left_deleted += self.left_deleted;
        let lost = |key| format!("the bucket has no version of {prefix}{key}");
        report.problems.extend(self.lost_end.map(lost));
    }

    /// The objects come before the index, so that it never lists one that is still hidden.
    async fn bring_back(&self, secondary: &Secondary) -> Result<()> {
        let store = &*secondary.store;
        if self.index_change.is_none() {
            // A running daemon's prune would delete again what this index has given up.
            reclaim(secondary, &self.changes).await?;
        }
        let failures = undelete_all(store, &self.changes).await;
        if let Some(index) = self.index_change {
            store.undelete(index.history, index.version).await?;
            reclaim(secondary, &self.changes).await?;
        }
        let Some((_, cause)) = failures.first() else { return Ok(()) };
        let keys: Vec<_> = failures.iter().map(|(key, _)| key.clone()).collect();
        bail!(
            "{} could not be brought back ({}): {cause:#}; the rest is back, and running this \
             again goes on from there",
            count(keys.len(), "object"),
            first_few(&keys)
        )
    }
}

/// The archive that `key` is, or is the entry of.
fn archive_key(key: &str) -> &str {
    key.strip_suffix(".json").unwrap_or(key)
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
