//! `archiver drill`

use anyhow::Result;

use super::{
    engine::EngineArgs,
    fleet::{self, FleetArgs, Row},
    inside::TemporaryArgs,
    output::Output,
    target::TargetArgs,
};
use crate::{
    archive::encryption::Identities,
    engine::tasks::{Check, Table},
    ops::drill::{self, DrillOptions, DrillReport},
    text::{count, size},
    time::show,
};

const EXAMPLES: &str = "\
Examples:
  archiver drill --secondary /mnt/cold
  archiver drill --secondary s3://cold/db --sql 'SELECT count(*) > 0 FROM orders'";

/// Restore to a temporary place, boot Postgres and query it
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Args {
    /// Try a backup of a damaged database too, to learn which tables can be read
    #[arg(long)]
    allow_damaged: bool,
    #[command(flatten)]
    checks: CheckArgs,
    #[command(flatten)]
    point: TargetArgs,
    #[command(flatten)]
    temporary: TemporaryArgs,
    #[command(flatten)]
    fleet: FleetArgs,
}

#[derive(clap::Args, Clone)]
#[command(next_help_heading = "Drill")]
pub(super) struct CheckArgs {
    /// A query that must neither fail nor return false or NULL (repeatable)
    #[arg(long, value_name = "QUERY", allow_hyphen_values = true)]
    sql: Vec<String>,
    /// The database that --sql runs in [default: the one that has the app's tables]
    #[arg(long, value_name = "NAME")]
    database: Option<String>,
}

impl CheckArgs {
    /// A drill of the newest backup.
    pub fn options(&self, engine: &EngineArgs, identities: Identities) -> DrillOptions {
        DrillOptions {
            identities,
            checks: self.sql.clone(),
            database: self.database.clone(),
            engine: engine.options(),
            scratch_dir: engine.scratch_dir.clone(),
            ..DrillOptions::default()
        }
    }
}

impl Args {
    pub async fn run(self, out: &Output) -> Result<()> {
        let TemporaryArgs { store, thaw, identity, engine } = &self.temporary;
        let mut options = self.checks.options(engine, identity.read()?);
        options.restore = self.point.options();
        options.restore.allow_damaged = self.allow_damaged;
        let (secondary, fleet) =
            self.fleet.open_to_restore(thaw.apply(store.config()), &options.restore).await?;
        if let Some(fleet) = fleet {
            let drill = async |_: &str, member| {
                let restore = fleet::member_options(&options.restore, &member);
                let options = DrillOptions { restore, ..options.clone() };
                fleet.transfer(drill::run(&member, &options)).await
            };
            return fleet::show(out, fleet.each_thawed(fleet.backed_up().await?, drill).await);
        }
        (options.engine, options.restore.progress) = (engine.interactive_options(), out.progress());
        let report = drill::run(&secondary, &options).await?;
        out.show(&report, describe)?;
        report.check()
    }
}

impl Row for DrillReport {
    fn summary(&self) -> String {
        match self.check() {
            Ok(()) => format!("{}; read {}", headline(self), count(self.tables.len(), "table")),
            Err(failure) => failure.to_string(),
        }
    }

    fn verdict(&self) -> Result<()> {
        self.check()
    }
}

fn headline(report: &DrillReport) -> String {
    let entry = &report.restored.backup;
    let state = match &report.restored.stop_point {
        Some(stop_point) => format!("the database up to {}", stop_point.stopped_at),
        None => format!("commit {} of {}", entry.commit_seq, show(entry.committed_at())),
    };
    format!("Recovered {state} in {:.1} s", report.recovery_seconds)
}

fn describe(report: &DrillReport) -> Vec<String> {
    let entry = &report.restored.backup;
    let read = report.tables.iter().filter(|table| table.error.is_none());
    let rows: u64 = read.clone().map(|table| table.rows).sum();
    let mut lines = vec![
        headline(report),
        format!(
            "  restore  {:.1} s, {} from {}",
            report.restore_seconds,
            size(report.restored.bytes),
            entry.key
        ),
        format!(
            "  boot     {:.1} s, Postgres {} (PGlite {})",
            report.boot_seconds, report.postgres_version, report.pglite_version
        ),
        format!(
            "  read     {}, {}{}",
            count(read.count(), "table"),
            count(rows as usize, "row"),
            databases(&report.tables)
        ),
    ];
    lines.extend(report.tables.iter().filter_map(|table| {
        Some(format!("  FAILED   table {}: {}", table.name, table.error.as_ref()?))
    }));
    lines.extend(report.checks.iter().map(|Check { sql, result, error }| {
        let sql = sql.split_whitespace().collect::<Vec<_>>().join(" ");
        match error {
            Some(error) => format!("  FAILED   {sql}: {error}"),
            None => format!("  ok       {sql}: {}", result.as_deref().unwrap_or("no rows")),
        }
    }));
    lines
}

/// Names the databases that hold the tables, unless that is only the usual one.
fn databases(tables: &[Table]) -> String {
    let mut names: Vec<_> = tables.iter().map(|table| table.database.as_str()).collect();
    names.dedup();
    match names[..] {
        [] | ["postgres"] => String::new(),
        _ => format!(", in {}", names.join(" and ")),
    }
}
