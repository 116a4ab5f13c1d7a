//! `archiver list`

use std::collections::HashMap;

use anyhow::Result;

use super::{
    fleet::{self, FleetArgs, Row},
    output::{Output, table},
    stores::SecondaryArgs,
};
use crate::{
    commit::Point,
    entry::Entry,
    ops::list::{ListReport, ListedPin, NeededKey},
    text::{count, size},
    time::Stamp,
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
}

fn total(report: &ListReport) -> String {
    let bytes =
        report.backups.iter().fold(0, |sum: u64, entry| sum.saturating_add(entry.size_bytes));
    format!("{}, {}", count(report.backups.len(), "backup"), size(bytes))
}

fn describe(report: &ListReport) -> Vec<String> {
    let mut lines =
        report.backups.last().map_or(vec!["No backups".into()], |it| backups(report, it));
    for section in
        [lost_pins(report), windows(report), keys(report), tombstoned(report), latest(report)]
    {
        lines.extend((!section.is_empty()).then(String::new).into_iter().chain(section));
    }
    lines
}

fn backups(report: &ListReport, newest: &Entry) -> Vec<String> {
    let damaged: HashMap<_, _> = report.damaged.iter().map(|it| (&it.key, &it.reason)).collect();
    let mut pins = HashMap::<_, Vec<_>>::new();
    for listed in &report.pins {
        listed
            .keeps
            .iter()
            .for_each(|key| pins.entry(key).or_default().push(listed.pin.name.as_str()));
    }
    let row = |entry: &Entry| {
        let notes = [
            (entry.key == newest.key).then(|| "newest".into()),
            pins.get(&entry.key).map(|names| format!("pinned as {}", names.join(" and "))),
            entry.unaccepted.as_ref().map(|_| "not accepted".into()),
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
    lines
}

/// The pins that no row of the table shows.
fn lost_pins(report: &ListReport) -> Vec<String> {
    let is_shown = |key: &String| report.backups.iter().any(|entry| entry.key == *key);
    let others = report.pins.iter().filter(|it| !it.keeps.iter().any(is_shown));
    let line = |ListedPin { pin, keeps }: &ListedPin| match keeps.first() {
        Some(key) => format!("The pin {} keeps {key}, which the index lacks", pin.name),
        None => format!("The pin {} keeps nothing: {} is gone", pin.name, pin.key),
    };
    others.map(line).collect()
}

/// Draws the windows that can be restored, and the gaps between them.
fn windows(report: &ListReport) -> Vec<String> {
    let point = |edge: char, it: &Point| {
        format!(
            "  {edge} {}  commit {}  LSN {}",
            Stamp::from(it.committed_at),
            it.commit_seq,
            it.lsn
        )
    };
    let mut lines = Vec::from_iter(report.windows.first().map(|_| "Archived WAL:".into()));
    let (mut gaps, mut before) = (report.gaps.iter().peekable(), None);
    for window in &report.windows {
        let gap = gaps.next_if(|gap| Some(&gap.from) == before && gap.to == window.from);
        lines.extend(gap.map(|gap| format!("  ╳ gap: {}", gap.reason)));
        lines.push(point('┌', &window.from));
        lines.push(format!("  │ any time, LSN or commit of generation {}", window.to.generation));
        lines.push(point('└', &window.to));
        before = Some(&window.to);
    }
    lines
}

fn keys(report: &ListReport) -> Vec<String> {
    let line = |NeededKey { recipients, backups, windows }: &NeededKey| {
        format!("  {recipients}: {}, {}", count(*backups, "backup"), count(*windows, "WAL window"))
    };
    let heading = report.keys.first().map(|_| "Keep the secret keys of:".into());
    heading.into_iter().chain(report.keys.iter().map(line)).collect()
}

fn tombstoned(report: &ListReport) -> Vec<String> {
    let heading =
        "Pruned, and still in the store until a prune with a rule; `restore --file` reads a copy:";
    let keys = report.tombstoned.iter().map(|key| format!("  {key}"));
    report.tombstoned.first().map(|_| heading.into()).into_iter().chain(keys).collect()
}

fn latest(report: &ListReport) -> Vec<String> {
    let commit = |it: &Point| {
        format!(
            "commit {} of {}, generation {}",
            it.commit_seq,
            show(it.committed_at),
            it.generation
        )
    };
    match &report.latest[..] {
        [] => Vec::new(),
        [only] => vec![format!("The last commit that can be restored is {}", commit(only))],
        several => {
            let heading =
                "The database was replaced, and nobody has accepted that. Each ends with:";
            [heading.into()]
                .into_iter()
                .chain(several.iter().map(|it| format!("  {}", commit(it))))
                .collect()
        }
    }
}
