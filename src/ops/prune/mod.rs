//! Brings the index in line with the store, and applies retention.

mod holds;

use std::collections::{BTreeMap, HashSet};

use anyhow::{Result, anyhow};
use chrono::{DateTime, Utc};
use futures::{StreamExt, stream};
use serde::Serialize;

use super::order::{Observation, ahead_of_newest, behind_successor};
use crate::{
    catalog::timeline::Timeline,
    entry::Entry,
    error::{Error, usage},
    retention::{self, Plan, Policy, Reason, keep},
    secondary::{
        Secondary,
        index::Index,
        inventory::{Inventory, Orphans},
        keys,
    },
    text::count,
    time::{Time, days_before},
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

/// The result of [`prune`]. Call [`PruneReport::check`] to learn whether every delete worked.
#[derive(Debug, Clone, Default, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
#[must_use = "a delete may have failed: call `check`"]
pub struct PruneReport {
    /// What was done with each backup, or would be.
    #[serde(flatten)]
    pub plan: Plan,
    /// Whether this is only a plan.
    pub dry_run: bool,
    /// How many objects of archived WAL go, being older than the window.
    pub wal_objects_deleted: u64,
    /// Their size.
    pub wal_bytes_freed: u64,
    /// What is no longer listed, and could not be deleted. A later prune tries again.
    pub failed: Vec<Failure>,
    /// Archives that the index did not know, and now lists.
    pub adopted: Vec<Found>,
    /// Archives that the index does not know, and that have no entry beside them. They stay.
    pub unknown: Vec<Found>,
    /// What deserves a look. Each is logged too.
    pub warnings: Vec<String>,
}

/// A delete that failed.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Failure {
    /// The object's key.
    pub key: String,
    /// Why it failed.
    pub error: String,
}

/// An archive that was found outside the index.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Found {
    /// The archive's key.
    pub key: String,
}

impl PruneReport {
    /// Fails if a delete did.
    pub fn check(&self) -> Result<(), Error> {
        let Some(first) = self.failed.first() else { return Ok(()) };
        let failed = count(self.failed.len(), "delete");
        Err(Error(anyhow!("{failed} failed, which a later prune will finish: {}", first.error)))
    }
}

/// Deletes the backups that the policy does not keep.
///
/// It also lists archives that the index has lost, and finishes deletes that failed before.
pub async fn prune(secondary: &Secondary, options: &PruneOptions) -> Result<PruneReport, Error> {
    run(secondary, options, None, None).await.map_err(Error)
}

/// `observation` is the backup run's, whose commit no adopted archive may displace as the newest.
/// A dry run counts `planned` as listed.
pub(crate) async fn run(
    secondary: &Secondary,
    options: &PruneOptions,
    observation: Option<&Observation<'_>>,
    planned: Option<Entry>,
) -> Result<PruneReport> {
    options.policy.check()?;
    if options.now.is_some() && !options.dry_run {
        return Err(usage!("--now needs --dry-run: a real prune goes by the real time"));
    }
    let mut index = secondary.read_index().await?;
    let (inventory, timeline) =
        tokio::try_join!(secondary.inventory(keys::DIR), Timeline::read(secondary, &index))?;
    let survey = Survey {
        defects: secondary.defects(&index, &inventory).await?,
        orphans: secondary.orphans(&index, &inventory).await?,
        now: options.now.unwrap_or_else(|| secondary.clock.now()),
        policy: &options.policy,
        inventory,
        timeline,
        secondary,
        observation,
    };
    let (index, plan) = if options.dry_run {
        index.insert(planned.as_slice(), &survey.defects.keys().cloned().collect(), survey.now);
        survey.decide(index).await?
    } else {
        secondary.update_index(index, |index| survey.decide(index)).await?
    };
    let mut report = survey.report(&index, plan, options.dry_run);
    report.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    if !options.dry_run {
        delete(secondary, &mut report).await;
        if let Err(error) = survey.timeline.delete_dead(&index).await {
            (report.wal_objects_deleted, report.wal_bytes_freed) = (0, 0);
            report.failed.push(Failure { key: "wal/".into(), error: format!("{error:#}") });
        }
    }
    Ok(report)
}

/// What was found in the store, and what is to be done about it.
struct Survey<'a> {
    secondary: &'a Secondary,
    observation: Option<&'a Observation<'a>>,
    policy: &'a Policy,
    now: Time,
    inventory: Inventory,
    timeline: Timeline,
    defects: BTreeMap<String, String>,
    orphans: Orphans,
}

