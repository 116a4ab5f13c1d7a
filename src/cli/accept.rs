//! `archiver accept`

use anyhow::Result;

use super::{
    fleet::{self, FleetArgs, Row},
    output::Output,
    stores::SecondaryArgs,
};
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
    #[command(flatten)]
    fleet: FleetArgs,
}

impl Args {
    pub async fn run(self, out: &Output) -> Result<()> {
        let secondary = self.secondary.open().await?;
        if let Some(fleet) = self.fleet.open_typed(&secondary)? {
            let accept = async |_: &str, member| accept::run(&member).await;
            return fleet::show(out, fleet.each(fleet.backed_up().await?, accept).await);
        }
        out.show(&accept::run(&secondary).await?, describe)
    }
}

impl Row for AcceptReport {
    fn summary(&self) -> String {
        describe(self).concat()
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
