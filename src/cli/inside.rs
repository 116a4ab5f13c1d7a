//! The flags of the commands that restore a temporary database and boot it.

use anyhow::Result;

use super::{
    archive::IdentityArgs, engine::EngineArgs, output::Output, stores::SecondaryArgs,
    target::TargetArgs, tiers::ThawArgs,
};
use crate::{
    catalog::target::Select,
    ops::{restore::RestoreOptions, temporary::TemporaryOptions},
    secondary::Secondary,
    store::StoreConfig,
};

#[derive(clap::Args)]
pub(super) struct TemporaryArgs<Store: clap::Args = SecondaryArgs> {
    #[command(flatten)]
    pub store: Store,
    #[command(flatten)]
    pub thaw: ThawArgs,
    #[command(flatten)]
    pub identity: IdentityArgs,
    #[command(flatten)]
    pub engine: EngineArgs,
}

impl<Store: clap::Args> TemporaryArgs<Store> {
    pub async fn open(
        &self,
        store: StoreConfig,
        mut restore: RestoreOptions,
        out: &Output,
    ) -> Result<(Secondary, TemporaryOptions)> {
        (restore.identities, restore.progress) = (self.identity.read()?, out.progress());
        let (engine, scratch_dir) = (self.engine.interactive_options(), &self.engine.scratch_dir);
        let options =
            TemporaryOptions { restore, engine, scratch_dir: scratch_dir.clone(), database: None };
        Ok((Secondary::open(&self.thaw.apply(store)).await?, options))
    }
}

#[derive(clap::Args)]
pub(super) struct InsideArgs {
    /// The database to look at [default: the one that has the app's tables]
    #[arg(long, value_name = "NAME", help_heading = None)]
    database: Option<String>,
    /// Use a backup of a damaged database too, to save what can be read
    #[arg(long, help_heading = None)]
    allow_damaged: bool,
    #[command(flatten)]
    temporary: TemporaryArgs,
}

impl InsideArgs {
    pub async fn open(
        self,
        target: RestoreOptions,
        out: &Output,
    ) -> Result<(Secondary, TemporaryOptions)> {
        let Self { database, allow_damaged, temporary } = self;
        let restore = RestoreOptions { allow_damaged, ..target };
        let (secondary, options) = temporary.open(temporary.store.config(), restore, out).await?;
        Ok((secondary, TemporaryOptions { database, ..options }))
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
