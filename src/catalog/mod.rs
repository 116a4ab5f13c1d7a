//! The catalog: which states of the database a secondary can restore.
//!
//! A secondary has two records, the backup index and the WAL chain, and this is the one place that
//! joins them. [`load`] reads the store once. All else here is pure: [`resolve`] turns a target
//! into a restore plan or a refusal, and `retention` decides from the same value what may go.

pub(crate) mod generation;
pub(crate) mod infer;
pub(crate) mod load;
pub(crate) mod resolve;
pub(crate) mod target;
#[cfg(test)]
pub(crate) mod testing;
pub(crate) mod window;

use std::{
    cmp::Ordering,
    collections::{BTreeMap, BTreeSet},
};

use self::window::Window;
use crate::{
    commit::Point,
    entry::Entry,
    secondary::{
        index::Index,
        pins::{Pin, Pins},
        rebuild::commit_of_key,
    },
    text::{count, first_few},
    time::Time,
};

#[derive(Debug, Clone, Default)]
pub(crate) struct Catalog {
    /// The stored index, with the `unlisted` backups added.
    pub index: Index,
    /// The keys of whole backups that the stored index lacks, as when an older one was put back.
    pub unlisted: BTreeSet<String>,
    /// An archive with no entry anywhere, whose name shows a later commit than all that is known.
    pub stray: Option<Entry>,
    /// The keys of all archives that have no entry anywhere.
    pub undescribed: Vec<String>,
    /// What is wrong with the objects of backups that are gone or have another size, by key.
    pub defects: BTreeMap<String, String>,
    /// Empty unless the catalog was loaded for all windows, or for a pin.
    pub pins: Pins,
    /// Oldest first.
    pub windows: Vec<Window>,
    /// What is wrong with the WAL, as far as that shows without reading every chunk.
    pub problems: Vec<String>,
    /// The places where chunks after a window's last readable one are damaged or gone.
    pub lost_tails: Vec<LostTail>,
    /// For a target that names an XID, what the WAL shows of it.
    pub search: resolve::transaction::Search,
}

/// Chunks that cannot be read, and may have held a generation's last commits.
#[derive(Debug, Clone)]
pub(crate) struct LostTail {
    /// The generation of the window that they follow, if any of it is left.
    pub generation: Option<String>,
    pub last_chunk: u64,
    /// A time by which they had been written, if anything tells.
    pub written_by: Option<Time>,
    pub problem: String,
}

/// A commit that the secondary has a record of. It need not be restorable.
#[derive(Debug, Clone)]
pub(crate) struct ArchivedCommit {
    pub point: Point,
    /// When the primary was seen at it, by the archiver's clock.
    pub observed_at: Time,
}

impl ArchivedCommit {
    pub fn of_backup(entry: &Entry) -> Self {
        Self { point: entry.point(), observed_at: entry.observed_at() }
    }
}

impl Catalog {
    /// Newest last.
    pub fn backups(&self) -> &[Entry] {
        self.index.backups()
    }

    /// The backups that the stored index has.
    pub fn listed(&self) -> impl DoubleEndedIterator<Item = &Entry> {
        self.backups().iter().filter(|entry| self.is_listed(entry))
    }

    pub fn is_listed(&self, entry: &Entry) -> bool {
        !self.unlisted.contains(&entry.key)
            && self.stray.as_ref().is_none_or(|it| it.key != entry.key)
    }

    /// What is wrong with a backup's object, or with the database in it.
    pub fn damage<'a>(&'a self, entry: &'a Entry) -> Option<&'a str> {
        self.defects.get(&entry.key).map(String::as_str).or(entry.damage())
    }

    pub fn is_sound(&self, entry: &Entry) -> bool {
        self.damage(entry).is_none()
    }

    /// Whether its object is as it was written. The database in it may still be damaged.
    pub fn is_intact(&self, entry: &Entry) -> bool {
        !entry.is_damaged_in_store() && !self.defects.contains_key(&entry.key)
    }

    /// The backups that `pin` keeps, newest first.
    pub fn pinned(&self, pin: &Pin) -> Vec<&Entry> {
        pin.backups(&self.index, |entry| self.is_intact(entry))
    }

