//! Is everything that the primary has committed archived?
//!
//! The age of the newest backup does not say: an idle database's is old, and all is well. Nor does
//! the age of the current commit: a busy database's is young while backups fail for days. What
//! counts is the oldest commit that is not archived.

mod wait;

use std::time::Duration;

use anyhow::Result;
use serde::Serialize;

pub(crate) use self::wait::{Wait, snapshot_seq};
use crate::{
    catalog::timeline,
    commit::{Commit, Point},
    entry::Entry,
    error::damaged,
    primary::{Primary, manifest::State},
    secondary::{Secondary, index::Index, inventory},
    time::{Stamp, Time},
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
    /// Its newest backup is damaged or gone.
    Damaged,
    /// It has backups, and the primary has no manifest.
    Vanished,
    /// Neither store has anything.
    Empty,
    /// A store could not be read.
    Unknown,
}

impl ArchiveStatus {
    pub const ALL: [Self; 8] = {
        use ArchiveStatus::*;
        [Current, Waiting, Moved, Unprotected, Damaged, Vanished, Empty, Unknown]
    };

    pub fn name(self) -> String {
        format!("{self:?}").to_lowercase()
    }

    /// Whether nothing is wrong, as long as no commit waits too long.
    pub fn is_sound(self) -> bool {
        matches!(self, Self::Current | Self::Waiting | Self::Moved)
    }
}

/// What the secondary holds of one database.
#[derive(Debug, Clone)]
pub(crate) struct Archived {
    pub backups: u64,
    pub bytes: u64,
    pub marked_damaged: u64,
    pub newest: Option<Entry>,
    /// What is wrong with `newest`.
    pub defect: Option<String>,
    /// The newest backup that is not known to be damaged.
    sound: Option<Point>,
    /// When the primary was last known to be at `sound`.
    seen_at: Option<Time>,
    /// The last commit whose WAL is archived.
    pub wal: Option<Point>,
}

impl Archived {
    /// Reads no archive, so a cold class costs nothing here.
    pub async fn read(secondary: &Secondary) -> Result<Self> {
        let ((backups, _), wal) =
            tokio::try_join!(Self::read_backups(secondary), timeline::head(secondary))?;
        Ok(Self { wal, ..backups })
    }

    /// [`Self::read`] without the WAL, and the index that it went by.
    pub async fn read_backups(secondary: &Secondary) -> Result<(Self, Index)> {
        let mut index = secondary.read_index().await?;
        let defect = loop {
            let Some(newest) = index.newest().cloned() else { break None };
            if let Some(damage) = newest.damage() {
                break Some(damage.to_owned());
            }
            let object = secondary.store.head(&newest.key).await?;
            let Some(defect) = inventory::defect(&newest, object.as_ref()) else { break None };
            // Another run may have replaced and pruned it between the two reads.
            index = secondary.read_index().await?;
            if index.newest().is_some_and(|it| it.key == newest.key) {
                break Some(defect);
            }
        };
        let all = index.backups();
        let sound = all.iter().rev().skip(defect.is_some().into()).find(|it| it.damaged.is_none());
        let archived = Self {
            backups: all.len() as u64,
            bytes: all.iter().fold(0, |sum: u64, entry| sum.saturating_add(entry.size_bytes)),
            marked_damaged: all.iter().filter(|entry| entry.damaged.is_some()).count() as u64,
            newest: index.newest().cloned(),
            defect,
            sound: sound.map(wait::point_of),
            seen_at: sound.map(taken_at),
            wal: None,
        };
        Ok((archived, index))
    }

    /// The newest backup, if it is sound and of `commit`.
    pub fn backup_of(&self, commit: &Commit) -> Option<&Entry> {
        self.newest.as_ref().filter(|it| self.defect.is_none() && it.commit_id() == commit.id())
    }

    /// How the primary stands against this, which was read just before it.
    pub fn judge(&self, state: &State, now: Time) -> (ArchiveStatus, Option<Wait>) {
        let wait = match state {
            State::Committed(manifest) => Wait::of(&manifest.commit, self, now),
            State::Empty | State::Moved(_) => None,
        };
        let standing = match state {
            State::Empty if self.newest.is_none() => ArchiveStatus::Empty,
            State::Empty => ArchiveStatus::Vanished,
            _ if self.defect.is_some() => ArchiveStatus::Damaged,
            State::Moved(_) => ArchiveStatus::Moved,
            _ if self.newest.is_none() => ArchiveStatus::Unprotected,
            _ if wait.is_some() => ArchiveStatus::Waiting,
            _ => ArchiveStatus::Current,
        };
        (standing, wait)
    }
}

/// When the run that stored `entry` looked at the primary.
pub(crate) fn taken_at(entry: &Entry) -> Time {
    entry.observed_at.as_ref().unwrap_or(&entry.created_at).time()
}

#[derive(Debug, Clone, Default)]
pub(crate) struct StatusOptions {
    pub max_lag: Duration,
    /// Gives a database that has just been created `max_lag` to get its first backup.
    pub allow_new: bool,
    pub allow_vanished: bool,
}

