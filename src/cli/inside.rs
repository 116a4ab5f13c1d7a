//! The flags that `query`, `open`, `dump` and `undo` share.

use anyhow::Result;

use super::{
    archive::IdentityArgs, engine::EngineArgs, output::Output, stores::SecondaryArgs,
    target::TargetArgs, tiers::ThawArgs,
};
use crate::{
    catalog::target::Select,
    ops::{restore::RestoreOptions, temporary::CopyOptions},
    secondary::Secondary,
};

#[derive(clap::Args)]
pub(super) struct CopyArgs {
    /// The database to look at [default: the one that has the app's tables]
    #[arg(long, value_name = "NAME", help_heading = None)]
    database: Option<String>,
    /// Use a backup of a damaged database too, to save what can be read
    #[arg(long, help_heading = None)]
    allow_damaged: bool,
    #[command(flatten)]
    secondary: SecondaryArgs,
    #[command(flatten)]
    thaw: ThawArgs,
    #[command(flatten)]
    identity: IdentityArgs,
    #[command(flatten)]
    engine: EngineArgs,
}

impl CopyArgs {
    pub async fn open(
        &self,
        target: RestoreOptions,
        out: &Output,
    ) -> Result<(Secondary, CopyOptions)> {
        let restore = RestoreOptions {
            identities: self.identity.read()?,
            allow_damaged: self.allow_damaged,
            progress: out.progress(),
            ..target
        };
        let options = CopyOptions {
            restore,
            engine: self.engine.interactive_options(),
            scratch_dir: self.engine.scratch_dir.clone(),
            database: self.database.clone(),
        };
        Ok((Secondary::open(&self.thaw.apply(self.secondary.config())).await?, options))
    }
}

/// The chosen state, or else the last archived commit.
pub(super) fn or_latest(target: &TargetArgs) -> RestoreOptions {
    let mut options = target.options();
    if options.select == Select::Newest {
        options.select = Select::Latest;
    }
    options
}

/// Corrects the heading of the flags that choose a state, for a command that uses [`or_latest`].
pub(super) fn latest_by_default(flag: clap::Arg) -> clap::Arg {
    match flag.get_help_heading() {
        Some(super::target::HEADING) => {
            flag.help_heading("Which state (the last archived commit by default)")
        }
        _ => flag,
    }
}
