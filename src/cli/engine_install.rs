//! `archiver engine install`

use anyhow::Result;
use clap::ValueEnum;

use super::{
    inside::{TemporaryArgs, latest_by_default, or_latest},
    output::Output,
    stores::SecondaryAccess,
    target::TargetArgs,
};
use crate::{
    error::usage,
    ops::install_engine::{self, InstallReport},
};

const EXAMPLES: &str = "\
Examples:
  archiver engine install --secondary s3://cold/db
  archiver engine install --pglite-version 0.6.3 --extension vector --engine-dir /opt/engine";

/// Install the PGlite and extensions that a database needs, with npm
#[derive(clap::Args)]
#[command(after_help = EXAMPLES, mut_args = latest_by_default)]
pub(super) struct Args {
    /// What to do
    action: Action,
    /// Where the backups are. One is restored and booted, to learn what it needs
    #[arg(long, value_name = "URL")]
    secondary: Option<String>,
    #[command(flatten)]
    point: TargetArgs,
    #[command(flatten)]
    temporary: TemporaryArgs<SecondaryAccess>,
}

/// A value and not a subcommand, so that variables and the config file reach its flags.
#[derive(Clone, Copy, ValueEnum)]
enum Action {
    Install,
}

impl Args {
    pub async fn run(self, out: &Output) -> Result<()> {
        let Action::Install = self.action;
        let engine = self.temporary.engine.options();
        let report = match (&self.secondary, engine.version.clone()) {
            (Some(url), _) => {
                let (store, wanted) = (self.temporary.store.config(url), or_latest(&self.point));
                let (secondary, options) = self.temporary.open(store, wanted, out).await?;
                install_engine::for_database(&secondary, options).await?
            }
            (None, Some(version)) => install_engine::by_version(&version, engine).await?,
            (None, None) => {
                return Err(usage!(
                    "give --secondary URL to install what its database needs, or --pglite-version"
                ));
            }
        };
        out.show(&report, describe)
    }
}

fn describe(report: &InstallReport) -> Vec<String> {
    let InstallReport { pglite_version, postgres_version, directory, packages } = report;
    let postgres = postgres_version.as_ref().map(|it| format!(" (Postgres {it})"));
    let postgres = postgres.unwrap_or_default();
    let first = format!("PGlite {pglite_version}{postgres} is installed in {directory}");
    std::iter::once(first).chain(packages.iter().map(|it| format!("  with {it}"))).collect()
}
