//! Backs up the primary's current commit, then prunes.

mod build;
mod leftover;

use std::{
    collections::HashSet,
    path::{Path, PathBuf},
};

use anyhow::{Result, bail};
use serde::Serialize;

use super::{
    order::Observation,
    prune::{self, PruneOptions, PruneReport},
};
use crate::{
    archive::{encryption::Recipients, format::Format, writer::Packing},
    engine::EngineOptions,
    entry::{Codec, Entry, Method},
    error::{self, Error, damaged, fault, usage},
    pipeline::progress::Progress,
    primary::{Primary, manifest::Manifest},
    retention::Policy,
    secondary::{Secondary, index::Index, inventory, keys},
};

/// Each further attempt means that the writer compacted, or that another archiver got in between.
const MAX_ATTEMPTS: u32 = 10;

/// How to back up. The default streams, and deletes nothing.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct BackupOptions {
    /// How the archive is built.
    pub method: Method,
    /// `None` picks gzip, or no compression for data that does not compress.
    pub codec: Option<Codec>,
    /// The codec's level. Giving one makes gzip compress the whole database again.
    pub level: Option<u32>,
    /// Who can decrypt the archive. With nobody, it is not encrypted.
    pub encrypt_to: Recipients,
    /// Where a temporary datadir goes, in place of the system's temporary directory.
    pub scratch_dir: Option<PathBuf>,
    /// What the prune after a sound backup keeps.
    pub retention: Policy,
    /// Says what would be done, and writes and deletes nothing.
    pub dry_run: bool,
    /// Is told how much of the snapshot has been read.
    pub progress: Progress,
    /// The Postgres that folds the WAL in, for the method that does.
    pub engine: EngineOptions,
    /// Whether only a copy that WAL can be laid over will do.
    pub(crate) needs_base: bool,
}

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
    #[serde(skip)]
    prune_error: Option<anyhow::Error>,
}

impl BackupReport {
    /// Fails if the backup is a copy of a damaged database, or if the prune after it failed.
    pub fn check(&self) -> Result<(), Error> {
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

    fn log(&self) {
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

    fn new(outcome: Outcome, backup: Option<Entry>, reason: Option<String>) -> Self {
        Self { outcome, backup, retention: None, reason, prune_error: None }
    }
}

/// Backs up the primary's current commit, unless it already is, and then prunes.
///
/// It is safe to run beside the writer and beside other archivers, and to drop at any point.
pub async fn backup(
    primary: &Primary,
    secondary: &Secondary,
    options: &BackupOptions,
) -> Result<BackupReport, Error> {
    Run { primary, secondary, options }.run().await.map_err(Error)
}

/// A backup that archived WAL can be laid over. It may store a commit a second time for that, and
/// prunes nothing.
pub(crate) async fn base(
    primary: &Primary,
    secondary: &Secondary,
    options: &BackupOptions,
) -> Result<BackupReport> {
    let options = &BackupOptions {
        method: Method::Stream,
        retention: Policy::default(),
        needs_base: true,
        ..options.clone()
    };
    Run { primary, secondary, options }.run().await
}

impl BackupOptions {
    pub(crate) fn check(&self) -> Result<()> {
        self.retention.check()?;
        Packing::check_level(self.codec, self.level)
    }
}

#[derive(Clone, Copy)]
struct Run<'a> {
    primary: &'a Primary,
    secondary: &'a Secondary,
    options: &'a BackupOptions,
}

impl Run<'_> {
    async fn run(self) -> Result<BackupReport> {
        let Self { primary, secondary, options } = self;
        options.check()?;
        if primary.store.identity() == secondary.store.identity() {
            return Err(usage!(
                "the primary and the secondary are the same place; choose another secondary"
            ));
        }
        if Path::new(&secondary.store.identity()).starts_with(primary.store.identity()) {
            tracing::warn!(
                "the secondary is inside the primary, so a wipe would take the backups too"
            );
        }
        if !options.dry_run {
            secondary.store.create().await?;
        }
        let mut is_new_index = false;
        for _ in 0..MAX_ATTEMPTS {
            // In this order: see `Observation`.
            let index = match options.dry_run && secondary.store.awaits_creation() {
                true => Index::default(),
                false => secondary.read_index().await?,
            };
            let manifest = match primary.state().await?.committed() {
                Ok(manifest) => manifest,
                Err(why) => return Ok(self.skip(&index, &why)),
            };
            is_new_index |= !index.exists();
            let observation =
                Observation::new(primary, manifest.commit.clone(), secondary.clock.now(), &index);
            if let Some(mut report) = self.attempt(index, &manifest, &observation).await? {
                report.log();
                self.warn_if_plain(&report);
                match self.prune(&report, &observation, is_new_index).await {
                    Ok(retention) => report.retention = retention,
                    Err(error) => report.prune_error = Some(error),
                }
                return Ok(report);
            }
        }
        bail!(
            "the primary changed under {MAX_ATTEMPTS} attempts in a row; try again when it is quieter"
        )
    }

    fn warn_if_plain(self, report: &BackupReport) {
        let plain = report.backup.as_ref().filter(|it| !Format::of_key(&it.key).encrypted);
        if let Some(entry) = plain.filter(|_| !self.options.encrypt_to.is_empty()) {
            tracing::warn!("{entry} was stored unencrypted; the next commit's will be encrypted");
        }
    }

    fn skip(self, index: &Index, why: &str) -> BackupReport {
        let reason = format!("nothing to back up in {}: {why}", self.primary.store.url(""));
        if index.backups().is_empty() {
            tracing::info!("{reason}");
        } else {
            tracing::warn!(
                "{reason}, though it has backups; they are kept, and nothing was pruned"
            );
        }
        BackupReport::new(Outcome::Skipped, None, Some(reason))
    }

