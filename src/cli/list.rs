//! `archiver list`

use std::collections::HashMap;

use anyhow::Result;

use super::{
    fleet::{self, FleetArgs, Row},
    output::{Output, table},
    stores::SecondaryArgs,
};
use crate::{
    entry::Entry,
    ops::list::ListReport,
    text::{count, size},
    time::show,
};

const EXAMPLES: &str = "\
Examples:
  archiver list --secondary /mnt/cold
  archiver list --secondary s3://cold/db --json
  archiver list --secondary s3://cold/tenants --fleet";

/// Show what can be restored
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Args {
    #[command(flatten)]
    secondary: SecondaryArgs,
    #[command(flatten)]
    fleet: FleetArgs,
}

impl Args {
    pub async fn run(self, out: &Output) -> Result<()> {
        let secondary = self.secondary.open().await?;
        let list = async |secondary| Ok(crate::ops::list::list(&secondary).await?);
        match self.fleet.open(&secondary)? {
            Some(fleet) => fleet::each_stored(out, &fleet, list).await,
            None => out.show(&list(secondary).await?, describe),
        }
    }
}

impl Row for ListReport {
    fn summary(&self) -> String {
        let newest = self.backups.last().map(|newest| {
            format!("newest is commit {} of {}", newest.commit_seq, show(newest.committed_at()))
        });
        let damaged = (!self.damaged.is_empty()).then(|| format!("{} damaged", self.damaged.len()));
        let wal = self.windows.last().map(|it| format!("WAL up to commit {}", it.to.commit_seq));
        [Some(total(self)), newest, wal, damaged]
            .into_iter()
            .flatten()
            .collect::<Vec<_>>()
            .join(", ")
    }

    fn verdict(&self) -> Result<()> {
        Ok(())
    }
}

fn total(report: &ListReport) -> String {
    let bytes =
        report.backups.iter().fold(0, |sum: u64, entry| sum.saturating_add(entry.size_bytes));
    format!("{}, {}", count(report.backups.len(), "backup"), size(bytes))
}

fn describe(report: &ListReport) -> Vec<String> {
    let Some(newest) = report.backups.last() else { return vec!["No backups".into()] };
    let damaged: HashMap<_, _> = report.damaged.iter().map(|it| (&it.key, &it.reason)).collect();
    let row = |entry: &Entry| {
        let notes = [
            (entry.key == newest.key).then(|| "newest".into()),
            entry.storage_class.clone(),
            damaged.get(&entry.key).map(|reason| format!("damaged: {reason}")),
            entry
                .verified_at
                .as_ref()
                .filter(|_| entry.damaged.is_none())
                .map(|_| "verified".into()),
        ];
        [
            entry.commit_seq.to_string(),
            show(entry.committed_at()),
            entry.source_generation.clone(),
            size(entry.size_bytes),
            entry.key.clone(),
            notes.into_iter().flatten().collect::<Vec<_>>().join(", "),
        ]
    };
    let headings = [">COMMIT", "COMMITTED", "GENERATION", ">SIZE", "KEY", "NOTES"];
    let mut lines = table(headings, report.backups.iter().map(row));
    lines.push(total(report));
    lines.extend(super::timeline::describe(report));
    lines
}