impl Survey<'_> {
    async fn decide(&self, mut index: Index) -> Result<(Index, Plan)> {
        let Self { policy, now, .. } = *self;
        if !self.orphans.described.is_empty() {
            let adopt = |entry: &Entry| behind_successor(entry.clone(), index.newest());
            let adopted: Vec<_> = self.orphans.described.iter().map(adopt).collect();
            index.insert(&adopted, &self.defects.keys().cloned().collect(), now);
            if let Some(observation) = self.observation {
                observation.defend(&mut index).await?;
            }
        }
        let is_sound =
            |entry: &Entry| entry.damaged.is_none() && !self.defects.contains_key(&entry.key);
        let since = policy.window_days.filter(|days| *days > 0).map(|days| days_before(now, days));
        let bases = self.timeline.retain(&mut index, since, is_sound).await?;
        let backups = index.backups();
        let mut reasons = keep::reasons(backups, policy, now, is_sound);
        let ahead = ahead_of_newest(&index).map(Entry::key);
        for (entry, reasons) in backups.iter().zip(&mut reasons) {
            let may_be_newest = reasons.is_empty() && ahead == Some(entry.key());
            reasons.extend(may_be_newest.then_some(Reason::Newest));
            reasons.extend(bases.contains(&entry.key).then_some(Reason::WalBase));
        }
        let holds = self.secondary.holds(&retention::unwanted(backups, &reasons), policy).await?;
        let plan = Plan::new(backups, reasons, holds, now);

        index.expire_tombstones(now, |key| self.inventory.has_trace_of(key));
        index.tombstone(&plan.deleted.iter().map(|it| it.key.clone()).collect::<Vec<_>>(), now);
        Ok((index, plan))
    }

    fn report(&self, index: &Index, mut plan: Plan, dry_run: bool) -> PruneReport {
        // Earlier tombstones whose objects remain, and ours from a swap whose reply was lost.
        let planned: HashSet<_> = plan.deleted.iter().map(|it| it.key.clone()).collect();
        let mut unfinished = Vec::from_iter(index.tombstoned());
        unfinished.retain(|key| self.inventory.has_trace_of(key) && !planned.contains(*key));
        unfinished.sort_unstable();
        for key in unfinished {
            plan.delete(key.into(), self.inventory.get(key).map_or(0, |meta| meta.size));
        }

        let (known, tombstoned) = (index.known_keys(), index.tombstoned());
        let found = |key: &String| Found { key: key.clone() };
        let adopted = self.orphans.described.iter().map(|entry| &entry.key);
        let unknown = self.orphans.undescribed.iter().map(|meta| &meta.key);
        let mut report = PruneReport {
            adopted: adopted.filter(|key| !tombstoned.contains(key.as_str())).map(found).collect(),
            unknown: unknown.filter(|key| !known.contains(key.as_str())).map(found).collect(),
            plan,
            dry_run,
            ..PruneReport::default()
        };
        (report.wal_objects_deleted, report.wal_bytes_freed) = self.timeline.dead_size(index);
        report.warnings = self.warnings(index, &report);
        report
    }

    fn warnings(&self, index: &Index, report: &PruneReport) -> Vec<String> {
        let keys = |found: &[Found]| found.iter().map(|it| it.key.clone()).collect();
        let future = report.plan.kept.iter().filter(|it| it.reasons.contains(&Reason::FutureDated));
        let flawed = self.defects.iter().map(|(key, defect)| format!("{key} ({defect})"));
        let groups: [(&str, Vec<String>); 4] = [
            ("missing from the index, and adopted", keys(&report.adopted)),
            (
                "unknown to the index, and left alone (`archiver repair-index` lists them)",
                keys(&report.unknown),
            ),
            (
                "dated in the future, and kept; check the clocks",
                future.map(|it| it.key.clone()).collect(),
            ),
            ("damaged", flawed.collect()),
        ];
        let summary = |(what, keys): (&str, Vec<String>)| {
            let more = if keys.len() > 3 { ", ..." } else { "" };
            let shown = keys[..keys.len().min(3)].join(", ");
            (!keys.is_empty())
                .then(|| format!("{} {what}: {shown}{more}", count(keys.len(), "archive")))
        };
        let churn = index.newest().and_then(|newest| {
            let min_days = self.secondary.min_storage_days(newest, self.policy);
            self.policy.churn_warning(min_days, retention::usual_interval(index.backups()))
        });
        groups
            .into_iter()
            .filter_map(summary)
            .chain(churn)
            .chain(self.timeline.problems.clone())
            .collect()
    }
}

/// Deletes what the report says, and moves what could not be deleted to `failed`.
async fn delete(secondary: &Secondary, report: &mut PruneReport) {
    report.plan.bytes_freed = 0;
    let doomed = stream::iter(std::mem::take(&mut report.plan.deleted));
    let delete =
        |it: retention::Deleted| async move { (secondary.delete_tombstoned(&it.key).await, it) };
    let mut results = doomed.map(delete).buffered(DELETES_IN_FLIGHT);
    while let Some((result, doomed)) = results.next().await {
        match result {
            Ok(()) => {
                tracing::info!(key = doomed.key, bytes = doomed.size_bytes, "deleted a backup");
                report.plan.delete(doomed.key, doomed.size_bytes);
            }
            Err(error) => {
                report.failed.push(Failure { key: doomed.key, error: format!("{error:#}") })
            }
        }
    }
}
