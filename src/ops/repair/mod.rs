//! Rebuilds a lost or broken index from what lies in the store. It reads and deletes no archive.

pub(crate) mod undelete;

use std::collections::{BTreeMap, HashSet};

use anyhow::Result;
use futures::{StreamExt, TryStreamExt, stream};
use serde::Serialize;

use crate::{
    catalog::{
        generation, infer,
        load::{Scope, infer_pruned_wal, load_with},
    },
    entry::{Entry, Replacement},
    secondary::{
        Secondary,
        index::{Index, WalRange, behind_successor, mark_newcomers},
        inventory::{self, Inventory},
        keys,
        wal::chain::Chain,
    },
};

const IN_FLIGHT: usize = 16;
const SEE_BOTH: &str = "`archiver restore --latest` shows both";

/// The state in which the index was found.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Found {
    Missing,
    Broken,
    Readable,
}

#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct RepairReport {
    pub found: Found,
    /// Whether the index was replaced, or in a dry run would be.
    pub changed: bool,
    pub dry_run: bool,
    /// The key of the copy of the index that was replaced.
    pub copy: Option<String>,
    /// Where the WAL starts, if the index did not know that what came before is gone.
    pub first_wal_chunk: Option<u64>,
    /// What the index now lists, newest last.
    pub backups: Vec<Entry>,
    /// The keys among those that it did not list before.
    pub added: Vec<String>,
    /// Archives that stay unlisted, since nothing says which commit they hold.
    pub ignored: Vec<String>,
    /// What is wrong with archives that are gone or have another size, by key.
    pub flawed: BTreeMap<String, String>,
}

/// Which is believed where an index that can be read differs from the entry beside an archive.
#[derive(Clone, Copy, PartialEq)]
enum Trust {
    Index,
    Entries,
}

pub(crate) async fn run(secondary: &Secondary, dry_run: bool) -> Result<RepairReport> {
    let report = repair(secondary, dry_run, Trust::Index).await?;
    let waiting = report.backups.last().and_then(|newest| newest.unaccepted.as_ref());
    if let Some(mark) = waiting.filter(|_| report.changed) {
        warn_of_replacement(mark, SEE_BOTH);
    }
    Ok(report)
}

fn warn_of_replacement(mark: &Replacement, advice: &str) {
    tracing::warn!(
        "the newest backups are of another database than generation {}, perhaps of an empty one; \
         {advice}, and all is kept until `archiver accept`",
        mark.replaces
    );
}

async fn repair(secondary: &Secondary, dry_run: bool, trust: Trust) -> Result<RepairReport> {
    let (before, is_broken) = secondary.salvage_index().await?;
    let found = match (is_broken, before.exists()) {
        (true, _) => Found::Broken,
        (false, true) => Found::Readable,
        (false, false) => Found::Missing,
    };
    if found == Found::Missing {
        secondary.check_place().await?;
    }
    // Only the first reading can be a salvaged one: after a lost race the index must parse.
    let mut is_salvaged = is_broken;
    let mut decide = |index: Index| {
        let is_salvaged = std::mem::take(&mut is_salvaged);
        async move {
            let inventory = secondary.inventory(keys::DIR).await?;
            let is_suspect = is_salvaged || trust == Trust::Entries;
            let backups = rebuild(secondary, &index, &inventory, is_suspect).await?;
            let kept_wal = unrecorded_wal_ranges(secondary, &index).await?;
            let differs = is_salvaged || backups != index.backups() || kept_wal.is_some();
            let copy = if differs && !dry_run { secondary.copy_index().await? } else { None };
            let mut index = index.relist(&backups)?;
            index.keep_wal(&kept_wal.unwrap_or_default());
            Ok((index, (inventory, copy)))
        }
    };
    let (after, (inventory, copy)) = match dry_run {
        true => decide(before.clone()).await?,
        false => secondary.update_index(before.clone(), decide).await?,
    };

    let (was_known, is_known) = (before.known_keys(), after.known_keys());
    let listed = || after.backups().iter();
    let defect = |entry: &Entry| {
        Some((entry.key.clone(), inventory::defect(entry, inventory.get(&entry.key))?))
    };
    let archives = inventory.archives().map(|meta| meta.key.clone());
    let vanished = inventory.vanished().filter(|key| !is_known.contains(key));
    let vanished =
        vanished.map(|key| (key.into(), "only its entry is left, so it is not listed".into()));
    let new_floor = after.wal_floor().filter(|_| before.wal_floor().is_none());
    Ok(RepairReport {
        found,
        changed: is_broken || after.backups() != before.backups() || new_floor.is_some(),
        first_wal_chunk: new_floor.map(|floor| floor.chunk),
        dry_run,
        copy,
        backups: after.backups().to_vec(),
        added: listed().map(|it| it.key.clone()).filter(|it| !was_known.contains(&**it)).collect(),
        ignored: archives.filter(|key| !is_known.contains(key.as_str())).collect(),
        flawed: listed().filter_map(defect).chain(vanished).collect(),
    })
}

