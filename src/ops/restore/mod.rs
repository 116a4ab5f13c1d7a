//! Brings a database back, into a directory or a fresh primary.

mod directory;
mod file;
mod if_absent;
mod plan;
mod reading;
pub(crate) mod replay;
mod resume;
mod retry;
mod seed;

use std::path::{Path, PathBuf};

use anyhow::Result;
use serde::Serialize;

pub(crate) use self::{
    file::from_file,
    if_absent::{IfAbsent, if_absent},
    resume::{Resumed, replaced, restored_state, resume},
};
use self::{
    plan::{CheckedPlan, Planner, Request},
    reading::Reading,
    replay::StopPoint,
    retry::{Failure, Retries},
};
use crate::{
    archive::{datadir, encryption::Identities, format::Format, inspect::Findings},
    catalog::target::{Select, Target},
    clock::Clock,
    commit::{Point, RestoredFrom},
    entry::Entry,
    error::{Error, damaged, usage},
    hint::CommandLine,
    pipeline::progress::Progress,
    primary::Primary,
    secondary::{Secondary, read::Stored},
    time::Stamp,
};

/// What to restore. The default is the newest backup.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct RestoreOptions {
    /// Which state is wanted.
    pub select: Select,
    /// Looks only at this generation of the database.
    pub generation: Option<String>,
    /// Restores a copy of a damaged database too. A damaged archive still fails.
    pub allow_damaged: bool,
    /// The keys for an encrypted backup.
    pub identities: Identities,
    /// Finds the backup and where the restore would stop, and writes nothing.
    pub dry_run: bool,
    /// Is told how much of the archive has been read.
    pub progress: Progress,
    /// The command that the user typed, without its target, for hints.
    pub(crate) command: Option<CommandLine>,
    /// Asks the user to choose between the newest backup and a later archived commit.
    pub(crate) choose: Option<fn(&Point, &Point) -> std::io::Result<Select>>,
    /// Leaves a file in a restored directory that says which state it is.
    pub(crate) marks_directory: bool,
    /// The destination is in a fleet, where a second restore beside it would be another tenant.
    pub(crate) is_in_fleet: bool,
}

impl RestoreOptions {
    fn target(&self) -> Target {
        let (select, generation) = (self.select.clone(), self.generation.clone());
        Target { select, generation, keys: self.identities.recipients() }
    }
}

/// The result of [`restore`].
#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct RestoreReport {
    /// The backup that was restored, or that archived WAL was laid over.
    pub backup: Entry,
    /// Where the WAL was cut, if any was laid.
    #[serde(flatten)]
    pub(crate) stop_point: Option<StopPoint>,
    /// The last archived commit, where the newest backup was restored and is not that.
    pub(crate) newer: Option<Point>,
    /// For a time after the last commit, up to when the archive is known to be complete.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) complete_until: Option<Stamp>,
    /// Whether this is only a plan.
    pub dry_run: bool,
    /// How many files were written.
    pub files: u64,
    /// Their size.
    pub bytes: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) new_generation: Option<String>,
}

impl RestoreReport {
    fn state(&self) -> RestoredFrom {
        state_of(&self.backup, self.stop_point.as_ref())
    }
}

fn state_of(backup: &Entry, stop_point: Option<&StopPoint>) -> RestoredFrom {
    let seq = stop_point.map_or(backup.commit_seq, |it| it.stopped_at.commit_seq);
    RestoredFrom { generation: Some(backup.generation().into()), commit_seq: Some(seq) }
}

/// What a restore wrote.
#[derive(Debug, Clone, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Written {
    pub dry_run: bool,
    pub files: u64,
    pub bytes: u64,
    /// The generation of the primary that was seeded.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub new_generation: Option<String>,
}

pub(crate) enum Destination {
    Dir(PathBuf),
    Primary(Primary),
    /// For a dry run.
    Nowhere,
}

/// Restores into the directory `into`, which must be empty or absent.
///
/// The datadir appears whole, checked and synced, with mode 0700, or not at all.
pub async fn restore(
    secondary: &Secondary,
    into: impl AsRef<Path>,
    options: &RestoreOptions,
) -> Result<RestoreReport, Error> {
    run(secondary, &Destination::Dir(into.as_ref().into()), options).await.map_err(Error)
}

