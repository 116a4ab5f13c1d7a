//! Sends the daemon's notifications, beside the jobs, so that a slow service delays none of them.

use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::{Daemon, timer::back_off};
use crate::notify::Notifier;

/// What fails together goes into one message.
const GATHERING_TIME: Duration = Duration::from_secs(1);
const MAX_RETRY_DELAY: Duration = Duration::from_mins(15);

/// Returns once all work is finished, and its last problems have had their chance to be sent.
pub(super) async fn run(daemon: &Daemon, notifier: Option<Notifier>) {
    let Some(mut notifier) = notifier else { return daemon.finished.cancelled().await };
    let health = &daemon.metrics.health;
    let (mut changes, mut failures) = (health.subscribe(), 0);
    loop {
        let is_last = daemon.finished.is_cancelled();
        changes.mark_unchanged();
        let problems = health.problems();
        notifier.note(health.origins(), &problems);
        match notifier.update(&problems).await {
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
                // The process may be killed before the next attempt.
                let keep_noting = async {
                    while changes.changed().await.is_ok() {
                        sleep(GATHERING_TIME).await;
                        notifier.note(health.origins(), &health.problems());
                    }
                };
                let _ = timeout(back_off(failures, MAX_RETRY_DELAY, clock), keep_noting).await;
            } else if changes.changed().await.is_ok() {
                sleep(GATHERING_TIME).await;
            }
        };
        daemon.finished.run_until_cancelled(pause).await;
    }
}
