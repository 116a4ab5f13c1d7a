//! `archiver doctor`

use anyhow::Result;

use super::{
    accept::AutoAcceptArgs,
    copy_target::CopyTargetArgs,
    fleet::{self, FleetArgs, Row, VanishedArgs},
    output::Output,
    retention::RetentionArgs,
    stores::{PrimaryArgs, SecondaryArgs},
    tiers::TierArgs,
};
use crate::{
    fleet::{Discovery, ROOT},
    ops::{
        copy::CopyOptions,
        doctor::{self, DoctorOptions, DoctorReport, Status},
    },
    primary::Primary,
    secondary::Secondary,
    text::count,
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
    #[command(flatten)]
    fleet: FleetArgs,
    #[command(flatten)]
    vanished: VanishedArgs,
}

impl Args {
    pub async fn run(self, out: &Output) -> Result<()> {
        let options = DoctorOptions {
            policy: self.retention.policy()?,
            follow_wal: self.follow_wal,
            auto_accept: self.generations.auto_accept,
        };
        let primary = self.primary.open(&self.secondary).await?;
        let secondary = Secondary::open(&self.tier.apply(self.secondary.config())).await?;
        let copy = self.copy.open(&self.secondary.config()).await?;
        let copy_options = CopyOptions {
            policy: self.copy.policy(self.retention.no_retention)?,
            auto_accept: self.copy.copy_auto_accept,
            ..CopyOptions::default()
        };
        let check = async |primary: &Primary, secondary: &Secondary, copy: Option<Secondary>| {
            let mut report = doctor::run(primary, secondary, &options).await?;
            if let Some(copy) = &copy {
                report.check_copy(primary, secondary, copy, &copy_options).await?;
            }
            Ok(report)
        };
        let Some(fleet) = self.fleet.open_typed(&secondary)? else {
            let report = check(&primary, &secondary, copy).await?;
            out.show(&report, describe)?;
            return report.check();
        };
        copy.iter().try_for_each(|copy| fleet.check_copy(copy))?;
        // Where no database is found, the checks of the roots say why.
        let root = || Discovery::of([ROOT.into()]);
        let (databases, searched) = match self.vanished.databases(&fleet, &primary).await {
            Ok(found) if found.is_empty() && fleet.is_whole() => (root(), Ok(())),
            Ok(found) => (found, Ok(())),
            Err(error) => (root(), Err(error)),
        };
        let check_member = async |name: &str, member| {
            let copy = copy.as_ref().map(|root| root.member(name)).transpose()?;
            check(&primary.member(name)?, &member, copy).await
        };
        fleet::show(out, fleet.each(databases, check_member).await).and(searched)
    }
}

impl Row for DoctorReport {
    fn summary(&self) -> String {
        let with = |status| self.checks.iter().filter(move |check| check.status == status);
        let findings = with(Status::Failed).chain(with(Status::Warning));
        let findings = findings.map(|it| format!("{} {}: {}", mark(it.status), it.name, it.detail));
        let passed = format!("{} passed", count(with(Status::Ok).count(), "check"));
        Vec::from_iter(findings.chain([passed])).join(". ")
    }

    fn verdict(&self) -> Result<()> {
        self.check()
    }
}

fn mark(status: Status) -> &'static str {
    match status {
        Status::Ok => "ok",
        Status::Warning => "warn",
        Status::Failed => "FAIL",
        Status::Skipped => "skip",
    }
}

fn describe(report: &DoctorReport) -> Vec<String> {
    let width = report.checks.iter().map(|check| check.name.len()).max().unwrap_or(0);
    let line = |check: &doctor::Check| {
        format!("{:<4}  {:<width$}  {}", mark(check.status), check.name, check.detail)
    };
    report.checks.iter().map(line).collect()
}
