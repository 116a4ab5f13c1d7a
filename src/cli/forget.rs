//! `archiver forget`

use anyhow::Result;

use super::{output::Output, stores::SecondaryArgs};
use crate::{
    commit::Point,
    ops::forget::{self, ForgetReport, LostRange},
    text::size,
    time::show,
};

const EXAMPLES: &str = "\
Examples:
  archiver forget --secondary s3://cold/db --dry-run \\
      --key backups/00000000000000000412-2026-06-13T02-00-05Z.tar.gz";

/// Delete one backup
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Args {
    /// The backup's key, as `list` shows it. It is never taken from a variable or the config file
    #[arg(long)]
    key: String,
    /// Say what could then no longer be restored, and delete nothing
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    secondary: SecondaryArgs,
}

impl Args {
    pub async fn run(self, out: &Output) -> Result<()> {
        let secondary = self.secondary.open().await?;
        out.show(&forget::run(&secondary, &self.key, self.dry_run).await?, describe)
    }
}

fn describe(report: &ForgetReport) -> Vec<String> {
    let Some(backup) = &report.backup else {
        let state = if report.dry_run { "is no longer listed" } else { "is deleted" };
        return vec![format!("{} {state}", report.key)];
    };
    let (verb, can) = if report.dry_run { ("Would delete", "could") } else { ("Deleted", "can") };
    let commit = |it: &Point| format!("commit {} of {}", it.commit_seq, show(it.committed_at));
    let mut lines = vec![
        format!("{verb} {}, {}", commit(&backup.point()), size(backup.size_bytes)),
        format!("  {}", backup.key),
    ];
    lines.extend(report.lost.iter().map(|LostRange { from, to, includes_to }| {
        let until = if *includes_to { "to" } else { "until just before" };
        let (from, to) = (commit(from), commit(to));
        format!("The archived WAL from {from} {until} {to} {can} no longer be restored")
    }));
    if report.lost.is_empty() {
        lines.push("No other state depends on it".into());
    }
    if report.commit_remains {
        lines.push(format!("Its commit {can} still be restored, from other objects in the store"));
    }
    lines
}