pub(crate) async fn run(
    secondary: &Secondary,
    destination: &Destination,
    options: &RestoreOptions,
) -> Result<RestoreReport> {
    if matches!(destination, Destination::Primary(it) if it.is_at(secondary)) {
        return Err(usage!("the new primary and the secondary are the same place; choose another"));
    }
    destination.check(options).await?;
    let command = options.command.clone().unwrap_or_else(|| destination.command(secondary));
    let request = Request { secondary, options, command: &command };

    // 1. Read the catalog, and resolve the target.
    let mut planner = Planner::load(request, options.target(), &[]).await?;
    planner.ask_if_newer().await?;
    let mut retries = Retries::default();
    let (mut planner, mut plan) = match planner.plan().await {
        Ok(plan) => (planner, plan),
        Err(cause) => retries.replan(planner, Failure::Planning(cause)).await?,
    };
    loop {
        // 2. Unpack the backup, with the WAL laid over it, check all of it, and publish it.
        let failure = match carry_out(&planner, &plan, destination).await {
            Ok(report) => return Ok(report),
            Err(cause) => Failure::Writing(plan.backup.into(), cause),
        };
        // 3. After damage, look again for another way to the same state.
        (planner, plan) = retries.replan(planner, failure).await?;
    }
}

async fn carry_out(
    planner: &Planner<'_>,
    plan: &CheckedPlan,
    to: &Destination,
) -> Result<RestoreReport> {
    let (Request { secondary, options, .. }, backup) = (planner.request, &plan.backup);
    planner.warn(plan);
    if !options.allow_damaged {
        refuse_known_damage(backup)?;
    }
    let stop_point = plan.replay.as_ref().map(|replay| replay.stop_point.clone());
    let Written { dry_run, files, bytes, new_generation } = if options.dry_run {
        if let Some(defect) = planner.catalog.defects.get(&backup.key) {
            return Err(damaged!("{defect}"));
        }
        Written { dry_run: true, ..Written::default() }
    } else {
        backup.no_checksum_warning().inspect(|warning| tracing::warn!("{warning}"));
        let (state, codec) =
            (state_of(backup, stop_point.as_ref()), Format::of_key(&backup.key).codec);
        let reading =
            Reading { replay: plan.replay.clone(), options: options.clone(), state, codec };
        to.write(secondary.open_archive(backup).await?, reading, &secondary.clock).await?.1
    };
    Ok(RestoreReport {
        backup: backup.clone(),
        stop_point,
        newer: plan.newer.clone(),
        complete_until: plan.complete_until.map(Into::into),
        dry_run,
        files,
        bytes,
        new_generation,
    })
}

fn refuse_known_damage(backup: &Entry) -> Result<()> {
    match backup.damage() {
        // With a hash, the object is known to be another than was written. No flag helps.
        Some(why) if backup.is_damaged_in_store() && backup.sha256.is_some() => {
            Err(damaged!("{why}"))
        }
        Some(why) => Err(reading::damaged_database(why)),
        None => Ok(()),
    }
}

impl Destination {
    /// The command that restores from `secondary` to here.
    fn command(&self, secondary: &Secondary) -> CommandLine {
        let restore = secondary.command("restore");
        match self {
            Self::Dir(dir) => restore.with(["--into", &dir.to_string_lossy()]),
            Self::Primary(it) => restore.with(["--into-primary", &it.url()]).with(&it.access_flags),
            Self::Nowhere => restore.with(["--dry-run"]),
        }
    }

    /// Fails early if it would be refused.
    async fn check(&self, options: &RestoreOptions) -> Result<()> {
        match self {
            Self::Dir(dir) => datadir::target::Target::check(dir),
            Self::Primary(primary) => seed::check(primary.bucket_to_seed()?, options.dry_run).await,
            Self::Nowhere => Ok(()),
        }
    }

    async fn write(
        &self,
        stored: Stored,
        reading: Reading,
        clock: &Clock,
    ) -> Result<(Findings, Written)> {
        let stored = stored.with_progress(&reading.options.progress);
        let (found, new_generation) = match self {
            Self::Dir(dir) => (directory::write(stored, reading, dir.clone()).await?, None),
            Self::Primary(primary) => {
                seed::write(stored, reading, primary.bucket_to_seed()?, clock)
                    .await
                    .map(|(found, new)| (found, Some(new)))?
            }
            Self::Nowhere => return Err(usage!("give --into DIR or --into-primary URL")),
        };
        let written =
            Written { dry_run: false, files: found.files, bytes: found.bytes, new_generation };
        Ok((found, written))
    }
}
