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
    error::damaged,
    notify::{Event, Notifier},
    ops::restore::{self, IfAbsent, RestoreReport},
    time::show,
};

pub(super) struct Started {
    /// It serves until this is dropped.
    pub server: Option<JoinSet<io::Result<()>>>,
    pub app: Option<(App, AppSignals)>,
}

pub(super) async fn run(
    settings: &Settings,
    metrics: &Arc<Metrics>,
    notifier: Option<&mut Notifier>,
) -> Result<Started> {
    // Probes are answered during a restore, or a long one would be killed at every start.
    let server = match settings.listen {
        Some(address) => Some(server::start(address, metrics.clone()).await?),
        None => None,
    };
    let restored = restore_if_absent(settings).await;
    let news = match settings.app.is_empty() {
        true => restored?,
        false => restored.context("the app was not started, lest it make an empty database")?,
    };
    if let Some((event, message)) = news {
        tracing::warn!("{message}");
        if let Some(notifier) = notifier {
            notifier.enqueue(event, message);
        }
    }
    let app = settings.app.split_first().map(|(program, args)| App::start(program, args));
    Ok(Started { server, app: app.transpose()? })
}

/// Returns what a person must be told, if anything.
async fn restore_if_absent(settings: &Settings) -> Result<Option<(Event, String)>> {
    let Settings { primary, secondary, fleet, restore_if_absent, .. } = settings;
    let Some(options) = restore_if_absent else { return Ok(None) };
    let (here, there) = (primary.url(), secondary.store.url(""));
    match fleet.in_time(Box::pin(restore::if_absent(secondary, primary, options))).await? {
        IfAbsent::Restored(report) => {
            let commit = describe(&report);
            let message = format!(
                "{here} had no database, so it was restored to the last archived commit, {commit}"
            );
            Ok(Some((Event::Restored, message)))
        }
        IfAbsent::Present => {
            tracing::debug!("the primary has a database");
            Ok(None)
        }
        IfAbsent::Empty if settings.require_primary => Err(damaged!(
            "{here} has no database and {there} has no backup; check both URLs and their mounts, \
             or leave out --require-primary for a first start"
        )),
        IfAbsent::Empty => {
            let message = format!(
                "starting with a new database, since {here} has none and {there} has no backup; \
                 unless this is the first start, check both URLs and their mounts"
            );
            Ok(Some((Event::Empty, message)))
        }
    }
}

fn describe(report: &RestoreReport) -> String {
    let backup = &report.backup;
    match &report.stop_point {
        Some(stop_point) => stop_point.stopped_at.to_string(),
        None => format!("commit {} of {}", backup.commit_seq, show(backup.committed_at())),
    }
}
