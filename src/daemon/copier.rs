//! Brings the second store up to date after each backup run.
//!
//! It works beside the scheduler, so a slow second store delays no backup.

use super::{
    Daemon, Task,
    job::{Job, Scope},
    scheduler::MAX_SLEEP,
};
use crate::{allocator, fleet::ROOT};

/// Never returns.
pub(super) async fn run(daemon: &Daemon) {
    let Some(mut job) = job(daemon) else { return std::future::pending().await };
    let clock = &daemon.settings.secondary.clock;
    loop {
        let requested = Vec::from_iter(daemon.copy_requests.take().into_keys());
        let wait = (job.timer.due() - clock.now()).to_std().unwrap_or_default();
        // The job has logged and counted its failure, and plans its own retry.
        if requested.iter().any(|name| name == ROOT) {
            drop(job.run(Scope::All).await);
        } else if !requested.is_empty() {
            drop(job.run(Scope::Requested(requested)).await);
        } else if wait.is_zero() {
            drop(job.run_due().await);
        } else {
            tokio::select! {
                () = tokio::time::sleep(wait.min(MAX_SLEEP)) => {}
                () = daemon.copy_requests.changed.notified() => {}
            }
            continue;
        }
        allocator::release();
    }
}

/// `None` if there is no second store.
pub(super) fn job(daemon: &Daemon) -> Option<Job<'_>> {
    daemon.settings.copy.as_ref()?;
    let (_, schedule) = daemon.settings.schedules.iter().find(|(task, _)| *task == Task::Backup)?;
    let mut job = Job::new(daemon, Task::Copy, schedule);
    job.timer.unschedule();
    Some(job)
}
