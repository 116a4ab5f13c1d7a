//! `archiver repair-index`

use std::collections::HashSet;

use anyhow::Result;

use super::{
    output::{Output, table},
    stores::SecondaryArgs,
};
use crate::{
    entry::Entry,
    ops::repair::{self, Found, RepairReport},
    text::count,
    time::show,
};

const EXAMPLES: &str = "\
Examples:
  archiver repair-index --secondary /mnt/cold --dry-run
  archiver repair-index --secondary s3://cold/db";

/// Rebuild a lost or broken index from the objects
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Args {
    /// Say what would be listed, and write nothing
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    secondary: SecondaryArgs,
}

impl Args {
    pub async fn run(self, out: &Output) -> Result<()> {
        let report = repair::run(&self.secondary.open().await?, self.dry_run).await?;
        for key in &report.ignored {
            tracing::warn!("{key} stays unlisted: neither an entry nor its key names its commit");
        }
        for (key, defect) in &report.flawed {
            tracing::warn!("{key} is damaged: {defect}");
        }
        out.show(&report, describe)
    }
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
