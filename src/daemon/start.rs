//! What happens before the first job: the restore of an absent database, and the start of the app.

use std::{io, sync::Arc};

use anyhow::{Context, Result};
use tokio::task::JoinSet;

use super::{
    Settings,
    app::{App, AppSignals},
    metrics::Metrics,
    server,
};
use crate::{
    ops::restore::{self, IfAbsent, RestoreReport},
    time::show,
};

pub(super) struct Started {
    /// It serves until this is dropped.
    pub server: Option<JoinSet<io::Result<()>>>,
    /// Says what was restored, if anything was.
    pub restored: Option<String>,
    pub app: Option<(App, AppSignals)>,
}

pub(super) async fn run(settings: &Settings, metrics: &Arc<Metrics>) -> Result<Started> {
    // Probes are answered during a restore, or a long one would be killed at every start.
    let server = match settings.listen {
        Some(address) => Some(server::start(address, metrics.clone()).await?),
        None => None,
    };
    let restored = restore_if_absent(settings).await;
    let restored = match settings.app.is_empty() {
        true => restored?,
        false => restored.context("the app was not started, lest it make an empty database")?,
    };
    let app = settings.app.split_first().map(|(program, args)| App::start(program, args));
    Ok(Started { server, restored, app: app.transpose()? })
}

async fn restore_if_absent(settings: &Settings) -> Result<Option<String>> {
    let Settings { primary, secondary, fleet, restore_if_absent, .. } = settings;
    let Some(options) = restore_if_absent else { return Ok(None) };
    match fleet.in_time(Box::pin(restore::if_absent(secondary, primary, options))).await? {
        IfAbsent::Restored(report) => {
            let (place, commit) = (primary.url(), describe(&report));
            let message = format!(
                "{place} had no database, so it was restored to the last archived commit, {commit}"
            );
            tracing::warn!("{message}");
            return Ok(Some(message));
        }
        IfAbsent::Present => tracing::debug!("the primary has a database"),
        IfAbsent::Empty => tracing::info!("neither store has a database yet"),
    }
    Ok(None)
}

fn describe(report: &RestoreReport) -> String {
    let backup = &report.backup;
    match &report.stop_point {
        Some(stop_point) => stop_point.stopped_at.to_string(),
        None => format!("commit {} of {}", backup.commit_seq, show(backup.committed_at())),
    }
}
