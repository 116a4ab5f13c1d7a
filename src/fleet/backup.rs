//! Backs up one database of a fleet. Most are unchanged, and those need no turn to transfer.

use anyhow::Result;
use serde::Serialize;

use super::Fleet;
use crate::{
    entry::Entry,
    error::{self, Error, ErrorKind, fault},
    ops::{
        backup::{BackupOptions, BackupReport, Outcome},
        order::Observation,
        prune::{self, PruneOptions, PruneReport},
        status::Archived,
    },
    primary::{MANIFEST_KEY, Primary, manifest::State},
    secondary::Secondary,
};

/// A manifest names at most a few dozen segments.
const USUAL_MANIFEST_BYTES: u64 = 1 << 20;

/// A [`BackupReport`], which may have come about without a backup run.
#[derive(Serialize)]
#[must_use = "a backup can be stored and still be damaged: call `check`"]
pub(crate) struct Backed {
    pub outcome: Outcome,
    pub backup: Option<Entry>,
    pub retention: Option<PruneReport>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
    #[serde(skip)]
    failure: Option<Error>,
}

impl Backed {
    pub fn check(&self) -> Result<()> {
        self.failure.as_ref().map_or(Ok(()), |error| Err(fault(error.kind(), error.to_string())))
    }
}

impl From<BackupReport> for Backed {
    fn from(report: BackupReport) -> Self {
        let failure = report.check().err();
        let BackupReport { outcome, backup, retention, reason, .. } = report;
        Self { outcome, backup, retention, reason, failure }
    }
}

impl Fleet {
    /// Backs up the database of this `name` below the primary's `root`.
    pub async fn back_up(
        &self,
        root: &Primary,
        name: &str,
        secondary: &Secondary,
        options: &BackupOptions,
    ) -> Result<Backed> {
        let (primary, is_unnumbered) =
            (&root.member(name)?, self.unnumbered.borrow_mut().remove(name));
        let run = async {
            Ok(Box::pin(crate::ops::backup::backup(primary, secondary, options)).await?.into())
        };
        if options.dry_run {
            return run.await;
        }
        match self.in_time(unchanged(primary, is_unnumbered, secondary, options)).await? {
            Some(report) => Ok(report),
            None => self.transfer(run).await,
        }
    }
}

/// Prunes and reports, if the current commit is the newest backup and that is sound.
async fn unchanged(
    primary: &Primary,
    is_unnumbered: bool,
    secondary: &Secondary,
    options: &BackupOptions,
) -> Result<Option<Backed>> {
    secondary.store.create().await?;
    let (archived, index) = Archived::read_backups(secondary).await?;
    if archived.newest.is_none() {
        return Ok(None);
    }
    let state = if is_unnumbered { plain_state(primary).await? } else { primary.state().await? };
    let State::Committed(manifest) = state else { return Ok(None) };
    let Some(entry) = archived.backup_of(&manifest.commit) else { return Ok(None) };
    let mut retention = None;
    if options.retention.has_rules() {
        let how = PruneOptions { policy: options.retention.clone(), ..PruneOptions::default() };
        let seen =
            Observation::new(primary, manifest.commit.clone(), secondary.clock.now(), &index);
        retention = Some(prune::run(secondary, &how, Some(&seen), None).await?);
    }
    let failure = retention.as_ref().and_then(|pruned| pruned.check().err());
    let backup = Some(entry.clone());
    Ok(Some(Backed { outcome: Outcome::Unchanged, backup, retention, reason: None, failure }))
}

/// The state, in one request, of a database that has no numbered manifests.
async fn plain_state(primary: &Primary) -> Result<State> {
    match primary.store.get(MANIFEST_KEY, USUAL_MANIFEST_BYTES).await {
        Ok(Some(object)) => State::parse(&object.bytes, &primary.store.url(MANIFEST_KEY)),
        Err(error) if error::kind(&error) != ErrorKind::Damaged => Err(error),
        _ => primary.state().await,
    }
}
