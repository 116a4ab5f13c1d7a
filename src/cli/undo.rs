//! `archiver undo`

use std::path::PathBuf;

use anyhow::Result;

use super::{inside::InsideArgs, output::Output, script::ScriptOutput, target};
use crate::{
    catalog::target::Select,
    error::usage,
    ops::{
        restore::RestoreOptions,
        undo::{self, Change, UndoOptions},
    },
    secondary::pins::PinName,
};

const EXAMPLES: &str = "\
Examples:
  archiver history --secondary s3://cold/db --destructive
  archiver undo --secondary s3://cold/db --xid 755 > undo.sql
  archiver undo --secondary s3://cold/db --since '2h ago' --until '1h ago' --table orders
  archiver undo --secondary s3://cold/db --since before-migration --only-deleted > undo.sql";

const HEADING: &str = "Which change";

/// Write the SQL that takes back a transaction or a range, and keeps the writes after it
#[derive(clap::Args)]
#[command(after_help = EXAMPLES, group = clap::ArgGroup::new("change").required(true))]
pub(super) struct Args {
    /// The transaction with this id, as `history` shows it
    #[arg(long, value_name = "XID", group = "change", help_heading = HEADING)]
    xid: Option<u32>,
    /// The commit with this number, which may be one that left a gap in the WAL
    #[arg(long, value_name = "N", group = "change", help_heading = HEADING)]
    seq: Option<u64>,
    /// ALL that changed, good writes too, after this time or the backup with this key or pin
    #[arg(long, value_name = "WHEN", group = "change", value_parser = parse_state)]
    #[arg(help_heading = HEADING)]
    since: Option<Select>,
    /// With --since, only what changed up to this time or backup [default: the last commit]
    #[arg(long, value_name = "WHEN", conflicts_with_all = ["xid", "seq"], value_parser = parse_state)]
    #[arg(help_heading = HEADING)]
    until: Option<Select>,
    /// Look only at this generation of the database
    #[arg(long, value_name = "ID", help_heading = HEADING)]
    generation: Option<String>,
    /// Only the changes to this table (repeatable)
    #[arg(long, value_name = "NAME")]
    table: Vec<String>,
    /// Only put deleted rows back. Inserts, updates and changes of the schema stay
    #[arg(long)]
    only_deleted: bool,
    /// Write the SQL to this file [default: standard output]
    #[arg(long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Where some changes cannot be taken back, write a script for the rest. It still exits 1
    #[arg(long)]
    allow_partial: bool,
    #[command(flatten)]
    inside: InsideArgs,
}

impl Args {
    pub async fn run(self, out: &Output) -> Result<()> {
        let until = self.until.unwrap_or(Select::Latest);
        let change = (self.xid.map(Change::Transaction))
            .or(self.seq.map(Change::Commit))
            .or(self.since.map(|since| Change::Between { since, until }))
            .ok_or_else(|| usage!("give --xid, --seq or --since"))?;
        let command = Some(target::typed_command());
        let wanted = RestoreOptions { generation: self.generation, command, ..Default::default() };
        let (secondary, temporary) = self.inside.open(wanted, out).await?;
        let Self { table: tables, allow_partial, only_deleted, .. } = self;
        let options = UndoOptions { temporary, change, tables, allow_partial, only_deleted };

        let script = ScriptOutput::open(self.output.as_deref())?;
        let report = undo::run(&secondary, &options, script.writer()?).await?;
        out.end_progress();
        match script.finish()? {
            Some(path) => out.show(&report, |report| {
                let first = format!(
                    "Wrote {}. Read it, then run it on the app's database.",
                    path.display()
                );
                [first]
                    .into_iter()
                    .chain(report.actions().iter().map(|it| format!("  {it}")))
                    .chain(report.scope())
                    .collect()
            })?,
            None => {
                let lines = report.actions().into_iter().chain(report.scope());
                lines.for_each(|line| tracing::info!("{line}"));
            }
        }
        report.cautions.iter().for_each(|caution| tracing::warn!("{caution}"));
        if report.is_empty() && report.irreversible.is_empty() {
            let scope = if options.tables.is_empty() { "" } else { " in those tables" };
            let what = if only_deleted { "is put back" } else { "changed" };
            tracing::warn!("no row {what}{scope} from {} to {}", report.before, report.after);
        }
        report.check("the script is partial, and says so at its top")
    }
}

/// Every key holds `.tar`, which no time does. A pin whose name starts with a digit could be a
/// mistyped time, so it needs `pin:` before it.
fn parse_state(text: &str) -> Result<Select, String> {
    if let Some(name) = text.strip_prefix("pin:") {
        return Ok(Select::Pin(name.into()));
    }
    if text.contains(".tar") {
        return Ok(Select::Key(text.into()));
    }
    let is_pin = text.starts_with(char::is_alphabetic) && text.parse::<PinName>().is_ok();
    target::parse_time(text).or_else(|why| match is_pin {
        true => Ok(Select::Pin(text.into())),
        false => Err(format!("{why}; or give a backup's key, as `list` shows it, or pin:NAME")),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_word_is_a_pin_and_a_mistyped_time_is_not() {
        assert_eq!(parse_state("before-migration"), Ok(Select::Pin("before-migration".into())));
        assert_eq!(parse_state("pin:2026.1"), Ok(Select::Pin("2026.1".into())));
        assert_eq!(parse_state("now"), Ok(Select::Latest));
        assert!(parse_state("2026-06-13").is_err());
    }
}
