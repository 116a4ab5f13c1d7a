//! Brings a second store up to date with a secondary: backups, pins and WAL.
//!
//! The target is written as any secondary is, oldest first, so it is whole at every point and a run
//! may be dropped anywhere. Nothing in it is deleted but by its own retention. Its index records
//! what it has been given, so that what it has let go does not come again.

mod archives;
mod kinship;
mod listing;
mod pins;
mod plan;
mod preview;
mod report;
mod twins;
mod wal;

use std::path::Path;

use anyhow::{Result, bail};

use self::plan::Plan;
pub(crate) use self::report::CopyReport;
use super::{
    prune::{PruneOptions, prune},
    transfer::TransferSlot,
};
use crate::{
    catalog::{
        Catalog,
        load::{Objects, Scope, load},
    },
    error::usage,
    pipeline::progress::Progress,
    retention::Policy,
    secondary::{Secondary, keys},
};

const MAX_ATTEMPTS: u32 = 10;

#[derive(Debug, Clone, Default)]
pub(crate) struct CopyOptions {
    /// The target's retention. What it would not keep is not copied.
    pub policy: Policy,
    /// Copies into a target that has no generation in common with the source.
    pub auto_accept: bool,
    pub dry_run: bool,
    pub progress: Progress,
    /// In a fleet, what the run must hold while it moves an archive.
    pub transfer_slot: Option<TransferSlot>,
}

/// One store, as an attempt found it.
struct Side<'a> {
    secondary: &'a Secondary,
    catalog: Catalog,
    objects: Objects,
}

struct Copier<'a> {
    source: Side<'a>,
    target: Side<'a>,
    options: &'a CopyOptions,
}

#[derive(Clone, Copy, PartialEq)]
#[must_use]
enum Step {
    Done,
    /// A prune or another copy got in between, so both stores must be read again.
    Stale,
}

pub(crate) async fn run(
    source: &Secondary,
    target: &Secondary,
    options: &CopyOptions,
) -> Result<CopyReport> {
    check_apart(source, target)?;
    let mut report = CopyReport { dry_run: options.dry_run, ..CopyReport::default() };
    for _ in 0..MAX_ATTEMPTS {
        report.start_attempt();
        if Copier::load(source, target, options).await?.attempt(&mut report).await? == Step::Stale {
            continue;
        }
        if !options.dry_run {
            prune_target(target, options, &mut report).await?;
        }
        if source.contains(target) || target.contains(source) {
            let warning = "the secondary and the copy lie one inside the other, so one mistake can \
                           take both; use another disk or bucket";
            report.warnings.push(warning.into());
        }
        report.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        return Ok(report);
    }
    bail!("the stores changed under {MAX_ATTEMPTS} attempts in a row; run the copy again")
}

async fn prune_target(
    target: &Secondary,
    options: &CopyOptions,
    report: &mut CopyReport,
) -> Result<()> {
    if !options.policy.has_rules() || !report.failed.is_empty() {
        return Ok(());
    }
    if let Some(newest) = target.read_index().await?.newest().filter(|it| it.sha256.is_none()) {
        report.warnings.push(format!(
            "the copy is not pruned, since nothing shows that {newest} is sound; `archiver verify` \
             on the copy checks it"
        ));
    } else {
        let options =
            PruneOptions { policy: options.policy.clone(), dry_run: options.dry_run, now: None };
        report.retention = Some(prune(target, &options).await?);
    }
    Ok(())
}

pub(crate) fn check_apart(source: &Secondary, target: &Secondary) -> Result<()> {
    if source.store.identity() == target.store.identity() {
        return Err(usage!("--copy-to names the secondary itself; choose another place"));
    }
    // Each store's listing would take the other's archives for its own.
    let is_among_backups = |inner: &Secondary, outer: &Secondary| {
        let backups = Path::new(&outer.store.identity()).join(keys::DIR);
        Path::new(&inner.store.identity()).starts_with(backups)
    };
    if is_among_backups(target, source) || is_among_backups(source, target) {
        return Err(usage!("one store lies in the other's backups/; choose another --copy-to"));
    }
    Ok(())
}

/// Fails where a copy would refuse the target for what it holds.
pub(super) async fn check_target(
    source: &Secondary,
    target: &Secondary,
    options: &CopyOptions,
) -> Result<()> {
    let Copier { source, target, .. } = Copier::load(source, target, options).await?;
    kinship::check(&source, &target, options.auto_accept).await
}

impl Secondary {
    fn contains(&self, other: &Self) -> bool {
        Path::new(&other.store.identity()).starts_with(self.store.identity())
    }
}

impl<'a> Copier<'a> {
    /// The target is read first, so that it holds nothing later than the source shows.
    async fn load(
        source: &'a Secondary,
        target: &'a Secondary,
        options: &'a CopyOptions,
    ) -> Result<Self> {
        let (catalog, objects) = match target.store.awaits_creation() {
            true => (Catalog::default(), Objects::none(target)),
            false => load(target, Scope::AllWindows).await?,
        };
        let since = options.policy.window_start(target.clock.now());
        let target = Side { secondary: target, catalog, objects };
        let (catalog, objects) =
            load(source, since.map_or(Scope::AllWindows, Scope::StoredBy)).await?;
        if catalog.backups().is_empty() {
            return Err(source.no_backups());
        }
        Ok(Self { source: Side { secondary: source, catalog, objects }, target, options })
    }

    async fn attempt(&self, report: &mut CopyReport) -> Result<Step> {
        let Self { source, target, options } = self;
        // 1. Decide what is missing, in a target that is a copy of this very secondary.
        kinship::check(source, target, options.auto_accept).await?;
        let (last_chunk, now) = (target.objects.chain.last(), target.secondary.clock.now());
        let plan = Plan::new(&source.catalog, &target.catalog, last_chunk, &options.policy, now);
        report.note_problems(&source.catalog, &plan);
        self.note_lost_chunks(&plan.wal, report);
        if options.dry_run {
            report.note_planned(&plan, &self.missing_wal(&plan.wal));
            prune_target(&self.preview(&plan)?, options, report).await?;
            return Ok(Step::Done);
        }
        target.secondary.store.create().await?;

        // 2. Copy the archives, each with its entry beside it, and list them by compare-and-swap.
        let (entries, step) = self.copy_archives(&plan.backups, report).await?;
        let index = self.list(&entries, report).await?;

        // 3. Pin them, and copy the WAL that is laid over them.
        if step == Step::Stale || self.copy_pins(&plan.pins, &index, report).await? == Step::Stale {
            return Ok(Step::Stale);
        }
        self.copy_wal(&plan.wal, report).await
    }
}
