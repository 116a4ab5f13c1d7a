//! Lists the copies in the target's index, in the source's order and with its marks.

use std::{
    cmp::Ordering,
    collections::{BTreeMap, HashSet},
};

use anyhow::Result;

use super::{
    Copier, CopyReport,
    twins::{Twins, is_same_archive},
};
use crate::{
    catalog::generation,
    entry::Entry,
    secondary::{index::Index, rebuild::commit_of_key},
    time::Time,
};

impl Copier<'_> {
    /// Returns the index as it is then.
    pub(super) async fn list(&self, entries: &[Entry], report: &mut CopyReport) -> Result<Index> {
        let Self { source, target, .. } = self;
        let decide = |mut index: Index| async move {
            // Read after the target's, so that a slow run cannot undo what a later one has listed.
            let original = source.secondary.read_index().await?;
            let warnings = self.add_entries(&mut index, entries, original);
            Ok((index, warnings))
        };
        let (index, warnings) =
            target.secondary.update_index(target.catalog.index.clone(), decide).await?;
        report.warnings.extend(warnings);

        // Ours after a lost race, and the damaged ones that have been replaced.
        let tombstoned = index.tombstoned();
        let damaged = target.catalog.backups().iter().filter(|it| !target.catalog.is_intact(it));
        let spare = entries.iter().chain(damaged).map(Entry::key);
        let spare = spare.filter(|key| tombstoned.contains(key));
        for key in Vec::from_iter(spare) {
            if let Err(error) = target.secondary.delete_tombstoned(key).await {
                tracing::warn!("a spare copy stays until a prune deletes it: {error:#}");
            }
        }
        Ok(index)
    }

    /// Changes the target's `index`. Returns a warning for each way in which it cannot follow.
    pub(super) fn add_entries(
        &self,
        index: &mut Index,
        entries: &[Entry],
        mut original: Index,
    ) -> Vec<String> {
        let (target, now) = (&self.target.objects, self.target.secondary.clock.now());
        self.source.objects.adopt_into(&mut original, now);
        target.adopt_into(index, now);
        let forgotten = forgotten_database(index, &original);
        index.insert(entries, &target.defective_keys(), now);
        follow_entries(index, &original);
        let later = follow_newest(index, &original).map(|later| {
            format!("the copy has {later}, which is newer than all in the secondary; it stays")
        });
        let waiting = forgotten.map(|forgotten| {
            forgotten.mark_successors(index);
            format!(
                "the secondary knows nothing of generation {}, so nothing shows that its \
                 replacement was accepted; the copy keeps all of it until `archiver accept` is \
                 run on the copy",
                forgotten.last.generation()
            )
        });
        record_given(index, &original);
        later.into_iter().chain(waiting).collect()
    }
}

/// A database in the target whose replacement waits to be accepted, and of which the source has no
/// trace. The source may have been wiped, so its marks, or their absence, say nothing of it.
struct Forgotten {
    last: Entry,
    /// The keys of the backups that were marked as replacing it.
    marked: HashSet<String>,
}

fn forgotten_database(index: &Index, source: &Index) -> Option<Forgotten> {
    let name = &generation::unaccepted(index)?.1.replaces;
    let backups = || index.backups().iter().filter(|it| it.generation() == name);
    let pruned = pruned_commits(source);
    let was_pruned = |it: &Entry| commit_of_key(&it.key).is_some_and(|it| pruned.contains(&it));
    let knows = |it: &Entry| {
        let restored = it.restored_from.as_ref().and_then(|from| from.generation.as_ref());
        it.generation() == name || restored == Some(name)
    };
    if source.backups().iter().any(knows) || backups().any(was_pruned) {
        return None;
    }
    let is_marked = |it: &&Entry| it.unaccepted.as_ref().is_some_and(|it| it.replaces == *name);
    let marked = index.backups().iter().filter(is_marked).map(|it| it.key.clone()).collect();
    Some(Forgotten { last: backups().next_back()?.clone(), marked })
}

impl Forgotten {
    fn mark_successors(&self, index: &mut Index) {
        let follows = |it: &&Entry| self.marked.contains(it.key()) || it.rank() > self.last.rank();
        let successors = index.backups().iter().filter(follows).map(|it| it.key.clone());
        for key in Vec::from_iter(successors) {
            index.edit(&key, |entry| entry.mark_as_replacing(self.last.generation()));
        }
    }
}

fn pruned_commits(index: &Index) -> HashSet<(u64, Time)> {
    index.tombstoned().into_iter().filter_map(commit_of_key).collect()
}

/// Carries over what the source has learnt of its backups since they were copied.
fn follow_entries(index: &mut Index, source: &Index) {
    let twins = Twins::among(index.backups());
    let mut originals = BTreeMap::new();
    for original in source.backups().iter().filter(|entry| !entry.inferred) {
        let twin = twins.of(original).filter(|twin| twin.copied_at.is_some());
        originals.extend(twin.map(|twin| (twin.key(), (twin, original))));
    }
    let changed = originals.into_values().filter_map(|(twin, original)| {
        Some(brought_up_to_date(twin.clone(), original)).filter(|updated| updated != twin)
    });
    for updated in Vec::from_iter(changed) {
        index.edit(&updated.key.clone(), |entry| *entry = updated);
    }
}

fn brought_up_to_date(mut twin: Entry, original: &Entry) -> Entry {
    if twin.inferred {
        twin.identify(&original.commit());
    }
    twin.observed_at.clone_from(&original.observed_at);
    twin.ranked_at.clone_from(&original.ranked_at);
    if twin.ranked_at() != original.ranked_at() {
        twin.ranked_at = Some(original.ranked_at().into());
    }
    twin.unaccepted.clone_from(&original.unaccepted);
    twin.first_generation &= original.first_generation;
    if twin.damaged.is_none() && !original.is_damaged_in_store() && is_same_archive(&twin, original)
    {
        twin.damaged.clone_from(&original.damaged);
    }
    twin
}

/// Makes the source's newest backup the target's, and takes over the acceptance of its generation.
///
/// A backup that the source has lost without pruning it keeps its place, and is returned if that is
/// the top.
fn follow_newest(index: &mut Index, source: &Index) -> Option<Entry> {
    let newest = Twins::among(index.backups()).of(source.newest()?)?.clone();
    let pruned = pruned_commits(source);
    let is_earlier = |it: &&Entry| {
        it.commit_id() != newest.commit_id()
            && it.copied_at.is_some()
            && (it.succession(&newest) == Some(Ordering::Less)
                || commit_of_key(&it.key).is_some_and(|commit| pruned.contains(&commit)))
    };
    let above = index.backups().iter().filter(|it| it.rank() > newest.rank());
    for key in Vec::from_iter(above.filter(is_earlier).map(|it| it.key.clone())) {
        index.edit(&key, |entry| entry.rank_below(&newest));
    }
    let top = index.newest()?;
    if top.commit_id() != newest.commit_id() {
        return Some(top.clone());
    }
    if generation::unaccepted(source).is_none() && generation::unaccepted(index).is_some() {
        index.accept_generation();
    }
    None
}

/// Tombstones expire, so they cannot tell for long which of the source's backups have been here.
fn record_given(index: &mut Index, source: &Index) {
    let (twins, tombstoned) = (Twins::among(index.backups()), index.tombstoned());
    let mut given = index.copied().clone();
    let was_given = |it: &&Entry| {
        given.backups.contains(it.key()) || tombstoned.contains(it.key()) || twins.of(it).is_some()
    };
    let backups = source.backups().iter().filter(was_given).map(|it| it.key.clone()).collect();
    given.backups = backups;
    index.set_copied(given);
}
