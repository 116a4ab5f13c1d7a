//! `archiver history`

mod page;
mod text;

use std::{
    io::{self, BufWriter, Write},
    path::PathBuf,
};

use anyhow::{Context, Result};

use super::{archive::IdentityArgs, output::Output, stores::SecondaryArgs, tiers::ThawArgs};
use crate::{
    error::{damaged, find},
    ops::history::{self, Event, History, HistoryOptions, Period},
    pipeline::blocking,
    secondary::Secondary,
    time::{self, Time},
};

const EXAMPLES: &str = "\
Examples:
  archiver history --secondary s3://cold/db --destructive
  archiver history --secondary s3://cold/db --table orders --since '3h ago'
  archiver history --secondary s3://cold/db --html history.html";

/// Show the archived transactions, and what each did to which table
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Args {
    /// Only from this time on: 2026-06-13T14:32:00Z, '2026-06-13 14:32:00-04' or '3h ago'
    #[arg(long, value_name = "TIME", value_parser = time::parse)]
    since: Option<Time>,
    /// Only up to this time
    #[arg(long, value_name = "TIME", value_parser = time::parse)]
    until: Option<Time>,
    /// Only transactions that changed this table or its partitions (repeatable)
    #[arg(long, value_name = "NAME")]
    table: Vec<String>,
    /// Only deletes, truncates, drops, type conversions, and updates of 100 rows or more
    #[arg(long)]
    destructive: bool,
    /// Look only at this generation of the database
    #[arg(long, value_name = "ID")]
    generation: Option<String>,
    /// Write one web page to explore it in, which needs no network
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    /// Where to keep temporary files [default: the system's temporary directory]
    #[arg(long, value_name = "DIR")]
    scratch_dir: Option<PathBuf>,
    #[command(flatten)]
    secondary: SecondaryArgs,
    #[command(flatten)]
    identity: IdentityArgs,
    #[command(flatten)]
    thaw: ThawArgs,
}

impl Args {
    pub async fn run(self, out: &Output) -> Result<()> {
        let secondary = Secondary::open(&self.thaw.apply(self.secondary.config())).await?;
        let command = |name| secondary.command(name).with(self.identity.flags());
        let page =
            self.html.map(|path| page::Page::create(path, &secondary, command)).transpose()?;
        let options = HistoryOptions {
            period: Period { since: self.since, until: self.until },
            generation: self.generation,
            tables: self.table,
            destructive: self.destructive,
            identities: self.identity.read()?,
            scratch_dir: self.scratch_dir.unwrap_or_else(std::env::temp_dir),
            progress: out.progress(),
            undo: command("undo"),
        };
        let mut history = history::run(&secondary, &options).await?;
        out.end_progress();

        let (is_json, problem) = (out.is_json(), history.problems.first().cloned());
        blocking::run(move |_| {
            let written = page.map(|page| page.write(&mut history, &options)).transpose()?;
            print(|stdout| match written {
                _ if is_json => write_json(&mut history, stdout),
                Some(message) => Ok(writeln!(stdout, "{}", crate::text::printable(&message))?),
                None => text::write(&mut history, &options.undo, stdout),
            })
        })
        .await?;
        problem.map_or(Ok(()), |it| Err(damaged!("some transactions could not be read: {it}")))
    }
}

/// A reader that has seen enough, such as `head`, is no error.
fn print(write: impl FnOnce(&mut dyn Write) -> Result<()>) -> Result<()> {
    let mut stdout = BufWriter::with_capacity(64 << 10, io::stdout().lock());
    let is_closed = |error: &io::Error| error.kind() == io::ErrorKind::BrokenPipe;
    match write(&mut stdout).and_then(|()| Ok(stdout.flush()?)) {
        Err(error) if find(&error).is_some_and(is_closed) => Ok(()),
        written => written.context("cannot write to standard output"),
    }
}

/// One object, with a line for each transaction.
fn write_json(history: &mut History, out: &mut dyn Write) -> Result<()> {
    write!(out, "{{\n  \"transactions\": [")?;
    let mut separator = "";
    history.each(|event| {
        if let Event::Transaction(transaction) = event {
            let comma = std::mem::replace(&mut separator, ",");
            write!(out, "{comma}\n    {}", serde_json::to_string(transaction)?)?;
        }
        Ok(())
    })?;
    writeln!(out, "\n  ],\n  \"gaps\": {},", serde_json::to_string(&history.gaps)?)?;
    Ok(writeln!(out, "  \"windows\": {}\n}}", serde_json::to_string(&history.windows)?)?)
}
