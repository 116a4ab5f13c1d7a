//! What a backup run did.

use serde::Serialize;

use crate::{
    entry::Entry,
    error::{self, Error, damaged, fault},
    ops::{alarm::Alarm, prune::PruneReport},
    secondary::pins::Pin,
};

/// What a backup run did.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Outcome {
    /// It stored a new archive.
    Created,
    /// It checked and listed an archive that an interrupted run had left.
    Adopted,
    /// The commit was already backed up.
    Unchanged,
    /// There was nothing to back up.
    Skipped,
}

/// The result of [`backup`]. Call [`BackupReport::check`] to learn whether all is well.
#[derive(Debug, Serialize)]
#[non_exhaustive]
#[must_use = "a backup can be stored and still be damaged: call `check`"]
pub struct BackupReport {
    /// What the run did.
    pub outcome: Outcome,
    /// The commit's entry, unless the run was skipped.
    pub backup: Option<Entry>,
    /// What the prune did, if one ran to its end.
    pub retention: Option<PruneReport>,
    /// Why the run was skipped.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) pin: Option<Pin>,
    #[serde(skip)]
    pub(crate) alarm: Option<Alarm>,
    #[serde(skip)]
    pub(super) prune_error: Option<anyhow::Error>,
}

impl BackupReport {
    /// Fails if the backup is a copy of a damaged database, if a database that has backups is gone,
    /// if one that had been replaced is back, or if the prune failed.
    pub fn check(&self) -> Result<(), Error> {
        if let Some(alarm) = self.alarm.as_ref().filter(|alarm| alarm.fails_run()) {
            return Err(Error(alarm.error()));
        }
        if let Some((entry, why)) = self.backup.as_ref().and_then(|it| Some((it, it.damage()?))) {
            return Err(Error(damaged!(
                "the database is damaged: {why}; {entry} is stored and marked, and nothing was \
                 pruned; repair the database and commit again, or restore an earlier backup"
            )));
        }
        if let Some(cause) = &self.prune_error {
            let message = format!("the backup is stored, but the prune failed: {cause:#}");
            return Err(Error(fault(error::kind(cause), message)));
        }
        self.retention.as_ref().map_or(Ok(()), PruneReport::check)
    }

    pub(super) fn log(&self) {
        self.alarm.iter().filter(|alarm| !alarm.fails_run()).for_each(Alarm::warn);
        let Some(entry) = &self.backup else { return };
        let (key, seq, bytes) = (entry.key(), entry.commit_seq, entry.size_bytes);
        match self.outcome {
            Outcome::Created => tracing::info!(key, bytes, "backed up commit {seq}"),
            Outcome::Adopted => {
                tracing::info!(key, bytes, "adopted an earlier run's backup of commit {seq}")
            }
            _ => tracing::debug!(key, "commit {seq} is already backed up"),
        }
    }

    pub(super) fn new(outcome: Outcome, backup: Option<Entry>, reason: Option<String>) -> Self {
        Self { outcome, backup, retention: None, reason, pin: None, alarm: None, prune_error: None }
    }
}
