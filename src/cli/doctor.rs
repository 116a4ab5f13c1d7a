//! `archiver doctor`

use anyhow::Result;

use super::{
    accept::AutoAcceptArgs,
    copy_target::CopyTargetArgs,
    output::Output,
    retention::RetentionArgs,
    stores::{PrimaryArgs, SecondaryArgs},
    tiers::TierArgs,
};
use crate::{
    ops::{
        copy::CopyOptions,
        doctor::{self, DoctorOptions, DoctorReport, Status},
    },
    secondary::Secondary,
};

const EXAMPLES: &str = "\
Examples:
  archiver doctor --primary ./bucket --secondary /mnt/cold
  archiver doctor --primary gs://app/db --secondary s3://cold/db \\
      --storage-class GLACIER_IR --window-days 90";

/// Try the set-up and say what to fix; exit 3 if a check fails
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Args {
    /// Check the set-up for a `run` with this flag
    #[arg(long)]
    follow_wal: bool,
    #[command(flatten)]
    primary: PrimaryArgs,
    #[command(flatten)]
    secondary: SecondaryArgs,
    #[command(flatten)]
    tier: TierArgs,
    #[command(flatten)]
    retention: RetentionArgs,
    #[command(flatten)]
    generations: AutoAcceptArgs,
    #[command(flatten)]
    copy: CopyTargetArgs,
}

impl Args {
    pub async fn run(self, out: &Output) -> Result<()> {
        let options = DoctorOptions {
            policy: self.retention.policy()?,
            follow_wal: self.follow_wal,
            auto_accept: self.generations.auto_accept,
        };
        let primary = self.primary.open().await?;
        let secondary = Secondary::open(&self.tier.apply(self.secondary.config())).await?;
        let copy = self.copy.open(&self.secondary.config()).await?;
        let copy_options = CopyOptions {
            policy: self.copy.policy(self.retention.no_retention)?,
            auto_accept: self.copy.copy_auto_accept,
            ..CopyOptions::default()
        };
        let mut report = doctor::run(&primary, &secondary, &options).await?;
        if let Some(copy) = &copy {
            report.check_copy(&primary, &secondary, copy, &copy_options).await?;
        }
        out.show(&report, describe)?;
        report.check()
    }
}

fn describe(report: &DoctorReport) -> Vec<String> {
    let width = report.checks.iter().map(|check| check.name.len()).max().unwrap_or(0);
    let line = |check: &doctor::Check| {
        let mark = match check.status {
            Status::Ok => "ok",
            Status::Warning => "warn",
            Status::Failed => "FAIL",
            Status::Skipped => "skip",
        };
        format!("{mark:<4}  {:<width$}  {}", check.name, check.detail)
    };
    report.checks.iter().map(line).collect()
}
