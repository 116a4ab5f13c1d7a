//! What the secondary holds of one database, and how the primary stands against that.

use anyhow::Result;

use super::wait::{Wait, precedes};
use crate::{
    catalog::{
        Catalog, generation,
        load::{Scope, load},
        resolve::resolve,
        target::{Select, Target},
    },
    commit::{Commit, Point},
    entry::Entry,
    ops::alarm::Alarm,
    primary::{
        Primary,
        manifest::{Manifest, State},
    },
    secondary::Secondary,
    time::Time,
};

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum ArchiveStatus {
    /// The current commit is archived.
    Current,
    /// Commits wait to be archived.
    Waiting,
    /// The database was moved away on purpose.
    Moved,
    /// It has no backup.
    Unprotected,
    /// Its newest backup is damaged or gone, or its last archived commit cannot be restored.
    Damaged,
    /// It has backups, and the primary has no manifest.
    Vanished,
    /// Neither store has anything.
    Empty,
    /// A store could not be read.
    Unknown,
    /// Another database has taken its place, and nobody has accepted that.
    Replaced,
}

impl ArchiveStatus {
    pub const ALL: [Self; 9] = {
        use ArchiveStatus::*;
        [Current, Waiting, Moved, Unprotected, Damaged, Vanished, Empty, Unknown, Replaced]
    };

    pub fn name(self) -> String {
        format!("{self:?}").to_lowercase()
    }

    /// Whether nothing is wrong, as long as no commit waits too long.
    pub fn is_sound(self) -> bool {
        matches!(self, Self::Current | Self::Waiting | Self::Moved)
    }
}

/// The little of the catalog that status needs, so that a daemon can keep one for each database.
#[derive(Debug, Clone)]
pub(crate) struct Archived {
    pub backups: u64,
    pub bytes: u64,
    pub marked_damaged: u64,
    pub newest: Option<Entry>,
    /// What [`Primary::state_after`] needs, where the backups are of a datadir or a tarball.
    pub last_state: Option<Box<Entry>>,
    /// What is wrong with `newest`, or else why the last archived commit cannot be restored.
    pub defect: Option<String>,
    /// The newest backup that is not known to be damaged, and when the primary was last seen at it.
    pub(super) sound: Option<(Point, Time)>,
    /// The last commit whose WAL is archived.
    pub wal: Option<Point>,
    /// Whether `restore --latest` can use that WAL: it has a sound base, and is of the current generation.
    pub(super) is_wal_restorable: bool,
    pub(super) unlisted_warning: Option<String>,
    generations: generation::History,
}

impl Archived {
    /// Reads no archive, so a cold class costs nothing here.
    pub async fn read(secondary: &Secondary) -> Result<Self> {
        Ok(Self::of(&load(secondary, Scope::LastWindow).await?.0, secondary.clock.now()))
    }

    pub fn of(catalog: &Catalog, now: Time) -> Self {
        let (all, window) = (catalog.backups(), catalog.windows.last());
        let sound = all.iter().rfind(|entry| catalog.is_sound(entry));
        Self {
            backups: all.len() as u64,
            bytes: all.iter().fold(0, |sum: u64, entry| sum.saturating_add(entry.size_bytes)),
            marked_damaged: all.iter().filter(|entry| entry.damaged.is_some()).count() as u64,
            newest: all.last().cloned(),
            last_state: catalog
                .index
                .last_state()
                .filter(|it| it.source.is_some())
                .cloned()
                .map(Box::new),
            defect: defect(catalog, now),
            sound: sound.map(|entry| (entry.point(), entry.observed_at())),
            wal: window.and_then(|window| window.reached.clone()),
            is_wal_restorable: window.is_some_and(|it| {
                it.has_sound_base() && Some(it.generation()) == catalog.current_generation()
            }),
            unlisted_warning: catalog.unlisted_warning(),
            generations: generation::History::of(&catalog.index),
        }
    }

    /// Takes the word of a follower, which has checked its base. Returns whether that changes anything.
    pub fn advance_wal(&mut self, point: Point) -> bool {
        self.is_wal_restorable = true;
        self.wal.replace(point.clone()) != Some(point)
    }

