//! `archiver backup-once`

use anyhow::Result;

use super::{
    archive::ArchiveArgs,
    fleet::{self, FleetArgs, Row},
    output::Output,
    prune,
    retention::RetentionArgs,
    stores::{PrimaryArgs, SecondaryArgs},
    tiers::TierArgs,
};
use crate::{
    error::damaged,
    fleet::ROOT,
    ops::backup::{BackupReport, Outcome, backup},
    primary::{Primary, manifest::State},
    secondary::pins::PinName,
    text::size,
    time::show,
};

const EXAMPLES: &str = "\
Examples:
  archiver backup-once --primary ./bucket --secondary /mnt/cold
  archiver backup-once --primary s3://app/db --secondary s3://cold/db \\
      --window-days 14 --gfs-monthly 12
  archiver backup-once --primary s3://app/tenants --secondary s3://cold/tenants --fleet";

/// Back up the current commit, then prune
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Args {
    /// Say what would be done, and write and delete nothing
    #[arg(long)]
    dry_run: bool,
    /// Pin the backup under this name, so that no prune deletes it
    #[arg(long, value_name = "NAME")]
    pin: Option<PinName>,
    /// Exit 3 if there is no database to back up, even before the first backup
    #[arg(long)]
    require_primary: bool,
    /// Pass a database that has left the primary, as a deleted tenant has
    #[arg(long, requires = "fleet")]
    ignore_vanished: bool,
    #[command(flatten)]
    primary: PrimaryArgs,
    #[command(flatten)]
    secondary: SecondaryArgs,
    #[command(flatten)]
    fleet: FleetArgs,
    #[command(flatten)]
    archive: ArchiveArgs,
    #[command(flatten)]
    tier: TierArgs,
    #[command(flatten)]
    retention: RetentionArgs,
}

impl Args {
    pub async fn run(self, out: &Output) -> Result<()> {
        let mut options = self.archive.options(self.retention.policy()?)?;
        (options.dry_run, options.pin) = (self.dry_run, self.pin);
        let primary = self.primary.open(&self.secondary).await?;
        let secondary =
            crate::secondary::Secondary::open(&self.tier.apply(self.secondary.config())).await?;
        if let Some(fleet) = self.fleet.open(&secondary)? {
            let mut databases = fleet.live(&primary).await?;
            let is_empty = databases.names.is_empty();
            if !self.ignore_vanished {
                databases = fleet.vanished(&databases).await?.join(databases);
            }
            fleet.check_place(&databases).await?;
            let back_up = async |name: &str, secondary| {
                let report = fleet.back_up(&primary, name, &secondary, &options).await;
                report.inspect(|report| out.note_alarm(name, report.alarm.as_ref()))
            };
            fleet::show(out, fleet.each(databases, back_up).await)?;
            return check_presence(is_empty && self.require_primary, &primary);
        }
        options.progress = out.progress();
        options.engine = self.archive.engine.interactive_options();
        let report = backup(&primary, &secondary, &options).await.map_err(|error| error.0)?;
        out.note_alarm(ROOT, report.alarm.as_ref());
        out.show(&report, describe)?;
        report.verdict()?;
        // A dry run is skipped where there is a database too.
        let is_missed = self.require_primary
            && report.outcome == Outcome::Skipped
            && !(self.dry_run && matches!(primary.state().await?, State::Committed(_)));
        check_presence(is_missed, &primary)
    }
}

fn check_presence(is_missed: bool, primary: &Primary) -> Result<()> {
    if is_missed {
        return Err(damaged!("there is no database to back up in {}", primary.url()));
    }
    Ok(())
}

impl Row for BackupReport {
    fn summary(&self) -> String {
        let parts = [Some(headline(self)), self.retention.as_ref().map(prune::summary)];
        parts.into_iter().flatten().collect::<Vec<_>>().join(". ")
    }

    fn verdict(&self) -> Result<()> {
        self.check().map_err(|error| error.0)
    }
}

fn describe(report: &BackupReport) -> Vec<String> {
    let key = report.backup.as_ref().map(|entry| format!("  {}", entry.key));
    let pruned = report.retention.as_ref().map(prune::summary);
    let pinned = report.pin.as_ref().map(|pin| format!("Pinned as {}", pin.name));
    [Some(headline(report)), key, pinned, pruned].into_iter().flatten().collect()
}

fn headline(report: &BackupReport) -> String {
    let verb = match report.outcome {
        Outcome::Created => "Created",
        Outcome::Adopted => "Adopted",
        Outcome::Unchanged => "Unchanged",
        Outcome::Skipped => "Skipped",
    };
    match &report.backup {
        Some(entry) => {
            let (at, size) = (show(entry.committed_at()), size(entry.size_bytes));
            format!("{verb}: commit {} of {at}, {size}", entry.commit_seq)
        }
        None => format!("{verb}: {}", report.reason.as_deref().unwrap_or_default()),
    }
}
