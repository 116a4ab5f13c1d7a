//! `--fleet`: its flags, and how a command's results for many databases are shown.

use anyhow::{Error, Result};
use serde::Serialize;

use super::output::{Output, table};
use crate::{
    catalog::target::Select,
    error::{self, ErrorKind, fault, usage},
    fleet::{Discovery, Fleet, Shard},
    ops::restore::RestoreOptions,
    primary::Primary,
    secondary::Secondary,
    store::StoreConfig,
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

    /// [`Self::open`] for a command that takes `--fleet` only as a flag. Except for `restore`, its shard
    /// may still come from the daemon's settings, and must not pass for the whole fleet.
    pub fn open_typed(&self, secondary: &Secondary) -> Result<Option<Fleet>> {
        let fleet = self.open(secondary)?;
        if let Some(part) = fleet.as_ref().filter(|fleet| !fleet.is_whole()) {
            let shard = part.shard();
            tracing::warn!("this is only shard {shard}; --shard 0/1 takes the whole fleet");
        }
        Ok(fleet)
    }

    /// Opens the secondary for a command that restores, and with `--fleet` the fleet in it.
    pub async fn open_to_restore(
        &self,
        mut config: StoreConfig,
        options: &RestoreOptions,
    ) -> Result<(Secondary, Option<Fleet>)> {
        let is_common = matches!(
            options.select,
            Select::Newest | Select::Latest | Select::Time(_) | Select::Pin(_)
        );
        if self.fleet && (!is_common || options.generation.is_some()) {
            return Err(usage!(
                "a commit, key, LSN, transaction or generation is one database's; with --fleet \
                 give --latest, --to-time or --pin"
            ));
        }
        let waits_for_thaws = self.fleet && std::mem::take(&mut config.wait_for_thaw);
        let secondary = Secondary::open(&config).await?;
        let mut fleet = self.open_typed(&secondary)?;
        fleet.iter_mut().for_each(|fleet| fleet.waits_for_thaws = waits_for_thaws);
        Ok((secondary, fleet))
    }
}

/// A fleet's `options` for the one database in `secondary`. They ask no question, and their hints
/// are commands for that database alone, with no destination yet.
pub(super) fn member_options(options: &RestoreOptions, secondary: &Secondary) -> RestoreOptions {
    const SWITCHES: [&str; 2] = ["--fleet", "--before-replacement"];
    const FLAGS: [&str; 9] = [
        "--skip",
        "--concurrency",
        "--transfers",
        "--shard",
        "--shard-index",
        "--shard-count",
        "--secondary",
        "--into",
        "--into-primary",
    ];
    let command = options.command.clone().map(|typed| {
        typed.without(&SWITCHES, &FLAGS).with(["--secondary", &secondary.store.url("")])
    });
    RestoreOptions { command, choose: None, ..options.clone() }
}

#[derive(clap::Args, Clone)]
#[command(next_help_heading = "Fleet")]
pub(super) struct VanishedArgs {
    /// Pass a database that has left the primary, as a deleted tenant has
    #[arg(long, requires = "fleet")]
    ignore_vanished: bool,
}

impl VanishedArgs {
    /// The databases in the primary, and unless they are ignored those that have left it.
    pub async fn databases(&self, fleet: &Fleet, primary: &Primary) -> Result<Discovery> {
        let mut databases = fleet.live(primary).await?;
        if !self.ignore_vanished {
            databases = fleet.vanished(&databases).await?.join(databases);
        }
        fleet.check_place(&databases).await?;
        Ok(databases)
    }
}

/// A command's report on one database. Its JSON is an object.
pub(super) trait Row: Serialize {
    /// One line for the table.
    fn summary(&self) -> String;

    /// Fails where the command on this database alone would, if a report can say so.
    fn verdict(&self) -> Result<()> {
        Ok(())
    }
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
        out.note_failure(&name, error.as_ref());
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
