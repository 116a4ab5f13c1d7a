//! `archiver open`

use anyhow::Result;

use super::{
    inside::{self, InsideArgs},
    output::Output,
    signals,
    target::TargetArgs,
};
use crate::ops::open;

const EXAMPLES: &str = "\
Examples:
  archiver open --secondary s3://cold/db
  archiver open --secondary s3://cold/db --to-time '2h ago' --port 5433";

/// Serve a throwaway copy of the database to psql or a GUI, until stopped
#[derive(clap::Args)]
#[command(after_help = EXAMPLES, mut_args = inside::latest_by_default)]
pub(super) struct Args {
    /// Listen on this port of 127.0.0.1 [default: a free one]
    #[arg(long, value_name = "N")]
    port: Option<u16>,
    #[command(flatten)]
    target: TargetArgs,
    #[command(flatten)]
    inside: InsideArgs,
}

impl Args {
    /// A signal is how it is meant to end, and so is no error.
    pub async fn run(self, out: &Output) -> Result<()> {
        let stop = signals::listen()?;
        tokio::select! {
            result = Box::pin(self.serve(out)) => return result,
            _ = stop => {}
        }
        tracing::info!("stopping, and removing the copy");
        Ok(())
    }

    async fn serve(self, out: &Output) -> Result<()> {
        let (secondary, options) = self.inside.open(inside::or_latest(&self.target), out).await?;
        let (sender, mut ready) = tokio::sync::mpsc::unbounded_channel();
        let serving = open::run(&secondary, &options, self.port, move |it| drop(sender.send(it)));
        let announcing = async {
            let Some(report) = ready.recv().await else { return Ok(()) };
            out.show(&report, |report| vec![report.url.clone()])?;
            tracing::info!(
                "serving a copy of {}; give that URL to psql or a GUI. Ctrl-C stops it, and \
                 throws away the copy with all that you changed in it",
                report.state
            );
            Ok(())
        };
        tokio::try_join!(serving, announcing).map(drop)
    }
}
