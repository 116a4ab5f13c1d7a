//! `archiver verify`

use anyhow::Result;

use super::{
    archive::IdentityArgs,
    fleet::{self, FleetArgs, Row},
    output::{Output, table},
    stores::SecondaryArgs,
    target::SelectArgs,
    tiers::ThawArgs,
};
use crate::{
    ops::verify::{self, Status, Verdict, VerifyOptions, VerifyReport, wal::ChainReport},
    secondary::Secondary,
    text::{count, size},
};

const EXAMPLES: &str = "\
Examples:
  archiver verify --secondary /mnt/cold
  archiver verify --secondary s3://cold/db --all --identity key.txt";

/// Read backups through and check every byte
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Args {
    /// Check every backup, not only the newest
    #[arg(long, conflicts_with_all = ["seq", "key"])]
    all: bool,
    /// Thaw frozen archives, which costs money. Without it they are left unread
    #[arg(long)]
    thaw: bool,
    #[command(flatten)]
    select: SelectArgs,
    #[command(flatten)]
    secondary: SecondaryArgs,
    #[command(flatten)]
    thawing: ThawArgs,
    #[command(flatten)]
    identity: IdentityArgs,
    #[command(flatten)]
    fleet: FleetArgs,
}

impl Args {
    pub async fn run(self, out: &Output) -> Result<()> {
        let mut options = VerifyOptions {
            select: self.select.select(),
            generation: self.select.generation,
            all: self.all,
            thaw: self.thaw,
            identities: self.identity.read()?,
            ..VerifyOptions::default()
        };
        let secondary = Secondary::open(&self.thawing.apply(self.secondary.config())).await?;
        if let Some(fleet) = self.fleet.open(&secondary)? {
            let verify =
                async |_: &str, member| fleet.transfer(verify::run(&member, &options)).await;
            let databases = fleet.to_verify().await?;
            // One shard of a small fleet may well be empty.
            if databases.is_empty() && fleet.is_whole() {
                return Err(secondary.no_backups());
            }
            return fleet::show(out, fleet.each(databases, verify).await);
        }
        options.progress = out.progress();
        let report = verify::run(&secondary, &options).await?;
        out.show(&report, describe)?;
        report.check()
    }
}

impl Row for VerifyReport {
    fn summary(&self) -> String {
        let wal = self.wal.as_ref().map(|wal| format!("; {}", wal_summary(wal)));
        summary(self) + &wal.unwrap_or_default()
    }

    fn verdict(&self) -> Result<()> {
        self.check()
    }
}

fn describe(report: &VerifyReport) -> Vec<String> {
    let row = |Verdict { backup, status, reason, pages_checked, .. }: &Verdict| {
        let note = reason.clone().unwrap_or_else(|| count(*pages_checked as usize, "page"));
        let result = format!("{}: {note}", name(*status));
        [backup.commit_seq.to_string(), size(backup.size_bytes), backup.key.clone(), result]
    };
    let mut lines = table([">COMMIT", ">SIZE", "KEY", "RESULT"], report.results.iter().map(row));
    if report.results.len() > 1 {
        lines.push(summary(report));
    }
    if let Some(wal) = &report.wal {
        lines.push(wal_summary(wal));
        lines.extend(wal.problems.iter().map(|problem| format!("  {problem}")));
    }
    lines.extend(report.lost_pins.iter().map(|pin| format!("LOST: {pin}")));
    lines
}

fn wal_summary(wal: &ChainReport) -> String {
    let status = match (wal.problems.len(), wal.unopened) {
        (0, 0) => Status::Sound,
        (0, _) if wal.wrong_key.is_some() => Status::Failed,
        (0, _) => Status::StoredBytesOnly,
        _ => Status::Damaged,
    };
    format!("{}: {}", count(wal.chunks as usize, "WAL chunk"), name(status))
}

/// `3 backups: 2 sound, 1 frozen`
fn summary(report: &VerifyReport) -> String {
    let mut statuses: Vec<_> = report.results.iter().map(|it| it.status).collect();
    statuses.sort_by_key(|status| *status as u8);
    let groups = statuses.chunk_by(PartialEq::eq).map(|it| format!("{} {}", it.len(), name(it[0])));
    format!("{}: {}", count(statuses.len(), "backup"), groups.collect::<Vec<_>>().join(", "))
}

fn name(status: Status) -> &'static str {
    match status {
        Status::Sound => "sound",
        Status::StoredBytesOnly => "stored bytes intact",
        Status::Unchecked => "unchecked",
        Status::Damaged => "DAMAGED",
        Status::Frozen => "frozen",
        Status::Thawing => "thawing",
        Status::Pruned => "pruned",
        Status::Failed => "NOT CHECKED",
    }
}
