//! `archiver engine install`

use anyhow::Result;
use clap::ValueEnum;

use super::{
    archive::IdentityArgs,
    engine::EngineArgs,
    inside::{latest_by_default, or_latest},
    output::Output,
    stores::SecondaryAccess,
    target::TargetArgs,
    tiers::ThawArgs,
};
use crate::{
    error::usage,
    ops::install_engine::{self, InstallReport},
    secondary::Secondary,
};

const EXAMPLES: &str = "\
Examples:
  archiver engine install --secondary s3://cold/db
  archiver engine install --pglite-version 0.6.3 --extension vector --engine-dir /opt/engine";

/// Install the PGlite, extensions and tools that a database needs, with npm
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
    access: SecondaryAccess,
    #[command(flatten)]
    thaw: ThawArgs,
    #[command(flatten)]
    identity: IdentityArgs,
    #[command(flatten)]
    engine: EngineArgs,
}

/// A value and not a subcommand, so that variables and the config file reach its flags.
#[derive(Clone, Copy, ValueEnum)]
enum Action {
    Install,
}

impl Args {
    pub async fn run(self, out: &Output) -> Result<()> {
        let Action::Install = self.action;
        let engine = self.engine.options();
        let report = match (&self.secondary, engine.version.clone()) {
            (Some(url), _) => {
                let mut restore = or_latest(&self.point);
                restore.identities = self.identity.read()?;
                restore.allow_damaged = true;
                restore.progress = out.progress();
                let secondary = Secondary::open(&self.thaw.apply(self.access.config(url))).await?;
                let scratch_dir = self.engine.scratch_dir;
                install_engine::for_database(&secondary, &restore, engine, scratch_dir).await?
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
