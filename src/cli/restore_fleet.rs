//! `archiver restore --fleet`

use anyhow::Result;
use serde::Serialize;

use super::{
    fleet::{self, Row},
    output::Output,
};
use crate::{
    commit::Point,
    fleet::Fleet,
    ops::{
        restore::{self, Destination, IfAbsent, RestoreOptions, RestoreReport, Resumed},
        temporary::State,
    },
    secondary::Secondary,
    text::size,
    time::show,
};

#[derive(clap::Args)]
#[command(next_help_heading = "Fleet")]
pub(super) struct FleetRestoreArgs {
    /// Where a new database has replaced one and nobody has accepted that, restore the earlier
    #[arg(long, requires = "fleet", conflicts_with = "if_absent")]
    before_replacement: bool,
    /// Leave this database out. May be repeated
    #[arg(long, value_name = "NAME", requires = "fleet", conflicts_with = "if_absent")]
    skip: Vec<String>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct MemberReport {
    #[serde(flatten)]
    outcome: Resumed,
    /// The last commit of each generation that `--before-replacement` left out.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    passed_over: Vec<Point>,
}

impl FleetRestoreArgs {
    pub async fn run(
        &self,
        out: &Output,
        fleet: &Fleet,
        root: &Destination,
        options: &RestoreOptions,
    ) -> Result<()> {
        let restore = async |secondary: Secondary, place: Destination| {
            let mut options = fleet::member_options(options, &secondary);
            options.is_in_fleet = true;
            options.command = options.command.map(|command| match &place {
                Destination::Dir(dir) => command.with(["--into", &dir.to_string_lossy()]),
                Destination::Primary(primary) => command.with(["--into-primary", &primary.url()]),
                Destination::Nowhere => command,
            });
            let mut passed_over = Vec::new();
            if self.before_replacement
                && let Some(replaced) = restore::replaced(&secondary).await?
            {
                (options.generation, passed_over) = (Some(replaced.earlier), replaced.later);
            }
            let outcome = restore::resume(&secondary, &place, &options).await?;
            for last in &passed_over {
                tracing::warn!(
                    "--before-replacement {}; if the database was reset on purpose, that is the \
                     real one",
                    describe_passed_over(last)
                );
            }
            Ok(MemberReport { outcome, passed_over })
        };
        let mut results = fleet.restore_each(root, options.dry_run, &self.skip, restore).await?;
        let skipped = || Ok(MemberReport { outcome: Resumed::Skipped, passed_over: Vec::new() });
        let own = self.skip.iter().filter(|name| fleet.shard().holds(name));
        results.extend(own.map(|name| (name.clone(), skipped())));
        results.sort_by(|a, b| a.0.cmp(&b.0));
        results.dedup_by(|a, b| a.0 == b.0 && self.skip.contains(&a.0));
        fleet::show(out, results).inspect_err(|_| {
            tracing::info!(
                "--skip NAME leaves out a database that is beyond repair, or dealt with"
            );
        })
    }
}

impl Row for MemberReport {
    fn summary(&self) -> String {
        let outcome = match &self.outcome {
            Resumed::Restored(report) => summary(report),
            Resumed::Unchanged { restored_from, shortfall: None } => {
                format!("Already restored: {restored_from}")
            }
            Resumed::Unchanged { restored_from, shortfall: Some(_) } => {
                format!("Already restored: {restored_from}; later commits CANNOT be restored")
            }
            Resumed::Present { commit } => {
                format!("Not lost: it is there, at commit {}", commit.commit_seq)
            }
            Resumed::Moved { moved_to } => format!("Left alone: it has moved to {moved_to}"),
            Resumed::Skipped => "NOT restored: left out by --skip".into(),
        };
        let passed_over = self.passed_over.iter().map(describe_passed_over);
        Vec::from_iter(std::iter::once(outcome).chain(passed_over)).join("; ")
    }
}

fn describe_passed_over(last: &Point) -> String {
    let Point { generation, commit_seq, committed_at, .. } = last;
    let time = show(*committed_at);
    format!("passed over generation {generation}, which ends with commit {commit_seq} of {time}")
}

impl Row for IfAbsent {
    fn summary(&self) -> String {
        match self {
            Self::Restored(report) => summary(report),
            Self::Present => "Left alone: the primary has a database".into(),
            Self::Empty => "Nothing to restore: there are no backups yet".into(),
        }
    }
}

fn summary(report: &RestoreReport) -> String {
    let state = State::of(report);
    let done = match report.dry_run {
        true => format!("Would restore {state}"),
        false => format!("Restored {state}, {}", size(report.bytes)),
    };
    match &report.newer {
        Some(newer) => format!("{done}; --latest goes on to commit {}", newer.commit_seq),
        None => done,
    }
}