#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
#[must_use = "the database may be behind: call `check`"]
pub(crate) struct StatusReport {
    pub healthy: bool,
    /// A [`ArchiveStatus`], or `behind` for a wait that is too long.
    pub state: String,
    pub reason: String,
    pub lag_seconds: f64,
    /// False where the time of the oldest unarchived commit is only estimated.
    pub lag_is_exact: bool,
    pub waiting_since: Option<Stamp>,
    /// The primary's.
    pub commit: Option<Commit>,
    /// The newest.
    pub backup: Option<Entry>,
    pub backups: u64,
    /// The last commit whose WAL is archived.
    pub wal: Option<Point>,
    /// How long the next one has waited for the follower. `None` if no WAL is archived.
    pub wal_lag_seconds: Option<f64>,
    #[serde(skip)]
    pub wal_wait: Option<String>,
}

impl StatusReport {
    pub fn check(&self) -> Result<()> {
        if self.healthy { Ok(()) } else { Err(damaged!("{}", self.reason)) }
    }
}

pub(crate) async fn run(
    primary: &Primary,
    secondary: &Secondary,
    options: &StatusOptions,
) -> Result<StatusReport> {
    let archived = Archived::read(secondary).await?;
    let state = primary.state().await?;
    let now = secondary.clock.now();
    let (standing, mut wait) = archived.judge(&state, now);
    let (mut commit, mut is_new, mut wal_wait) = (None, false, None);
    if let State::Committed(manifest) = &state {
        commit = Some(manifest.commit.clone());
        is_new = snapshot_seq(manifest) == Some(0);
        let matters = |it: &&mut Wait| archived.sound.is_none() || it.lag(now) >= options.max_lag;
        if let Some(wait) = wait.as_mut().filter(matters) {
            wait.sharpen(primary, manifest).await;
        }
        wal_wait = Wait::for_wal(manifest, &archived, now);
        match (&mut wal_wait, &wait) {
            (Some(wal), Some(wait)) if wal.continues(wait) => *wal = wait.clone(),
            (Some(wal), _) => wal.sharpen(primary, manifest).await,
            (None, _) => {}
        }
    }
    let lag = wait.as_ref().map_or(Duration::ZERO, |wait| wait.lag(now));
    let healthy = match standing {
        ArchiveStatus::Waiting => lag < options.max_lag,
        ArchiveStatus::Unprotected => options.allow_new && is_new && lag < options.max_lag,
        ArchiveStatus::Vanished => options.allow_vanished,
        other => other.is_sound(),
    };
    let is_behind = standing == ArchiveStatus::Waiting && !healthy;
    let lag_is_exact = wait.as_ref().is_none_or(|wait| wait.is_exact);
    let (here, there) = (primary.store.url(""), secondary.store.url(""));
    let waited = wait.as_ref().map(|wait| wait.describe(now)).unwrap_or_default();
    let waited = format!("the oldest unarchived commit has waited {waited}");
    let wal_lag = wal_wait.as_ref().map_or(Duration::ZERO, |wait| wait.lag(now));
    let reason = match (standing, &state, archived.newest.as_ref().zip(archived.defect.as_ref())) {
        (ArchiveStatus::Damaged, _, Some((newest, defect))) => {
            let is_of_source = newest.damaged.is_some() && !newest.is_damaged_in_store();
            let first = if is_of_source { "repair the database, commit, and " } else { "" };
            format!("the newest backup, {newest}, is damaged: {defect}; {first}take a new backup")
        }
        (_, State::Moved(place), _) => {
            format!("the database has moved to {place}, and is no longer backed up from here")
        }
        (ArchiveStatus::Vanished, ..) => format!(
            "the database has vanished: {here} has no manifest; its backups in {there} are kept"
        ),
        (ArchiveStatus::Empty, ..) => {
            format!("there is no database in {here} and no backup in {there}; check both URLs")
        }
        (ArchiveStatus::Unprotected, ..) => format!("there is no backup in {there} yet"),
        _ if is_behind => format!("{waited}, and --max-lag is {}", roughly(options.max_lag)),
        (ArchiveStatus::Waiting, ..) => waited,
        _ => "everything committed is archived".into(),
    };
    Ok(StatusReport {
        healthy,
        state: if is_behind { "behind".into() } else { standing.name() },
        reason,
        lag_seconds: lag.as_secs_f64(),
        lag_is_exact,
        waiting_since: wait.map(|wait| wait.since.into()),
        commit,
        backup: archived.newest,
        backups: archived.backups,
        wal_lag_seconds: archived.wal.as_ref().map(|_| wal_lag.as_secs_f64()),
        wal_wait: wal_wait.map(|wait| wait.describe(now)),
        wal: archived.wal,
    })
}

/// The two largest units of a duration: `3d 4h`.
pub(crate) fn roughly(duration: Duration) -> String {
    let seconds = duration.as_secs();
    let parts = [(86_400, u64::MAX, 'd'), (3600, 24, 'h'), (60, 60, 'm'), (1, 60, 's')]
        .map(|(unit, wrap, letter)| (seconds / unit % wrap, letter));
    let shown = parts.iter().skip_while(|part| part.0 == 0).take(2).filter(|part| part.0 > 0);
    let words: Vec<_> = shown.map(|(number, letter)| format!("{number}{letter}")).collect();
    if words.is_empty() { "0s".into() } else { words.join(" ") }
}
