//! `archiver dump`

use std::path::PathBuf;

use anyhow::Result;

use super::{
    inside::{self, InsideArgs},
    output::Output,
    script::ScriptOutput,
    target::TargetArgs,
};
use crate::{ops::dump, text::count};

const EXAMPLES: &str = "\
Examples:
  archiver dump --secondary s3://cold/db | psql -v ON_ERROR_STOP=1 \"$DATABASE_URL\"
  archiver dump --secondary s3://cold/db --to-time '2h ago' --table orders --output orders.sql";

/// Write the database as SQL, for native Postgres or another version of PGlite
#[derive(clap::Args)]
#[command(after_help = EXAMPLES, mut_args = inside::latest_by_default)]
pub(super) struct Args {
    /// Only this table, with the types and functions that it needs (repeatable)
    #[arg(long, value_name = "NAME")]
    table: Vec<String>,
    /// Write the SQL to this file [default: standard output]
    #[arg(long, value_name = "FILE")]
    output: Option<PathBuf>,
    #[command(flatten)]
    target: TargetArgs,
    #[command(flatten)]
    inside: InsideArgs,
}

impl Args {
    pub async fn run(self, out: &Output) -> Result<()> {
        let (secondary, options) = self.inside.open(inside::or_latest(&self.target), out).await?;
        let script = ScriptOutput::open(self.output.as_deref())?;
        let report = dump::run(&secondary, &options, self.table, script.writer()?).await?;
        let rows: u64 = report.tables.iter().map(|table| table.rows).sum();
        let (tables, rows) = (count(report.tables.len(), "table"), count(rows as usize, "row"));
        let summary = format!("{tables} and {rows} of {}", report.state);
        match script.finish()? {
            Some(path) => {
                out.show(&report, |_| vec![format!("Dumped {summary} to {}", path.display())])
            }
            None => {
                out.end_progress();
                tracing::info!("dumped {summary}");
                Ok(())
            }
        }
    }
}
