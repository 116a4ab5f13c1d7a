//! `archiver archive-wal`

use anyhow::Result;

use super::{
    archive::ArchiveArgs,
    fleet::{self, FleetArgs, Row, VanishedArgs},
    output::Output,
    stores::{PrimaryArgs, SecondaryArgs},
    tiers::TierArgs,
};
use crate::{
    fleet::ROOT,
    ops::follow::{Follower, Pass},
    retention::Policy,
    secondary::Secondary,
    text::{count, size},
};

const EXAMPLES: &str = "\
Examples:
  archiver archive-wal --primary s3://app/db --secondary s3://cold/db
  archiver archive-wal --primary s3://app/tenants --secondary s3://cold/tenants --fleet

`archiver run --follow-wal` does this every second.";

/// Copy the committed WAL once, for restores to any point in time
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Args {
    #[command(flatten)]
    primary: PrimaryArgs,
    #[command(flatten)]
    secondary: SecondaryArgs,
    #[command(flatten)]
    archive: ArchiveArgs,
    #[command(flatten)]
    tier: TierArgs,
    #[command(flatten)]
    fleet: FleetArgs,
    #[command(flatten)]
    vanished: VanishedArgs,
}

impl Args {
    pub async fn run(self, out: &Output) -> Result<()> {
        let mut options = self.archive.options(Policy::default())?;
        let primary = self.primary.open(&self.secondary).await?;
        let secondary = Secondary::open(&self.tier.apply(self.secondary.config())).await?;
        if let Some(fleet) = self.fleet.open_typed(&secondary)? {
            let databases = self.vanished.databases(&fleet, &primary).await?;
            let archive = async |name: &str, member| {
                let pass = fleet.archive_wal(&primary, name, member, &options).await;
                pass.inspect(|pass| out.note_alarm(name, pass.alarm.as_ref()))
            };
            return fleet::show(out, fleet.each(databases, archive).await);
        }
        options.progress = out.progress();
        let pass = Follower::new(primary, secondary, options).poll().await?;
        out.note_alarm(ROOT, pass.alarm.as_ref());
        out.show(&pass, describe)?;
        pass.check()
    }
}

impl Row for Pass {
    fn summary(&self) -> String {
        describe(self).join(". ")
    }

    fn verdict(&self) -> Result<()> {
        self.check()
    }
}

fn describe(pass: &Pass) -> Vec<String> {
    let written = format!("{} written, {}", count(pass.chunks as usize, "chunk"), size(pass.bytes));
    let lines = [
        pass.gap.as_ref().map(|why| format!("Gap: {why}")),
        pass.base.as_ref().map(|base| format!("Base backup: {base}")),
        pass.archived.as_ref().map(|point| format!("Archived up to {point}; {written}")),
        pass.skipped.as_ref().map(|why| format!("Skipped: {why}")),
    ];
    lines.into_iter().flatten().collect()
}
