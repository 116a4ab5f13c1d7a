//! Decides which job runs next. Jobs run one at a time.

use std::time::Duration;

use super::{Daemon, Task, job::Job, job::Scope};

/// Timers stand still in a suspend, and do not notice when the clock is set.
pub(super) const MAX_SLEEP: Duration = Duration::from_secs(15);

/// Returns once the daemon is stopping and no run is under way.
pub(super) async fn run(daemon: &Daemon) {
    let (clock, mut jobs) = (&daemon.settings.secondary.clock, Vec::new());
    for (task, schedule) in &daemon.settings.schedules {
        let next = schedule.runs_after(clock.now()).take(3).map(|at| schedule.show(at));
        tracing::info!("{task} on {schedule}; next runs: {}", Vec::from_iter(next).join(", "));
        jobs.push(Job::new(daemon, *task, schedule));
    }
    if daemon.settings.follow_wal.is_some() {
        // The follower goes first, or both would upload the first backup.
        daemon.stopping.run_until_cancelled(daemon.first_wal_poll.cancelled()).await;
    }
    while !daemon.stopping.is_cancelled() {
        let due_times = jobs.iter_mut().map(|job| (job.timer.due(), job));
        let due_times = due_times.inspect(|(due, job)| daemon.metrics.next_run(job.task, *due));
        let Some((due, job)) = due_times.min_by_key(|(due, _)| *due) else { return };
        let wait = (due - clock.now()).to_std().unwrap_or_default();
        if wait.is_zero() {
            // A verify or a drill protects no data, so it gets none of the grace period.
            let is_check = job.task != Task::Backup;
            tokio::select! {
                _ = job.run_due() => {}
                () = daemon.stopping.cancelled(), if is_check => {}
            }
        }
        let requested = Vec::from_iter(daemon.backup_requests.take().into_keys());
        match jobs.iter_mut().find(|job| job.task == Task::Backup) {
            Some(job) if !requested.is_empty() && !daemon.stopping.is_cancelled() => {
                drop(job.run(Scope::Requested(requested)).await);
            }
            _ => tokio::select! {
                () = tokio::time::sleep(wait.min(MAX_SLEEP)) => {}
                () = daemon.backup_requests.changed.notified() => {}
                () = daemon.stopping.cancelled() => {}
            },
        }
        crate::allocator::release();
    }
}
