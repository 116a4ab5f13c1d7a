//! `archiver status`

use std::time::Duration;

use anyhow::Result;

use super::{
    accept::AutoAcceptArgs,
    daemon::duration,
    fleet::{self, FleetArgs, Row},
    output::Output,
    stores::{PrimaryArgs, SecondaryArgs},
};
use crate::{
    error::damaged,
    hint,
    ops::status::{self, StatusOptions, StatusReport},
    text::count,
    time::{Time, show},
};

const EXAMPLES: &str = "\
Examples:
  archiver status --primary ./bucket --secondary /mnt/cold
  archiver status --primary s3://app/tenants --secondary s3://cold/tenants --fleet --max-lag 26h";

/// Check that everything committed is archived; exit 3 if not
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Args {
    /// How long a commit may wait unarchived. Allow a little more than the time between backups
    #[arg(long, value_name = "DURATION", default_value = "0s", value_parser = duration)]
    max_lag: Duration,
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
    generations: AutoAcceptArgs,
}

impl Args {
    pub async fn run(self, out: &Output) -> Result<()> {
        let (primary, secondary) =
            (self.primary.open(&self.secondary).await?, self.secondary.open().await?);
        let fleet = self.fleet.open(&secondary)?;
        let options = StatusOptions {
            max_lag: self.max_lag,
            allow_new: fleet.is_some(),
            allow_vanished: self.ignore_vanished,
            auto_accept: self.generations.auto_accept,
        };
        let Some(fleet) = fleet else {
            let report = status::run(&primary, &secondary, &options).await?;
            out.show(&report, describe)?;
            return report.check();
        };
        let (live, stored) = tokio::try_join!(fleet.live(&primary), fleet.stored())?;
        let check = async |name: &str, secondary| {
            status::run(&primary.member(name)?, &secondary, &options).await
        };
        let results = fleet.each(live.join(stored), check).await;
        let is_empty = results.is_empty();
        fleet::show(out, results)?;
        // One shard of a small fleet may well be empty.
        if is_empty && fleet.is_whole() {
            return Err(damaged!("neither store has any database; check both URLs"));
        }
        Ok(())
    }
}

impl Row for StatusReport {
    fn summary(&self) -> String {
        format!("{}: {}{}", self.state, self.reason, hint::inline(&self.hints))
    }

    fn verdict(&self) -> Result<()> {
        self.check()
    }
}

fn describe(report: &StatusReport) -> Vec<String> {
    let commit = |seq: u64, at: Time| format!("commit {seq} of {}", show(at));
    let verdict = match (report.healthy, &report.unchecked) {
        (true, None) => "Healthy",
        (true, Some(_)) => "Unchecked",
        (false, _) => "NOT HEALTHY",
    };
    let primary = report.commit.as_ref().map(|it| commit(it.commit_seq, it.committed_at.time()));
    let backup = report.backup.as_ref().map(|it| {
        let held = count(report.backups as usize, "backup");
        format!("{}, the newest of {held}", commit(it.commit_seq, it.committed_at()))
    });
    let wal = report.wal.as_ref().map(|it| {
        let lag = report.wal_wait.as_ref().map_or("up to date".into(), |it| format!("{it} behind"));
        format!("{}, {lag}", commit(it.commit_seq, it.committed_at))
    });
    let details = [("primary", primary), ("backup", backup), ("WAL", wal)];
    let details =
        details.into_iter().filter_map(|(what, text)| Some(format!("  {what:8} {}", text?)));
    std::iter::once(format!("{verdict}: {}", report.reason))
        .chain(details)
        .chain(hint::lines(&report.hints))
        .collect()
}
