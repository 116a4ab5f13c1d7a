//! `archiver repair-index`

use std::collections::HashSet;

use anyhow::Result;

use super::{
    fleet::{self, FleetArgs, Row},
    output::{Output, table},
    stores::SecondaryArgs,
};
use crate::{
    entry::Entry,
    fleet::ROOT,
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
    #[command(flatten)]
    fleet: FleetArgs,
}

impl Args {
    pub async fn run(self, out: &Output) -> Result<()> {
        let secondary = self.secondary.open().await?;
        let repair = async |_: &str, member| {
            repair::run(&member, self.dry_run).await.inspect(warn_of_defects)
        };
        let undelete = async |_: &str, member| {
            let report = undelete::run(&member, self.dry_run).await;
            report.inspect(|report| report.repair.iter().for_each(warn_of_defects))
        };
        match (self.fleet.open_typed(&secondary)?, self.undelete) {
            (Some(fleet), true) => {
                fleet::show(out, fleet.each(fleet.ever_backed_up().await?, undelete).await)
            }
            (Some(fleet), false) => {
                fleet::show(out, fleet.each(fleet.backed_up().await?, repair).await)
            }
            (None, true) => {
                let report = undelete(ROOT, secondary).await?;
                out.show(&report, describe_undelete)?;
                report.verdict()
            }
            (None, false) => {
                let report = repair(ROOT, secondary.clone()).await?;
                if report.backups.is_empty()
                    && let Err(fleet_root) = secondary.check_nothing_below().await
                {
                    tracing::warn!("{fleet_root}");
                }
                out.show(&report, describe)
            }
        }
    }
}

impl Row for RepairReport {
    fn summary(&self) -> String {
        headline(self)
    }
}

impl Row for UndeleteReport {
    fn summary(&self) -> String {
        let objects = count(self.undeleted.len(), "object");
        let done = match &self.repair {
            Some(repair) => format!("Brought back {objects}. {}", headline(repair)),
            None => format!("Would bring back {objects}"),
        };
        let earlier = self.earlier_wal.iter().map(|it| format!(". Earlier WAL: {}", it.url));
        std::iter::once(done).chain(earlier).collect()
    }

    fn verdict(&self) -> Result<()> {
        UndeleteReport::verdict(self)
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
    // "The index is whole" would read as an all-clear.
    let repair = report.repair.iter().filter(|it| it.changed || report.problems.is_empty());
    lines.extend(repair.flat_map(describe));
    lines.extend(report.earlier_wal.iter().flat_map(|it| describe_earlier_wal(it, report)));
    lines.extend(report.problems.iter().map(|problem| format!("Problem: {problem}")));
    lines
}

fn describe_earlier_wal(wal: &EarlierWal, report: &UndeleteReport) -> Vec<String> {
    if report.repair.is_some() && wal.windows.is_empty() {
        return vec![format!("The earlier WAL is not whole in its own place: {}", wal.url)];
    }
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

fn headline(report: &RepairReport) -> String {
    let total = count(report.backups.len(), "backup");
    let found = match report.found {
        Found::Missing if !report.changed => return "No index and no backups".into(),
        Found::Readable if !report.changed => return format!("The index is whole: {total}"),
        Found::Missing => "missing",
        Found::Broken => "broken",
        Found::Readable => "incomplete",
    };
    let verb = if report.dry_run { "a repair would list" } else { "it now lists" };
    format!("The index was {found}; {verb} {total}, {} of them added", report.added.len())
}

fn describe(report: &RepairReport) -> Vec<String> {
    if !report.changed {
        return vec![headline(report)];
    }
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
    lines.push(headline(report));
    let pruned = |chunk| format!("The WAL before chunk {chunk} is gone, and now counts as pruned");
    lines.extend(report.first_wal_chunk.map(pruned));
    lines.extend(report.copy.iter().map(|key| format!("The old index is kept as {key}")));
    lines
}
