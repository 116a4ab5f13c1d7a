//! What a copy did, or would do.

use anyhow::Result;
use serde::Serialize;

use super::{plan::Plan, wal::MissingWal};
use crate::{
    catalog::Catalog,
    entry::Entry,
    error::{ErrorKind, damaged, fault},
    ops::prune::{Failure, PruneReport},
    secondary::pins::PinName,
    text::count,
};

#[derive(Debug, Default, Serialize)]
#[serde(rename_all = "camelCase")]
#[must_use = "something may not have been copied: call `check`"]
pub(crate) struct CopyReport {
    /// The archives that were moved.
    pub copied: Vec<CopiedArchive>,
    pub wal_objects: u64,
    /// The size of those archives and WAL objects.
    pub bytes: u64,
    pub pins: Vec<PinName>,
    /// What is damaged in the source, and so was not copied.
    pub failed: Vec<Failure>,
    /// The archives that wait for their thaw.
    pub frozen: Vec<Failure>,
    /// What the target's prune did, if one ran.
    pub retention: Option<PruneReport>,
    pub warnings: Vec<String>,
    pub dry_run: bool,
}

#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct CopiedArchive {
    /// Its key in the target.
    pub key: String,
    pub source_key: String,
    pub size_bytes: u64,
}

impl CopyReport {
    /// Fails unless the target has all that it should, and its prune worked.
    pub fn check(&self) -> Result<()> {
        if let Some(first) = self.failed.first() {
            return Err(damaged!(
                "the copy lacks {}, and was not pruned: {}; `archiver verify --all` marks what \
                 is damaged in the secondary, and later copies pass over that",
                count(self.failed.len(), "object"),
                first.error
            ));
        }
        if let Some(first) = self.frozen.first() {
            let frozen = count(self.frozen.len(), "frozen archive");
            return Err(fault(
                ErrorKind::NotYet,
                format!("the copy lacks {frozen}: {}", first.error),
            ));
        }
        self.retention.as_ref().map_or(Ok(()), |pruned| Ok(pruned.check()?))
    }

    /// What an earlier attempt moved stays moved, and what it found wrong is judged afresh.
    pub(super) fn start_attempt(&mut self) {
        (self.failed, self.frozen, self.warnings) = Default::default();
    }

    pub(super) fn note_problems(&mut self, source: &Catalog, plan: &Plan) {
        let problems = source.problems.iter().cloned().chain(source.unlisted_warning());
        self.warnings.extend(problems.map(|problem| format!("in the secondary, {problem}")));
        for why in &source.pins.broken {
            self.note_failed("backups/pins/", why.clone());
        }
        let has_intact = source.backups().iter().any(|it| source.is_intact(it));
        for backup in &plan.broken {
            let why = format!("{backup} is damaged: {}", source.damage(backup).unwrap_or_default());
            match backup.is_damaged_in_store() && has_intact {
                true => self.warnings.push(format!("{why}; it is not copied")),
                false => self.note_failed(&backup.key, why),
            }
        }
    }

    pub(super) fn note_planned(&mut self, plan: &Plan, wal: &[MissingWal]) {
        plan.backups.iter().for_each(|backup| self.note_archive(backup, &backup.key));
        wal.iter().for_each(|object| self.note_wal(object.span.size));
        self.pins.extend(plan.pins.iter().map(|pin| pin.name.clone()));
    }

    pub(super) fn note_archive(&mut self, original: &Entry, key: &str) {
        let (source_key, size_bytes) = (original.key.clone(), original.size_bytes);
        self.copied.push(CopiedArchive { key: key.into(), source_key, size_bytes });
        self.bytes = self.bytes.saturating_add(size_bytes);
    }

    pub(super) fn note_wal(&mut self, size: u64) {
        self.wal_objects += 1;
        self.bytes = self.bytes.saturating_add(size);
    }

    pub(super) fn note_failed(&mut self, key: &str, error: String) {
        self.failed.push(Failure { key: key.into(), error });
    }

    pub(super) fn note_frozen(&mut self, key: &str, error: &anyhow::Error) {
        self.frozen.push(Failure { key: key.into(), error: format!("{error:#}") });
    }
}
