//! Backs up the primary's current commit, then prunes.
//!
//! [`Backup::attempt`] is the whole flow. The writer may compact and other archivers may get in
//! between at any point, and then the attempt is stale and the next one starts from the stores.

mod build;
mod leftover;
mod options;
mod report;
mod steps;

use anyhow::{Result, bail};

use self::steps::{CommitBackup, Step};
pub use self::{
    options::BackupOptions,
    report::{BackupReport, Outcome},
};
use super::{alarm::Alarm, pin::name_taken};
use crate::{
    entry::{Entry, Method},
    error::Error,
    primary::{Primary, manifest::State},
    retention::Policy,
    secondary::{
        Secondary,
        index::Index,
        keys,
        pins::{Pin, Pinning},
    },
};

const MAX_ATTEMPTS: u32 = 10;

/// Backs up the primary's current commit, unless it already is, and then prunes.
///
/// It is safe to run beside the writer and beside other archivers, and to drop at any point.
pub async fn backup(
    primary: &Primary,
    secondary: &Secondary,
    options: &BackupOptions,
) -> Result<BackupReport, Error> {
    Backup { primary, secondary, options }.run().await.map_err(Error)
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
    Backup { primary, secondary, options }.run().await
}

#[derive(Clone, Copy)]
struct Backup<'a> {
    primary: &'a Primary,
    secondary: &'a Secondary,
    options: &'a BackupOptions,
}

enum Attempt {
    Finished(Box<BackupReport>),
    /// The writer compacted, or another archiver got in between.
    Stale,
}

impl Backup<'_> {
    async fn run(self) -> Result<BackupReport> {
        self.prepare().await?;
        for _ in 0..MAX_ATTEMPTS {
            if let Attempt::Finished(report) = self.attempt().await? {
                return Ok(*report);
            }
        }
        bail!(
            "the primary changed under {MAX_ATTEMPTS} attempts in a row; try again when it is quieter"
        )
    }

    async fn attempt(self) -> Result<Attempt> {
        // 1. Read the index, and then the manifest, whose commit is thus newer than all listed.
        let index = self.secondary.read_index_or_empty(self.options.dry_run).await?;
        let recovered = self.recover_lost_index(&index).await?;
        let history = recovered.as_ref().unwrap_or(&index);
        let manifest = match self.primary.state_after(history.last_state()).await? {
            State::Committed(manifest) => manifest,
            state => {
                if matches!(state, State::Empty) && history.backups().is_empty() {
                    self.primary.check_place().await?;
                }
                let report = self.skip(&state, history);
                if let Some(name) = self.options.pin.as_ref().filter(|_| report.alarm.is_none()) {
                    bail!("nothing was pinned as {name}: {}", report.reason.unwrap_or_default());
                }
                return Ok(Attempt::Finished(report.into()));
            }
        };
        self.options.check_encryption(history)?;
        let mut commit = CommitBackup::new(self, &manifest, &index, history);

        // 2. Find the commit's archive, adopt the one that a crashed run left, or build it.
        let listed = commit.find_listed(&index).await?;
        if self.options.dry_run {
            return Ok(Attempt::Finished(commit.dry_run(listed).await.into()));
        }
        let archive = match listed {
            Some(entry) => Step::Done(Outcome::Unchanged, entry.into()),
            None => commit.store_archive(&index).await?,
        };
        let Step::Done(outcome, entry) = archive else { return Ok(Attempt::Stale) };

        // 3. List it, by compare-and-swap.
        let Step::Done(outcome, entry) = commit.append(index, outcome, &entry).await? else {
            return Ok(Attempt::Stale);
        };

        // 4. Pin it if that is asked, and prune.
        let pin = match self.pin(&entry).await? {
            None => None,
            Some(Pinning::Created(pin) | Pinning::Unchanged(pin)) => Some(pin),
            Some(Pinning::BackupGone) => return Ok(Attempt::Stale),
            Some(Pinning::NameTaken(other)) => {
                let stored = format!("{entry} is stored, but not pinned");
                return Err(name_taken(self.secondary, &other).context(stored));
            }
        };
        let mut report = BackupReport { pin, ..commit.report(outcome, *entry) };
        commit.prune(&mut report).await;
        Ok(Attempt::Finished(report.into()))
    }

    async fn pin(self, backup: &Entry) -> Result<Option<Pinning>> {
        let Some(name) = self.options.pin.clone() else { return Ok(None) };
        self.secondary.pin(Pin::new(name, backup, self.secondary.clock.now())).await.map(Some)
    }

    async fn prepare(self) -> Result<()> {
        self.options.check()?;
        self.primary.check_apart_from(self.secondary)?;
        if self.primary.contains(self.secondary) {
            tracing::warn!(
                "the secondary is inside the primary, so a wipe would take the backups too"
            );
        }
        if self.options.dry_run { Ok(()) } else { self.secondary.store.create().await }
    }

    /// Where there is no index, what the entries beside the archives tell of the earlier backups.
    async fn recover_lost_index(self, index: &Index) -> Result<Option<Index>> {
        if index.exists() || self.secondary.store.awaits_creation() {
            return Ok(None);
        }
        let inventory = self.secondary.inventory(keys::DIR).await?;
        if inventory.archives().next().is_none() {
            self.secondary.check_place().await?;
        }
        let found = self.secondary.orphans(index, &inventory).await?.described;
        let mut recovered = Index::default();
        recovered.adopt(&found, &Default::default(), self.secondary.clock.now());
        Ok(Some(recovered))
    }

    fn skip(self, state: &State, history: &Index) -> BackupReport {
        let reason = format!("nothing to back up in {}: {}", self.primary.url(), state.describe());
        if history.backups().is_empty() {
            tracing::info!("{reason}");
            return BackupReport::new(Outcome::Skipped, None, Some(reason));
        }
        tracing::warn!("{reason}, though it has backups; they are kept, and nothing was pruned");
        let mut report = BackupReport::new(Outcome::Skipped, None, Some(reason));
        report.alarm = matches!(state, State::Empty)
            .then(|| Alarm::vanished_after(history.newest(), self.primary, self.secondary));
        report
    }
}
