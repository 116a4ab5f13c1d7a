//! `archiver pin` and `archiver unpin`

use anyhow::Result;

use super::{output::Output, stores::SecondaryArgs};
use crate::{
    catalog::target::{Select, Target},
    ops::pin::{self, PinReport, UnpinReport},
    secondary::pins::PinName,
    time::show,
};

const PIN_EXAMPLES: &str = "\
Examples:
  archiver pin before-migration --secondary s3://cold/db
  archiver pin audit-2026 --secondary s3://cold/db --seq 412

To pin the database as it is now, use `archiver backup-once --pin NAME`.";

const UNPIN_EXAMPLES: &str = "\
Examples:
  archiver unpin before-migration --secondary s3://cold/db";

/// Keep a backup whatever the retention rules say
#[derive(clap::Args)]
#[command(after_help = PIN_EXAMPLES)]
pub(super) struct PinArgs {
    /// What to call the pin: letters, digits, '-', '_' and '.'
    name: PinName,
    /// Pin the backup of the commit with this number [default: the newest backup]
    #[arg(long, value_name = "N", conflicts_with = "key")]
    seq: Option<u64>,
    /// Pin the backup with this key, as `list` shows it
    #[arg(long)]
    key: Option<String>,
    /// Look only at this generation of the database
    #[arg(long, value_name = "ID")]
    generation: Option<String>,
    #[command(flatten)]
    secondary: SecondaryArgs,
}

impl PinArgs {
    pub async fn run(self, out: &Output) -> Result<()> {
        let select = self.seq.map(Select::Seq).or(self.key.map(Select::Key)).unwrap_or_default();
        let target = Target { select, generation: self.generation, ..Target::default() };
        let report = pin::pin(&self.secondary.open().await?, self.name, &target).await?;
        out.show(&report, |PinReport { pin, changed, backup, .. }| {
            let verb = if *changed { "Pinned" } else { "Already pinned:" };
            let (seq, at) = (backup.commit_seq, show(backup.committed_at()));
            vec![format!("{verb} commit {seq} of {at} as {}", pin.name), format!("  {}", pin.key)]
        })
    }
}

/// Let retention decide on a pinned backup again
#[derive(clap::Args)]
#[command(after_help = UNPIN_EXAMPLES)]
pub(super) struct UnpinArgs {
    /// The pin's name, as `list` shows it
    name: PinName,
    #[command(flatten)]
    secondary: SecondaryArgs,
}

impl UnpinArgs {
    pub async fn run(self, out: &Output) -> Result<()> {
        let report = pin::unpin(&self.secondary.open().await?, self.name).await?;
        out.show(&report, |UnpinReport { name, key }| {
            let backup = key.as_deref().unwrap_or("its backup");
            vec![format!("Unpinned {name}; {backup} stays until a prune lets it go")]
        })
    }
}