/// What the index should list, newest last. A sound index is believed over the entry beside an
/// archive, which knows nothing of later checks; a salvaged one only as far as the two agree.
async fn rebuild(
    secondary: &Secondary,
    index: &Index,
    inventory: &Inventory,
    is_salvaged: bool,
) -> Result<Vec<Entry>> {
    let mut backups: BTreeMap<_, _> =
        index.backups().iter().map(|entry| (entry.key.as_str(), entry.clone())).collect();
    backups.retain(|key, _| !is_salvaged || inventory.get(key).is_some());
    let tombstoned: HashSet<_> = index.tombstoned();
    let archives = || inventory.archives().filter(|meta| !tombstoned.contains(meta.key.as_str()));

    let is_settled = |key: &str| !is_salvaged && backups.get(key).is_some_and(|it| !it.inferred);
    let described = archives()
        .map(|meta| meta.key.as_str())
        .filter(|key| !is_settled(key) && inventory.get(&keys::sidecar(key)).is_some());
    let reads: Vec<_> = described
        .map(|key| async move { anyhow::Ok((key, secondary.read_sidecar(key).await?)) })
        .collect();
    let mut reads = stream::iter(reads).buffered(IN_FLIGHT);
    let newest = index.backups().iter().rfind(|entry| !entry.inferred && !is_salvaged);
    let generations = index.backups().iter().map(Entry::generation).collect();
    while let Some((key, sidecar)) = reads.try_next().await? {
        let Some(sidecar) = sidecar else { continue };
        if !backups.get(key).is_some_and(|listed| agree(listed, &sidecar)) {
            backups.insert(key, behind_successor(sidecar, newest, &generations));
        }
    }

    let bare: Vec<_> = archives().filter(|meta| !backups.contains_key(meta.key.as_str())).collect();
    // In the index's own order where ranks are equal, so that a second run changes nothing.
    let mut listed: Vec<_> =
        index.backups().iter().filter_map(|entry| backups.remove(entry.key.as_str())).collect();
    listed.extend(backups.into_values());
    let mut inferred = infer::entries(&bare, &listed);
    mark_new_databases(secondary, index, &mut inferred).await?;
    listed.extend(inferred);
    listed.sort_by_key(Entry::rank);
    mark_newcomers(&mut listed);
    Ok(listed)
}

/// The WAL that is left, if the index knows of no prune, or of an earlier one than the last.
async fn unrecorded_wal_ranges(
    secondary: &Secondary,
    index: &Index,
) -> Result<Option<Vec<WalRange>>> {
    let chain = Chain::list(&secondary.store, 1).await?;
    let is_there =
        |range: &WalRange| !chain.spans_in(range.first_chunk, range.first_chunk).is_empty();
    let recorded = index.wal_ranges();
    if index.wal_floor().is_some() && recorded.iter().all(is_there) {
        return Ok(None);
    }
    let mut repaired = index.clone();
    let inferred = infer_pruned_wal(&chain).await?;
    repaired.keep_wal(inferred.as_deref().unwrap_or_default());
    Ok(inferred.filter(|_| repaired.wal_ranges() != recorded))
}

/// An archive that is later than the last known commit, and has no higher number, is of a database
/// that replaced the known one. Listing it must not accept that.
async fn mark_new_databases(
    secondary: &Secondary,
    index: &Index,
    inferred: &mut [Entry],
) -> Result<()> {
    if inferred.is_empty() {
        return Ok(());
    }
    let catalog = load_with(secondary, index.clone(), Scope::LastWindow).await?.0;
    let Some(last) = catalog.current_generation().and_then(|name| catalog.last_commit(name)) else {
        return Ok(());
    };
    let waiting = generation::unaccepted(&catalog.index).map(|(_, mark)| mark.clone());
    let replaces = last.point.generation.clone();
    let mark = waiting.unwrap_or(Replacement { replaces, returned: false });
    let later = inferred.iter_mut().filter(|it| it.point().key_order() > last.point.key_order());
    for entry in later.skip_while(|it| it.commit_seq > last.point.commit_seq) {
        entry.unaccepted = Some(mark.clone());
    }
    Ok(())
}

fn agree(listed: &Entry, sidecar: &Entry) -> bool {
    !listed.inferred
        && listed.commit_id() == sidecar.commit_id()
        && (listed.size_bytes, listed.sha256) == (sidecar.size_bytes, sidecar.sha256)
        && (listed.start_lsn, listed.end_lsn) == (sidecar.start_lsn, sidecar.end_lsn)
        && (listed.damaged.is_some() || sidecar.damaged.is_none())
}