    /// How the primary stands against this, which was read just before it.
    pub fn judge(
        &self,
        state: &State,
        now: Time,
        auto_accept: bool,
    ) -> (ArchiveStatus, Option<Wait>) {
        let (wait, is_replaced) = match state {
            State::Committed(manifest) => (
                self.wait(&manifest.commit, now),
                !auto_accept && self.generations.replacement_by(manifest).is_some(),
            ),
            State::Empty | State::Moved(_) => (None, false),
        };
        let status = match state {
            State::Empty if self.newest.is_none() => ArchiveStatus::Empty,
            State::Empty => ArchiveStatus::Vanished,
            // `restore --latest` is refused until the index has the acceptance.
            _ if is_replaced || self.generations.waiting.is_some() => ArchiveStatus::Replaced,
            _ if self.defect.is_some() => ArchiveStatus::Damaged,
            State::Moved(_) => ArchiveStatus::Moved,
            _ if self.newest.is_none() => ArchiveStatus::Unprotected,
            _ if wait.is_some() => ArchiveStatus::Waiting,
            _ => ArchiveStatus::Current,
        };
        (status, wait)
    }

    /// `None` if `commit` is archived.
    fn wait(&self, commit: &Commit, now: Time) -> Option<Wait> {
        let backup = self.sound.as_ref().map(|(point, _)| point);
        // WAL restores nothing without a backup under it.
        let wal = self.wal.as_ref().filter(|_| self.is_wal_restorable);
        if backup.into_iter().chain(wal).any(|it| it.id() == commit.id()) {
            return None;
        }
        let precedes = |it: &&Point| precedes(it, commit);
        let is_later = |wal: &&Point| {
            backup.filter(precedes).is_none_or(|backup| backup.commit_seq < wal.commit_seq)
        };
        Some(match wal.filter(precedes).filter(is_later) {
            Some(wal) => Wait::after(Some(wal), None, commit, now),
            None => Wait::after(backup, self.sound.as_ref().map(|(_, at)| *at), commit, now),
        })
    }

    /// The wait for the follower alone. `None` if it has caught up, or there is no WAL to follow.
    pub fn wal_wait(&self, manifest: &Manifest, now: Time) -> Option<Wait> {
        let (commit, wal) = (&manifest.commit, self.wal.as_ref()?);
        let is_behind = manifest.flush_lsn.is_some() && wal.id() != commit.id();
        is_behind.then(|| Wait::after(Some(wal), None, commit, now))
    }

    /// What to say and to run, if `status` means that the primary has lost its database.
    pub fn alarm(
        &self,
        status: ArchiveStatus,
        state: &State,
        primary: &Primary,
        secondary: &Secondary,
    ) -> Option<Alarm> {
        let mark = match (status, state) {
            (ArchiveStatus::Vanished, _) => {
                return Some(Alarm::vanished_after(self.newest.as_ref(), primary, secondary));
            }
            (ArchiveStatus::Replaced, State::Committed(manifest)) => {
                self.generations.replacement_by(manifest)
            }
            (ArchiveStatus::Replaced, _) => None,
            _ => return None,
        };
        Some(Alarm::replaced(
            primary,
            secondary,
            mark.as_ref().or(self.generations.waiting.as_ref())?,
        ))
    }
}

fn defect(catalog: &Catalog, now: Time) -> Option<String> {
    let newest = catalog.index.newest()?;
    if let Some(damage) = catalog.damage(newest) {
        let first =
            if catalog.is_intact(newest) { "repair the database, commit, and " } else { "" };
        return Some(format!(
            "the newest backup, {newest}, is damaged: {damage}; {first}take a new backup"
        ));
    }
    let generation = catalog.current_generation().map(Into::into);
    let why = match resolve(
        catalog,
        &Target { select: Select::Latest, generation, keys: Vec::new() },
        now,
    ) {
        Ok(plan) => {
            let base = plan.route.backup();
            format!("the WAL's base, {base}, is damaged: {}", catalog.damage(base)?)
        }
        Err(refusal) => refusal.reason,
    };
    Some(format!("{why}; take a new backup"))
}
