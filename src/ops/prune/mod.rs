//! Brings the index in line with the store, and applies retention.

mod holds;
mod report;

use std::collections::HashSet;

use anyhow::Result;
use chrono::{DateTime, Utc};
use futures::{StreamExt, stream};

pub use self::report::{Failure, Found, PruneReport};
use super::{observation::Observation, pin::lost_pins};
use crate::{
    catalog::{
        Catalog,
        load::{Objects, Scope},
    },
    entry::Entry,
    error::{Error, usage},
    retention::{self, Plan, Policy, Reason},
    secondary::{
        Secondary,
        index::Index,
        pins::Pins,
        wal::{chain::Span, pack},
    },
    text::{count, first_few},
    time::Time,
};

const DELETES_IN_FLIGHT: usize = 16;

/// How to prune. The default deletes no backup.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct PruneOptions {
    /// What to keep.
    pub policy: Policy,
    /// Reports the plan, and writes and deletes nothing.
    pub dry_run: bool,
    /// The time that a dry run plans for, in place of the present.
    pub now: Option<DateTime<Utc>>,
}

/// Deletes the backups that the policy does not keep, and finishes deletes that failed before.
///
/// It also lists archives that the index has lost. With no rule, that is all it does.
pub async fn prune(secondary: &Secondary, options: &PruneOptions) -> Result<PruneReport, Error> {
    Prune { secondary, options, observation: None, planned: None }.run().await.map_err(Error)
}

pub(super) struct Prune<'a> {
    pub secondary: &'a Secondary,
    pub options: &'a PruneOptions,
    /// That of the backup run, whose commit no adopted archive may displace as the newest.
    pub observation: Option<&'a Observation<'a>>,
    /// The backup that a dry run has not stored, and counts as listed.
    pub planned: Option<Entry>,
}

