//! `archiver prune`

use anyhow::Result;

use super::{
    fleet::{self, FleetArgs, Row},
    output::{Output, table},
    retention::RetentionArgs,
    stores::SecondaryArgs,
};
use crate::{
    ops::prune::{PruneOptions, PruneReport},
    text::{count, size},
    time::{self, Time, show},
};

const EXAMPLES: &str = "\
Examples:
  archiver prune --secondary /mnt/cold --window-days 14 --gfs-monthly 12
  archiver prune --secondary /mnt/cold --keep-last 7 --dry-run --now 2027-01-01T00:00:00Z";

/// Apply retention, or show the plan
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Args {
    /// Show the plan, and write and delete nothing
    #[arg(long)]
    dry_run: bool,
    /// Plan a dry run as if it were this time
    #[arg(long, value_name = "TIME", value_parser = time::parse)]
    now: Option<Time>,
    #[command(flatten)]
    secondary: SecondaryArgs,
    #[command(flatten)]
    fleet: FleetArgs,
    #[command(flatten)]
    retention: RetentionArgs,
}

impl Args {
    pub async fn run(self, out: &Output) -> Result<()> {
        let options =
            PruneOptions { policy: self.retention.policy()?, dry_run: self.dry_run, now: self.now };
        if !options.policy.has_rules() {
            tracing::warn!(
                "no retention rule applies, so every backup is kept; see `archiver prune --help`"
            );
        }
        let secondary = self.secondary.open().await?;
        let prune = async |secondary| Ok(crate::ops::prune::prune(&secondary, &options).await?);
        if let Some(fleet) = self.fleet.open(&secondary)? {
            return fleet::each_stored(out, &fleet, prune).await;
        }
        let report = prune(secondary).await?;
        out.show(&report, describe)?;
        report.verdict()
    }
}

impl Row for PruneReport {
    fn summary(&self) -> String {
        summary(self)
    }

    fn verdict(&self) -> Result<()> {
        Ok(self.check()?)
    }
}

fn describe(report: &PruneReport) -> Vec<String> {
    let plan = &report.plan;
    let row = |action: &str, key: &String, why: String| [action.into(), key.clone(), why];
    let failed = report.failed.iter().map(|it| row("failed", &it.key, it.error.clone()));
    let deleted = plan.deleted.iter().map(|it| row("delete", &it.key, "no rule wants it".into()));
    let blocked =
        plan.blocked.iter().map(|it| row("blocked", &it.key, format!("until {}", show(it.until))));
    let kept = plan.kept.iter().map(|it| {
        let reasons: Vec<_> = it.reasons.iter().map(ToString::to_string).collect();
        row("keep", &it.key, reasons.join(", "))
    });
    let rows: Vec<_> = failed.chain(deleted).chain(blocked).chain(kept).collect();
    let mut lines =
        if rows.is_empty() { Vec::new() } else { table(["ACTION", "KEY", "WHY"], rows) };
    lines.push(summary(report));
    lines
}

pub(super) fn summary(report: &PruneReport) -> String {
    let plan = &report.plan;
    let (keep, delete) =
        if report.dry_run { ("Dry run: would keep", "delete") } else { ("Kept", "deleted") };
    let (kept, freed) = (count(plan.kept.len(), "backup"), size(plan.bytes_freed));
    let others = [(plan.blocked.len(), "blocked"), (report.failed.len(), "failed")];
    let others =
        others.iter().filter(|it| it.0 > 0).map(|(count, what)| format!(", {count} {what}"));
    let wal = (report.wal_objects_deleted > 0).then(|| {
        let objects = count(report.wal_objects_deleted as usize, "WAL object");
        format!(" and {objects} ({})", size(report.wal_bytes_freed))
    });
    let rest = String::from_iter(wal.into_iter().chain(others));
    format!("{keep} {kept}, {delete} {} ({freed}){rest}", plan.deleted.len())
}
