//! `archiver restore --fleet`

use anyhow::Result;

use super::{
    fleet::{self, Row},
    output::Output,
};
use crate::{
    fleet::Fleet,
    ops::{
        restore::{self, Destination, IfAbsent, RestoreOptions, RestoreReport, Resumed},
        temporary::State,
    },
    secondary::Secondary,
    text::size,
};

#[derive(clap::Args)]
#[command(next_help_heading = "Fleet")]
pub(super) struct FleetRestoreArgs {
    /// Where a new database has replaced one and nobody has accepted that, restore the earlier
    #[arg(long, requires = "fleet", conflicts_with = "if_absent")]
    before_replacement: bool,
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
            options.command = options.command.map(|command| match &place {
                Destination::Dir(dir) => command.with(["--into", &dir.to_string_lossy()]),
                Destination::Primary(primary) => command.with(["--into-primary", &primary.url()]),
                Destination::Nowhere => command,
            });
            if self.before_replacement {
                options.generation = restore::replaced_generation(&secondary).await?;
            }
            restore::resume(&secondary, &place, &options).await
        };
        fleet::show(out, fleet.restore_each(root, options.dry_run, restore).await?)
    }
}

impl Row for Resumed {
    fn summary(&self) -> String {
        match self {
            Self::Restored(report) => summary(report),
            Self::Unchanged { restored_from } => format!("Already restored: {restored_from}"),
            Self::Present { commit } => {
                format!("Not lost: it is there, at commit {}", commit.commit_seq)
            }
            Self::Moved { moved_to } => format!("Left alone: it has moved to {moved_to}"),
        }
    }

    fn verdict(&self) -> Result<()> {
        Ok(())
    }
}

impl Row for IfAbsent {
    fn summary(&self) -> String {
        match self {
            Self::Restored(report) => summary(report),
            Self::Present => "Left alone: the primary has a database".into(),
            Self::Empty => "Nothing to restore: there are no backups yet".into(),
        }
    }

    fn verdict(&self) -> Result<()> {
        Ok(())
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
