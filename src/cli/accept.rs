//! `archiver accept`

use anyhow::Result;

use super::{output::Output, stores::SecondaryArgs};
use crate::ops::accept::{self, AcceptReport};

const EXAMPLES: &str = "\
Examples:
  archiver accept --secondary s3://cold/db

If the new database is the empty one of a wiped primary, do not accept it: `archiver status` prints
the command that brings the earlier one back.";

/// Record that the primary's new database is meant to replace the one before
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Args {
    #[command(flatten)]
    secondary: SecondaryArgs,
}

impl Args {
    pub async fn run(self, out: &Output) -> Result<()> {
        out.show(&accept::run(&self.secondary.open().await?).await?, describe)
    }
}

fn describe(AcceptReport { generation, replaced }: &AcceptReport) -> Vec<String> {
    vec![match replaced {
        Some(earlier) => format!(
            "Accepted generation {generation}; retention now applies to {earlier} too, and keeps its \
             last commit"
        ),
        None => format!(
            "Nothing to accept: the newest backup is of generation {generation}, which is accepted"
        ),
    }]
}

#[derive(clap::Args, Clone)]
#[command(next_help_heading = "Generations")]
pub(super) struct AutoAcceptArgs {
    /// Accept each new database in the primary, for one that is reset on purpose
    #[arg(long)]
    pub auto_accept: bool,
}
