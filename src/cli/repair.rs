//! `archiver repair-index`

use std::collections::HashSet;

use anyhow::Result;

use super::{
    output::{Output, table},
    stores::SecondaryArgs,
};
use crate::{
    entry::Entry,
    hint,
    ops::repair::{
        self, Found, RepairReport,
        undelete::{self, EarlierWal, UndeleteReport},
    },
    text::count,
    time::show,
};

const EXAMPLES: &str = "\
Examples:
  archiver repair-index --secondary /mnt/cold --dry-run
  archiver repair-index --secondary s3://cold/db
  archiver repair-index --secondary s3://cold/db --undelete";

/// Rebuild a lost or broken index from the objects
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Args {
    /// Say what would be listed, and write nothing
    #[arg(long)]
    dry_run: bool,
    /// First bring back what was deleted or overwritten, from the versions that an S3 bucket keeps
    #[arg(long)]
    undelete: bool,
    #[command(flatten)]
    secondary: SecondaryArgs,
}

impl Args {
    pub async fn run(self, out: &Output) -> Result<()> {
        let secondary = self.secondary.open().await?;
        if self.undelete {
            let report = undelete::run(&secondary, self.dry_run).await?;
            report.repair.iter().for_each(warn_of_defects);
            return out.show(&report, describe_undelete);
        }
        let report = repair::run(&secondary, self.dry_run).await?;
        warn_of_defects(&report);
        out.show(&report, describe)
    }
}

fn warn_of_defects(report: &RepairReport) {
    for key in &report.ignored {
        tracing::warn!("{key} stays unlisted: neither an entry nor its key names its commit");
    }
    for (key, defect) in &report.flawed {
        tracing::warn!("{key} is damaged: {defect}");
    }
}

fn describe_undelete(report: &UndeleteReport) -> Vec<String> {
    let objects = count(report.undeleted.len(), "object");
    let mut lines = match report.repair {
        Some(_) => vec![format!("Brought back {objects} from earlier versions")],
        None => [&report.undeleted[..], &[format!("Would bring back {objects}")]].concat(),
    };
    if report.left_deleted > 0 {
        let pruned = count(report.left_deleted, "object");
        lines.push(format!("Left deleted, since pruned or packed before: {pruned}"));
    }
    lines.extend(report.repair.iter().flat_map(describe));
    lines.extend(report.earlier_wal.iter().flat_map(|it| describe_earlier_wal(it, report)));
    lines
}

fn describe_earlier_wal(wal: &EarlierWal, report: &UndeleteReport) -> Vec<String> {
    let verb = if report.repair.is_some() { "is now" } else { "would be" };
    let mut lines = vec![format!(
        "The WAL that was archived since the attack stays. The earlier WAL ({}) {verb} a secondary \
         of its own, which nothing prunes: {}",
        count(wal.objects, "object"),
        wal.url
    )];
    lines.extend(wal.windows.iter().map(|range| format!("  It restores {range}")));
    lines.extend(hint::lines(&wal.hints));
    lines
}

fn describe(report: &RepairReport) -> Vec<String> {
    let total = count(report.backups.len(), "backup");
    let found = match report.found {
        Found::Missing if !report.changed => return vec!["No index and no backups".into()],
        Found::Readable if !report.changed => return vec![format!("The index is whole: {total}")],
        Found::Missing => "missing",
        Found::Broken => "broken",
        Found::Readable => "incomplete",
    };
    let added: HashSet<_> = report.added.iter().collect();
    let row = |entry: &Entry| {
        let source = if entry.inferred { "its key alone" } else { "its entry" };
        let (seq, generation) = (entry.commit_seq.to_string(), entry.source_generation.clone());
        [seq, show(entry.committed_at()), generation, entry.key.clone(), source.into()]
    };
    let rows = report.backups.iter().filter(|entry| added.contains(&entry.key)).map(row);
    let mut lines = match added.len() {
        0 => Vec::new(),
        _ => table([">COMMIT", "COMMITTED", "GENERATION", "KEY", "FROM"], rows),
    };
    let verb = if report.dry_run { "a repair would list" } else { "it now lists" };
    lines.push(format!("The index was {found}; {verb} {total}, {} of them added", added.len()));
    let pruned = |chunk| format!("The WAL before chunk {chunk} is gone, and now counts as pruned");
    lines.extend(report.first_wal_chunk.map(pruned));
    lines.extend(report.copy.iter().map(|key| format!("The old index is kept as {key}")));
    lines
}
