//! `archiver copy`

use anyhow::Result;

use super::{
    copy_target::{CopyTargetArgs, without_prefix},
    fleet::{self, FleetArgs, Row},
    output::Output,
    prune,
    stores::SecondaryArgs,
    tiers::ThawArgs,
};
use crate::{
    error::usage,
    ops::copy::{self, CopyOptions, CopyReport},
    secondary::Secondary,
    text::{count, size},
};

const EXAMPLES: &str = "\
Examples:
  archiver copy --secondary s3://cold/db --copy-to az://vault/db
  archiver copy --secondary s3://cold/db --copy-to /mnt/offsite --window-days 30 --gfs-monthly 12

The class, lock and retention flags are the copy's own. As variables and in the config file they
have copy- before their names: copy-window-days = 30.";

/// Bring a second store up to date: backups, WAL and pins
#[derive(clap::Args)]
#[command(after_help = EXAMPLES, mut_args = without_prefix)]
pub(super) struct Args {
    /// Say what would be copied and pruned, and write and delete nothing
    #[arg(long)]
    dry_run: bool,
    /// Delete no backup, whatever rules are set
    #[arg(long)]
    no_retention: bool,
    #[command(flatten)]
    secondary: SecondaryArgs,
    #[command(flatten)]
    target: CopyTargetArgs,
    #[command(flatten)]
    thaw: ThawArgs,
    #[command(flatten)]
    fleet: FleetArgs,
}

impl Args {
    pub async fn run(self, out: &Output) -> Result<()> {
        let mut options = CopyOptions {
            policy: self.target.policy(self.no_retention)?,
            auto_accept: self.target.copy_auto_accept,
            dry_run: self.dry_run,
            ..CopyOptions::default()
        };
        let config = self.thaw.apply(self.secondary.config());
        let source = Secondary::open(&config).await?;
        let target = self.target.open(&config).await?;
        let target = target.ok_or_else(|| usage!("give the second store with --copy-to URL"))?;
        if let Some(fleet) = self.fleet.open(&source)? {
            fleet.check_copy(&target)?;
            let databases = fleet.backed_up().await?;
            let copy =
                async |name: &str, source| fleet.copy(name, &source, &target, &options).await;
            return fleet::show(out, fleet.each(databases, copy).await);
        }
        options.progress = out.progress();
        let report = copy::run(&source, &target, &options).await?;
        out.show(&report, describe)?;
        report.check()
    }
}

impl Row for CopyReport {
    fn summary(&self) -> String {
        let parts = [Some(headline(self)), self.retention.as_ref().map(prune::summary)];
        parts.into_iter().flatten().collect::<Vec<_>>().join(". ")
    }

    fn verdict(&self) -> Result<()> {
        self.check()
    }
}

fn describe(report: &CopyReport) -> Vec<String> {
    let mut lines = vec![headline(report)];
    lines.extend(report.copied.iter().map(|it| format!("  {}", it.key)));
    lines.extend(report.frozen.iter().map(|it| format!("  frozen: {}", it.key)));
    lines.extend(report.failed.iter().map(|it| format!("  FAILED: {}", it.error)));
    if let Some(pruned) = &report.retention {
        lines.push(prune::summary(pruned));
        lines.extend(pruned.plan.deleted.iter().map(|it| format!("  {}", it.key)));
    }
    lines
}

fn headline(report: &CopyReport) -> String {
    let moved = [
        (report.copied.len(), "backup"),
        (report.wal_objects as usize, "WAL object"),
        (report.pins.len(), "pin"),
    ];
    let moved = moved.into_iter().filter(|it| it.0 > 0).map(|(number, noun)| count(number, noun));
    let verb = if report.dry_run { "Would copy" } else { "Copied" };
    match Vec::from_iter(moved).join(", ") {
        moved if !moved.is_empty() => format!("{verb} {moved} ({})", size(report.bytes)),
        _ if report.failed.is_empty() && report.frozen.is_empty() => {
            "The copy is up to date".into()
        }
        _ => format!("{verb} nothing"),
    }
}
