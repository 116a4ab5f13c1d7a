//! The command line: its commands, and how a run starts and ends.

mod accept;
mod archive;
mod archive_wal;
mod backup;
mod copy;
mod copy_target;
mod daemon;
mod doctor;
mod drill;
mod dump;
mod engine;
mod engine_install;
mod fleet;
mod forecast;
mod forget;
mod history;
mod inside;
mod list;
mod logging;
mod manual;
mod notify;
mod open;
mod output;
mod pin;
mod prune;
mod query;
mod repair;
mod restore;
mod restore_fleet;
mod retention;
mod script;
mod settings;
mod signals;
mod spellings;
mod status;
mod stores;
mod target;
mod tiers;
mod undo;
mod verify;

use std::{path::PathBuf, process::ExitCode, time::Duration};

use anyhow::{Result, bail};
use clap::{Parser, Subcommand};
use tokio::signal::unix::{SignalKind, signal};

use self::{notify::Notifying, output::Output};
use crate::{
    allocator,
    daemon::AppFailed,
    error::{self, ErrorKind},
    hint,
    pipeline::blocking,
};

/// How long an ending run waits for uploads to be aborted and temporary files to be removed.
const CLEAN_UP_TIME: Duration = Duration::from_secs(5);

const EXAMPLES: &str = "\
Examples:
  archiver backup-once --primary s3://app/db --secondary /mnt/cold --window-days 14
  archiver list --secondary /mnt/cold
  archiver restore --secondary /mnt/cold --latest --into ./pgdata

Settings:
  A setting is a flag, a variable (--keep-last is ARCHIVER_KEEP_LAST) and a key in the --config
  file (keep-last = 7). A flag beats a variable, which beats the file.

Exit codes:
  0 done or nothing to do   1 failed   2 wrong usage or settings
  3 damaged data or a failed check   75 not yet, run it again";

/// Back up PGlite and zeropg databases to a second, colder store, and bring them back
#[derive(Parser)]
#[command(name = "archiver", version, after_help = EXAMPLES, max_term_width = 100)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// Read settings from this TOML file
    #[arg(long, global = true, value_name = "FILE", help_heading = "General")]
    config: Option<PathBuf>,
    /// Print the result as one JSON object
    #[arg(long, global = true, help_heading = "General")]
    json: bool,
    #[command(flatten)]
    logging: logging::Args,
}

#[derive(Subcommand)]
#[allow(clippy::large_enum_variant, reason = "a process makes one")]
enum Command {
    BackupOnce(Notifying<backup::Args>),
    List(list::Args),
    Restore(restore::Args),
    Undo(undo::Args),
    Query(query::Args),
    Open(open::Args),
    Dump(dump::Args),
    Prune(Notifying<prune::Args>),
    Pin(pin::PinArgs),
    Unpin(pin::UnpinArgs),
    Forget(forget::Args),
    Copy(Notifying<copy::Args>),
    Verify(Notifying<verify::Args>),
    Drill(Notifying<drill::Args>),
    History(history::Args),
    Engine(engine_install::Args),
    Accept(accept::Args),
    RepairIndex(repair::Args),
    Status(Notifying<status::Args>),
    Doctor(doctor::Args),
    Forecast(forecast::Args),
    ArchiveWal(Notifying<archive_wal::Args>),
    Run(Notifying<daemon::Args>),
    Completions(manual::CompletionsArgs),
    Man(manual::ManArgs),
}

impl Command {
    async fn run(self, out: &Output) -> Result<()> {
        match self {
            Self::BackupOnce(it) => it.run("backup-once", out, backup::Args::run).await,
            Self::List(args) => until_signal(args.run(out)).await,
            Self::Restore(args) => until_signal(args.run(out)).await,
            Self::Undo(args) => until_signal(args.run(out)).await,
            Self::Query(args) => until_signal(args.run(out)).await,
            Self::Open(args) => args.run(out).await,
            Self::Dump(args) => until_signal(args.run(out)).await,
            Self::Prune(it) => it.run("prune", out, prune::Args::run).await,
            Self::Pin(args) => until_signal(args.run(out)).await,
            Self::Unpin(args) => until_signal(args.run(out)).await,
            Self::Forget(args) => until_signal(args.run(out)).await,
            Self::Copy(it) => it.run("copy", out, copy::Args::run).await,
            Self::Verify(it) => it.run("verify", out, verify::Args::run).await,
            Self::Drill(it) => it.run("drill", out, drill::Args::run).await,
            Self::History(args) => until_signal(args.run(out)).await,
            Self::Engine(args) => until_signal(args.run(out)).await,
            Self::Accept(args) => until_signal(args.run(out)).await,
            Self::RepairIndex(args) => until_signal(args.run(out)).await,
            Self::Status(it) => it.run("status", out, status::Args::run).await,
            Self::Doctor(args) => until_signal(args.run(out)).await,
            Self::Forecast(args) => until_signal(args.run(out)).await,
            Self::ArchiveWal(it) => it.run("archive-wal", out, archive_wal::Args::run).await,
            Self::Run(it) => Box::pin(it.args.run(&it.notify)).await,
            Self::Completions(args) => args.run(),
            Self::Man(args) => args.run(),
        }
    }
}

/// Runs `archiver` with this process's arguments. Not part of the library's interface.
pub fn main() -> ExitCode {
    allocator::tune();
    let (cli, warnings): (Cli, _) = settings::parse().unwrap_or_else(|error| error.exit());
    let out = Output::new(cli.json, cli.logging.start());
    warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    let Err(error) = run(cli.command, &out) else { return ExitCode::SUCCESS };
    out.end_progress();
    tracing::error!(hints = hint::lines(error::hints(&error)).join("\n"), "{error:#}");
    if let Some(AppFailed(code)) = error::find(&error) {
        return ExitCode::from(*code);
    }
    ExitCode::from(match error::kind(&error) {
        ErrorKind::Failed => 1,
        ErrorKind::Usage => 2,
        ErrorKind::Damaged => 3,
        ErrorKind::NotYet => 75,
    })
}

fn run(command: Command, out: &Output) -> Result<()> {
    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build()?;
    let result = runtime.block_on(async {
        // With a handler, a file size limit is an error to report and not a kill.
        let _file_size = signal(SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw()))?;
        let result = Box::pin(command.run(out)).await;
        blocking::wait_for_all(CLEAN_UP_TIME).await;
        result
    });
    runtime.shutdown_background();
    result
}

/// Abandons `work` on SIGTERM, SIGINT, SIGHUP or SIGQUIT.
async fn until_signal(work: impl Future<Output = Result<()>>) -> Result<()> {
    let stop = signals::listen()?;
    let name = tokio::select! {
        result = Box::pin(work) => return result,
        name = stop => name,
    };
    bail!("interrupted by {name}; nothing was lost, and the command can be run again")
}
