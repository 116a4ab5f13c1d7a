//! Sends the daemon's notifications, beside the jobs, so that a slow service delays none of them.

use std::time::Duration;

use anyhow::Result;
use tokio::time::sleep;

use super::{Daemon, timer::back_off};
use crate::notify::{Notifier, Problems};

/// What fails together goes into one message.
const GATHERING_TIME: Duration = Duration::from_secs(1);
const MAX_RETRY_DELAY: Duration = Duration::from_mins(15);

/// Returns once all work is finished, and its last problems have had their chance to be sent.
pub(super) async fn run(daemon: &Daemon, notifier: Option<Notifier>, mut restored: Option<String>) {
    let Some(mut notifier) = notifier else { return daemon.finished.cancelled().await };
    // An earlier start may have failed.
    notifier.conclude(Problems::new()).await;
    let (mut changes, mut failures) = (daemon.metrics.health.subscribe(), 0);
    loop {
        let is_last = daemon.finished.is_cancelled();
        changes.mark_unchanged();
        match announce(daemon, &mut notifier, &mut restored).await {
            Ok(()) => failures = 0,
            Err(error) => {
                failures += 1;
                daemon.metrics.lost_notifications.inc();
                tracing::warn!("{error:#}");
            }
        }
        if is_last {
            return;
        }
        let pause = async {
            if failures > 0 {
                let clock = &daemon.settings.secondary.clock;
                sleep(back_off(failures, MAX_RETRY_DELAY, clock)).await;
            } else if changes.changed().await.is_ok() {
                sleep(GATHERING_TIME).await;
            }
        };
        daemon.finished.run_until_cancelled(pause).await;
    }
}

async fn announce(
    daemon: &Daemon,
    notifier: &mut Notifier,
    restored: &mut Option<String>,
) -> Result<()> {
    if let Some(description) = restored {
        notifier.restored(description).await?;
        *restored = None;
    }
    notifier.update(&daemon.metrics.health.problems()).await
}
