//! `--fleet`: its flags, and how a command's results for many databases are shown.

use anyhow::{Error, Result};
use serde::Serialize;

use super::output::{Output, table};
use crate::{
    error::{self, ErrorKind, fault, usage},
    fleet::{Fleet, Shard},
    secondary::Secondary,
    text::{count, printable},
};

#[derive(clap::Args, Clone)]
#[command(next_help_heading = "Fleet")]
pub(super) struct FleetArgs {
    /// Work on every database under the URL, each at the same path in both stores
    #[arg(long)]
    fleet: bool,
    /// How many databases are worked on at once
    #[arg(long, value_name = "N", default_value = "16", value_parser = limit())]
    concurrency: u16,
    /// How many of those may be moving an archive, which is what takes memory
    #[arg(long, value_name = "N", default_value = "2", value_parser = limit())]
    transfers: u16,
    /// Take only part I of N of the fleet, counting from 0
    #[arg(long, value_name = "I/N", conflicts_with_all = ["shard_index", "shard_count"])]
    shard: Option<Shard>,
    /// The I of --shard on its own, for JOB_COMPLETION_INDEX
    #[arg(long, value_name = "I", requires = "shard_count")]
    shard_index: Option<u64>,
    /// The N of --shard on its own
    #[arg(long, value_name = "N", requires = "shard_index")]
    shard_count: Option<u64>,
}

fn limit() -> clap::builder::RangedI64ValueParser<u16> {
    clap::value_parser!(u16).range(1..=1024)
}

impl FleetArgs {
    /// `None` without `--fleet`.
    pub fn open(&self, secondary: &Secondary) -> Result<Option<Fleet>> {
        let halves = self.shard_index.zip(self.shard_count).map(|(i, n)| Shard::new(i, n));
        let shard = self.shard.or(halves.transpose().map_err(|why| usage!("{why}"))?);
        if shard.is_some() && !self.fleet {
            return Err(usage!("a shard is a part of a fleet; add --fleet"));
        }
        let (shard, concurrency) = (shard.unwrap_or(Shard::WHOLE), self.concurrency.into());
        let fleet = || Fleet::new(secondary.clone(), shard, concurrency, self.transfers.into());
        Ok(self.fleet.then(fleet))
    }
}

/// A command's report on one database. Its JSON is an object.
pub(super) trait Row: Serialize {
    /// One line for the table.
    fn summary(&self) -> String;

    /// Fails where the command on this database alone would.
    fn verdict(&self) -> Result<()>;
}

/// Runs `work` on each database in the secondary, and shows the results.
///
/// Work that reads archives wraps itself in [`Fleet::transfer`].
pub(super) async fn each_stored<T: Row>(
    out: &Output,
    fleet: &Fleet,
    work: impl AsyncFn(Secondary) -> Result<T>,
) -> Result<()> {
    let discovery = fleet.stored().await?;
    fleet.check_place(&discovery).await?;
    show(out, fleet.each(discovery, async |_, secondary| work(secondary).await).await)
}

#[derive(Serialize)]
struct Report<T> {
    databases: Vec<Member<T>>,
    total: usize,
    failed: usize,
}

#[derive(Serialize)]
struct Member<T> {
    name: String,
    error: Option<String>,
    #[serde(flatten)]
    report: Option<T>,
}

/// Prints the results, and fails with the gravest kind among them.
pub(super) fn show<T: Row>(out: &Output, results: Vec<(String, Result<T>)>) -> Result<()> {
    if results.is_empty() {
        tracing::warn!("found no database; check the URL, and the shard if there is one");
    }
    let mut kinds = Vec::new();
    let member = |(name, result): (String, Result<T>)| {
        let (error, report) = match result {
            Ok(report) => (report.verdict().err(), Some(report)),
            Err(error) => (Some(error), None),
        };
        kinds.extend(error.as_ref().map(error::kind));
        Member { name, error: error.map(|error: Error| error::describe(&error)), report }
    };
    let databases: Vec<_> = results.into_iter().map(member).collect();
    let report = Report { total: databases.len(), failed: kinds.len(), databases };
    out.show(&report, describe)?;

    let gravity = [ErrorKind::Damaged, ErrorKind::Failed, ErrorKind::Usage, ErrorKind::NotYet];
    let Some(kind) = gravity.into_iter().find(|kind| kinds.contains(kind)) else { return Ok(()) };
    let failures = report.databases.iter().filter_map(|it| Some((&it.name, it.error.as_ref()?)));
    for (name, error) in failures {
        tracing::error!(database = name, "{error}");
    }
    Err(fault(kind, format!("{} of {} failed", report.failed, count(report.total, "database"))))
}

fn describe<T: Row>(report: &Report<T>) -> Vec<String> {
    let row = |member: &Member<T>| {
        let result = if member.error.is_some() { "FAILED" } else { "ok" };
        let detail = member.report.as_ref().map(Row::summary).or_else(|| member.error.clone());
        [printable(&member.name).into(), result.into(), detail.unwrap_or_default()]
    };
    let mut lines = match report.total {
        0 => Vec::new(),
        _ => table(["DATABASE", "RESULT", "DETAIL"], report.databases.iter().map(row)),
    };
    lines.push(format!("{}, {} failed", count(report.total, "database"), report.failed));
    lines
}