    /// The generation that the primary was last seen in.
    pub fn current_generation(&self) -> Option<&str> {
        let newest = self.index.newest();
        // A window outlives its base only where the base was lost together with its entry.
        let is_orphaned = |end: &Point| {
            self.backups().iter().all(|entry| {
                entry.generation() != end.generation && entry.committed_at() < end.committed_at
            })
        };
        // A generation's name that was made up says nothing against WAL that goes on past it.
        let passes_unnamed = |end: &Point| {
            newest.is_some_and(|it| {
                !it.has_known_generation() && it.point().key_order() <= end.key_order()
            })
        };
        let end = self.windows.last().and_then(Window::end);
        let followed = end.filter(|end| is_orphaned(end) || passes_unnamed(end));
        followed.map(|end| end.generation.as_str()).or(newest.map(Entry::generation))
    }

    /// Every generation, the latest first.
    pub fn generations(&self) -> Vec<&str> {
        let of_backups = self.backups().iter().rev().map(Entry::generation);
        let of_windows = self.windows.iter().rev().map(Window::generation);
        let mut seen = BTreeSet::new();
        of_backups.chain(of_windows).filter(|name| seen.insert(*name)).collect()
    }

    /// Newest last.
    pub fn backups_of<'a>(
        &'a self,
        generation: &'a str,
    ) -> impl DoubleEndedIterator<Item = &'a Entry> {
        self.backups().iter().filter(move |entry| entry.generation() == generation)
    }

    /// Oldest first.
    pub fn windows_of<'a>(
        &'a self,
        generation: &'a str,
    ) -> impl DoubleEndedIterator<Item = &'a Window> {
        self.windows.iter().filter(move |window| window.generation() == generation)
    }

    /// The generation's last archived commit, from a backup or from WAL.
    pub fn last_commit(&self, generation: &str) -> Option<ArchivedCommit> {
        let window = self.windows_of(generation).rfind(|window| window.end().is_some());
        self.later(self.backups_of(generation).next_back(), window)
    }

    /// The lost chunks that may have held a later commit of the generation than its last known one.
    pub fn lost_tail(&self, generation: &str) -> Option<&LostTail> {
        let backed_up_at = self.backups_of(generation).map(Entry::observed_at).max();
        self.lost_tails.iter().find(|tail| {
            tail.generation.as_ref().is_none_or(|name| name == generation)
                && self.windows_of(generation).all(|it| it.chunks.first_chunk < tail.last_chunk)
                && tail.written_by.is_none_or(|time| backed_up_at <= Some(time))
        })
    }

    /// The generation's last commit that restores to a sound database.
    pub fn last_sound_commit(&self, generation: &str) -> Option<ArchivedCommit> {
        let backup = self.backups_of(generation).rfind(|entry| self.is_sound(entry));
        let window = self.windows_of(generation).rfind(|window| window.has_sound_base());
        self.later(backup, window)
    }

    /// The later of a backup's commit and the end of a window of its generation.
    fn later(&self, backup: Option<&Entry>, window: Option<&Window>) -> Option<ArchivedCommit> {
        let (own, end) = (backup.map(ArchivedCommit::of_backup), window.and_then(Window::archived));
        let (Some(backup), Some(window), Some(x), Some(y)) = (backup, window, &own, &end) else {
            return own.or(end);
        };
        let order = if window.contradicted.contains(&backup.key) {
            None
        } else if window.bases.iter().any(|base| base.backup.commit_id() == backup.commit_id()) {
            Some(backup.commit_seq.cmp(&y.point.commit_seq))
        } else {
            x.point.succession(&y.point).filter(|_| !self.shows_rollback(backup, &y.point))
        };
        // Where the commits' numbers do not tell, it is the one that the primary was seen at last.
        match order.filter(|order| order.is_ne()).unwrap_or(x.observed_at.cmp(&y.observed_at)) {
            Ordering::Greater => own,
            _ => end,
        }
    }

    /// Whether the index shows that the primary came back to `backup` from `end` or beyond.
    fn shows_rollback(&self, backup: &Entry, end: &Point) -> bool {
        let is_undone = |it: &Entry| {
            it.rank() < backup.rank()
                && it.succession(backup) == Some(Ordering::Greater)
                && it.committed_at() >= end.committed_at
        };
        self.backups_of(backup.generation()).any(|it| is_undone(it) && self.is_listed(it))
    }

    /// A warning that names the backups which the stored index lacks.
    pub fn unlisted_warning(&self) -> Option<String> {
        let mut keys: Vec<_> = self.unlisted.iter().chain(&self.undescribed).collect();
        keys.sort_by_key(|key| std::cmp::Reverse(commit_of_key(key).map(|(_, time)| time)));
        (!keys.is_empty()).then(|| {
            format!(
                "the index does not know {} in the store ({}); it may be an older copy, and \
                 `archiver repair-index` brings it up to date",
                count(keys.len(), "archive"),
                first_few(&keys)
            )
        })
    }
}