impl Prune<'_> {
    pub async fn run(&self) -> Result<PruneReport> {
        let Self { secondary, options, .. } = *self;
        options.policy.check()?;
        if options.now.is_some() && !options.dry_run {
            return Err(usage!("--now needs --dry-run: a real prune goes by the real time"));
        }
        // 1. Read the index, and list what is really there.
        let index = secondary.read_index().await?;
        let objects = Objects::list(secondary, &index).await?;
        let is_empty = !index.exists() && objects.inventory.archives().next().is_none();
        if is_empty && self.observation.is_none() && self.planned.is_none() {
            secondary.check_nothing_below().await?;
        }
        let now = options.now.unwrap_or_else(|| secondary.clock.now());

        // 2. Decide, and store the tombstones by compare-and-swap.
        let (objects, mut is_first) = (&objects, true);
        let mut decide = |index| {
            // The pins must be read after the index that is to be replaced.
            let is_listing_later = std::mem::take(&mut is_first);
            async move {
                let pins = match is_listing_later {
                    true => secondary.read_pins(objects.inventory.objects()).await?,
                    false => secondary.list_pins().await?,
                };
                self.decide(index, pins, objects, now).await
            }
        };
        let (index, mut report) = match options.dry_run {
            true => decide(index).await?,
            false => secondary.update_index(index, decide).await?,
        };
        let dead_wal = self.find_garbage(&index, objects, &mut report);
        report.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));

        // 3. Delete what the stored index has given up.
        if !options.dry_run {
            self.delete_archives(&mut report).await;
            self.delete_wal(dead_wal, &mut report).await;
        }
        Ok(report)
    }

    /// The change to the index. It is made afresh after each lost race.
    async fn decide(
        &self,
        mut index: Index,
        pins: Pins,
        objects: &Objects,
        now: Time,
    ) -> Result<(Index, PruneReport)> {
        let policy = &self.options.policy;
        if policy.has_rules() {
            pins.check()?;
        }
        index.insert(self.planned.as_slice(), &objects.defective_keys(), now);
        if !objects.adopt_into(&mut index, now).is_empty()
            && let Some(observation) = self.observation.filter(|it| !it.is_newest(&index))
        {
            observation.correct_order(&mut index).await?;
        }
        let scope = policy.window_start(now).map_or(Scope::AllWindows, Scope::StoredBy);
        let catalog = Catalog { pins, ..objects.catalog(index, scope, now).await? };

        let decision = retention::decide(&catalog, policy, now);
        let unwanted = retention::unwanted(catalog.backups(), &decision.reasons);
        let holds = self.secondary.holds(&unwanted, policy).await?;
        let plan = Plan::new(catalog.backups(), decision.reasons, holds, now);
        let report = self.report(&catalog, objects, plan);

        let mut index = catalog.index;
        index.expire_tombstones(now, |key| objects.inventory.has_trace_of(key));
        index.tombstone(
            &report.plan.deleted.iter().map(|it| it.key.clone()).collect::<Vec<_>>(),
            now,
        );
        index.keep_wal(&decision.wal);
        Ok((index, report))
    }

    /// Adds to the report what earlier prunes gave up and left in the store, and returns the WAL
    /// objects to delete. With no rule all of it stays: in a mirror it may be the only copy.
    fn find_garbage(
        &self,
        index: &Index,
        objects: &Objects,
        report: &mut PruneReport,
    ) -> Vec<Span> {
        if !self.options.policy.has_rules() {
            return Vec::new();
        }
        let planned: HashSet<_> = report.plan.deleted.iter().map(|it| it.key.clone()).collect();
        let mut unfinished = Vec::from_iter(index.tombstoned());
        unfinished.retain(|key| objects.inventory.has_trace_of(key) && !planned.contains(*key));
        unfinished.sort_unstable();
        for key in unfinished {
            report.plan.delete(key.into(), objects.inventory.get(key).map_or(0, |meta| meta.size));
        }
        let dead = objects.chain.outside(&index.wal_ranges());
        report.wal_objects_deleted = dead.len() as u64;
        report.wal_bytes_freed = dead.iter().fold(0, |sum, span| span.size.saturating_add(sum));
        dead
    }

    /// Deletes what the report says, and moves what could not be deleted to `failed`.
    async fn delete_archives(&self, report: &mut PruneReport) {
        report.plan.bytes_freed = 0;
        let expired = stream::iter(std::mem::take(&mut report.plan.deleted));
        let delete = |it: retention::Deleted| async move {
            (self.secondary.delete_tombstoned(&it.key).await, it)
        };
        let mut results = expired.map(delete).buffered(DELETES_IN_FLIGHT);
        while let Some((result, backup)) = results.next().await {
            match result {
                Ok(()) => {
                    tracing::info!(key = backup.key, bytes = backup.size_bytes, "deleted a backup");
                    report.plan.delete(backup.key, backup.size_bytes);
                }
                Err(error) => {
                    report.failed.push(Failure { key: backup.key, error: format!("{error:#}") })
                }
            }
        }
    }

    async fn delete_wal(&self, dead: Vec<Span>, report: &mut PruneReport) {
        if let Err(error) = pack::delete(&self.secondary.store, dead).await {
            (report.wal_objects_deleted, report.wal_bytes_freed) = (0, 0);
            report.failed.push(Failure { key: "wal/".into(), error: format!("{error:#}") });
        }
    }

    fn report(&self, catalog: &Catalog, objects: &Objects, plan: Plan) -> PruneReport {
        let (known, tombstoned) = (catalog.index.known_keys(), catalog.index.tombstoned());
        let found = |key: &String| Found { key: key.clone() };
        let adopted = objects.orphans.described.iter().map(|entry| &entry.key);
        let unknown = objects.orphans.undescribed.iter().map(|meta| &meta.key);
        let mut report = PruneReport {
            adopted: adopted.filter(|key| !tombstoned.contains(key.as_str())).map(found).collect(),
            unknown: unknown.filter(|key| !known.contains(key.as_str())).map(found).collect(),
            plan,
            dry_run: self.options.dry_run,
            ..PruneReport::default()
        };
        report.warnings = self.warnings(catalog, &report);
        report
    }

    fn warnings(&self, catalog: &Catalog, report: &PruneReport) -> Vec<String> {
        let keys = |found: &[Found]| found.iter().map(|it| it.key.clone()).collect();
        let kept_as = |reason| {
            let kept = report.plan.kept.iter().filter(|it| it.reasons.contains(&reason));
            kept.map(|it| it.key.clone()).collect()
        };
        let defective = catalog.defects.iter().map(|(key, defect)| format!("{key} ({defect})"));
        let groups: [(&str, Vec<String>); 5] = [
            ("missing from the index, and adopted", keys(&report.adopted)),
            (
                "unknown to the index, and left alone (`archiver repair-index` lists them)",
                keys(&report.unknown),
            ),
            ("dated in the future, and kept; check the clocks", kept_as(Reason::FutureDated)),
            (
                "kept until `archiver accept` accepts the new generation",
                kept_as(Reason::Unaccepted),
            ),
            ("damaged", defective.collect()),
        ];
        let summary = |(what, keys): (&str, Vec<String>)| {
            (!keys.is_empty())
                .then(|| format!("{} {what}: {}", count(keys.len(), "archive"), first_few(&keys)))
        };
        let policy = &self.options.policy;
        let churn = catalog.index.newest().and_then(|newest| {
            let min_days = self.secondary.min_storage_days(newest, policy);
            policy.churn_warning(min_days, retention::usual_interval(catalog.backups()))
        });
        groups
            .into_iter()
            .filter_map(summary)
            .chain(churn)
            .chain(lost_pins(catalog))
            .chain(catalog.problems.clone())
            .collect()
    }
}