    /// `None` if the run must start again.
    async fn attempt(
        self,
        index: Index,
        manifest: &Manifest,
        observation: &Observation<'_>,
    ) -> Result<Option<BackupReport>> {
        let (commit, secondary) = (&manifest.commit, self.secondary);
        let mut broken = HashSet::new();
        let listed = self.good_copy(&index, manifest, &mut broken).await?;
        if self.options.dry_run {
            let reason = format!("a dry run: commit {} would be backed up", commit.commit_seq);
            return Ok(Some(match listed {
                Some(entry) => BackupReport::new(Outcome::Unchanged, Some(entry), None),
                None => BackupReport::new(Outcome::Skipped, None, Some(reason)),
            }));
        }
        let (outcome, entry) = match listed {
            Some(entry) => (Outcome::Unchanged, entry),
            None => {
                let Some((outcome, mut entry)) = self.store(&index, manifest, &mut broken).await?
                else {
                    return Ok(None);
                };
                observation.stamp(&mut entry);
                secondary.put_sidecar(&entry).await?;
                (outcome, entry)
            }
        };

        let (entry, broken) = (&entry, &broken);
        let list = |mut index: Index| async move {
            index.insert(std::slice::from_ref(entry), broken, secondary.clock.now());
            if let Err(error) = observation.place(&mut index).await {
                tracing::warn!("listing the backup by its times alone: {error:#}");
            }
            Ok((index, ()))
        };
        let (index, ()) = secondary.update_index(index, list).await?;
        self.discard(&index, broken.iter().chain([&entry.key])).await;
        let rival = index.copies_of(commit.id()).find(|copy| !broken.contains(&copy.key));
        let listed = index.get(&entry.key).map(|entry| (outcome, entry));
        let listed = listed.or(rival.map(|entry| (Outcome::Unchanged, entry)));
        Ok(listed.map(|(outcome, entry)| BackupReport::new(outcome, Some(entry.clone()), None)))
    }

    /// The commit's listed backup, if its object is there. The others are added to `broken`.
    async fn good_copy(
        self,
        index: &Index,
        manifest: &Manifest,
        broken: &mut HashSet<String>,
    ) -> Result<Option<Entry>> {
        let may_be_base = |copy: &&Entry| copy.is_base() || copy.method == Some(Method::Stream);
        let serves = |copy: &&Entry| {
            !self.options.needs_base || manifest.end_lsn().is_none() || may_be_base(copy)
        };
        for entry in index.copies_of(manifest.commit.id()).filter(serves).collect::<Vec<_>>() {
            let defect = match entry.damage().filter(|_| entry.is_damaged_in_store()) {
                Some(damage) => Some(damage.into()),
                None => {
                    inventory::defect(entry, self.secondary.store.head(&entry.key).await?.as_ref())
                }
            };
            let Some(defect) = defect else { return Ok(Some(entry.clone())) };
            tracing::warn!("{entry} is damaged: {defect}; backing the commit up again");
            broken.insert(entry.key.clone());
        }
        Ok(None)
    }

    /// Gets a whole archive of the commit into the store. `None` if the run must start again.
    async fn store(
        self,
        index: &Index,
        manifest: &Manifest,
        broken: &mut HashSet<String>,
    ) -> Result<Option<(Outcome, Entry)>> {
        let stem = keys::stem(&manifest.commit);
        let (inventory, ()) =
            tokio::try_join!(self.secondary.inventory(&stem), self.secondary.preflight(index))?;
        if let Some(entry) =
            leftover::adopt(self.secondary, manifest, index, &inventory, broken).await?
        {
            return Ok(Some((Outcome::Adopted, entry)));
        }
        let known = index.known_keys();
        let is_taken = |key: &str| known.contains(key) || inventory.has_trace_of(key);
        match build::build(self, manifest, is_taken).await {
            Ok(entry) => Ok(entry.map(|entry| (Outcome::Created, entry))),
            Err(error) => self.primary.retry_if_stale(manifest, error).await.map(|()| None),
        }
    }

    /// Deletes those of `keys` that lost their place: a race's second copy, or a replaced one.
    async fn discard(self, index: &Index, keys: impl Iterator<Item = &String>) {
        let tombstoned = index.tombstoned();
        for key in keys.filter(|key| tombstoned.contains(key.as_str())).collect::<Vec<_>>() {
            if let Err(error) = self.secondary.delete_tombstoned(key).await {
                tracing::warn!("a spare copy stays until a prune deletes it: {error:#}");
            }
        }
    }

    /// Applies retention after a sound backup. A new index may stand for a lost one, so the
    /// archives around it are adopted even where nothing is to be deleted.
    async fn prune(
        self,
        report: &BackupReport,
        observation: &Observation<'_>,
        is_new_index: bool,
    ) -> Result<Option<PruneReport>> {
        let is_sound = report.backup.as_ref().is_none_or(|entry| entry.damaged.is_none());
        let applies = is_sound && self.options.retention.has_rules();
        let is_absent = self.options.dry_run && self.secondary.store.awaits_creation();
        if !applies && !is_new_index || is_absent {
            return Ok(None);
        }
        let policy = if applies { self.options.retention.clone() } else { Policy::default() };
        let options = PruneOptions { policy, dry_run: self.options.dry_run, now: None };
        // A dry run has stored nothing, and must show what the prune after a real one would delete.
        let planned = report.backup.is_none().then(|| observation.planned_entry());
        let pruned = prune::run(self.secondary, &options, Some(observation), planned).await?;
        Ok(applies.then_some(pruned))
    }
}
