//! Signals, and how the grace period after one is spent.

use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use tokio::{
    signal::unix::{Signal, SignalKind, signal},
    time::{Instant, Timeout, sleep, timeout_at},
};

use super::{Daemon, Task, copier, job::Job, job::Scope, wal::WalJob};
use crate::{error, error::ErrorKind, pipeline::blocking};

const LEASE_POLL_INTERVAL: Duration = Duration::from_millis(200);
const CLEAN_UP_TIMEOUT: Duration = Duration::from_secs(5);
const RETRY_DELAY: Duration = Duration::from_secs(1);

/// Made before anything slow is done: PID 1 never gets a signal that it has no handler for.
pub(crate) struct Signals {
    terminate: Signal,
    interrupt: Signal,
}

impl Signals {
    pub fn listen() -> Result<Self> {
        let (terminate, interrupt) = (SignalKind::terminate(), SignalKind::interrupt());
        Ok(Self { terminate: signal(terminate)?, interrupt: signal(interrupt)? })
    }

    pub async fn next(&mut self) -> &'static str {
        tokio::select! {
            _ = self.terminate.recv() => "SIGTERM",
            _ = self.interrupt.recv() => "SIGINT",
        }
    }
}

/// Lets the `scheduler` and the `follower` finish, archives the last commit, and cleans up.
pub(super) async fn run(
    daemon: &Daemon,
    scheduler: impl Future,
    follower: impl Future,
    mut signals: Signals,
) -> Result<()> {
    let (grace, start) = (daemon.settings.grace_period, Instant::now());
    let clean_up = (grace / 4).min(CLEAN_UP_TIMEOUT);
    let work = grace - clean_up;
    let shutdown = Shutdown { daemon, writer_deadline: start + work / 2, deadline: start + work };
    // The run under way may hold an older commit, so a final backup gets most of the time.
    let run_deadline = start + if daemon.settings.backup_on_exit { work / 4 } else { work };
    let backup = shutdown.finish_backups(timeout_at(run_deadline, scheduler));
    let work = Box::pin(async {
        let (backup, wal) = futures::future::join(backup, shutdown.finish_wal(follower)).await;
        backup.and(wal).and(shutdown.finish_copy().await)
    });
    let result = tokio::select! {
        result = work => result,
        name = signals.next() => Err(anyhow!("stopped at once by a second signal, {name}")),
    };
    let end = (start + grace - clean_up / 4).min(Instant::now() + CLEAN_UP_TIMEOUT);
    exit_by(end, &result);
    blocking::wait_for_all(end - Instant::now()).await;
    result
}

struct Shutdown<'a> {
    daemon: &'a Daemon,
    /// After this the writer is not waited for, and no failure is retried.
    writer_deadline: Instant,
    deadline: Instant,
}

impl Shutdown<'_> {
    async fn finish_backups(&self, scheduler: Timeout<impl Future>) -> Result<()> {
        if scheduler.await.is_err() {
            tracing::warn!("abandoned the run under way; nothing was lost");
        }
        let settings = &self.daemon.settings;
        let backups = settings.schedules.iter().find(|(task, _)| *task == Task::Backup);
        let Some((_, schedule)) = backups.filter(|_| settings.backup_on_exit) else {
            return Ok(());
        };
        let mut job = Job::new(self.daemon, Task::Backup, schedule);
        let backup = self.archive_last_commit(async || job.run(Scope::All).await);
        backup.await.context("the last backup did not succeed")
    }

    async fn finish_wal(&self, follower: impl Future) -> Result<()> {
        if self.daemon.settings.follow_wal.is_none() {
            return Ok(());
        }
        tokio::select! {
            _ = follower => {}
            () = self.wait_for_writer() => {}
        }
        let pass = self.archive_last_commit(async || WalJob::new(self.daemon).poll().await);
        pass.await.context("the last WAL was not archived")
    }

    /// What was archived at the exit goes to the second store too, in the time that is left.
    async fn finish_copy(&self) -> Result<()> {
        let settings = &self.daemon.settings;
        let archives_at_exit = settings.backup_on_exit || settings.follow_wal.is_some();
        let Some(mut job) = copier::job(self.daemon).filter(|_| archives_at_exit) else {
            return Ok(());
        };
        let overdue = |_| Err(anyhow!("the grace period ran out; the next start goes on with it"));
        let copied = timeout_at(self.deadline, job.run(Scope::All)).await.unwrap_or_else(overdue);
        copied.context("the last copy did not succeed")
    }

    /// Runs `archive`, and once more after the writer has gone if it is still there: an app that
    /// got the same signal makes its last commit after it.
    async fn archive_last_commit(
        &self,
        mut archive: impl AsyncFnMut() -> Result<()>,
    ) -> Result<()> {
        let (mut last_error, is_late) = (None, || Instant::now() >= self.writer_deadline);
        let attempts = async {
            loop {
                let has_writer = timeout_at(self.writer_deadline, self.has_writer()).await;
                let may_commit_again = has_writer.unwrap_or(false) && !is_late();
                match archive().await {
                    Ok(()) if may_commit_again => {
                        last_error = None;
                        self.wait_for_writer().await;
                    }
                    Err(error) if error::kind(&error) == ErrorKind::Failed && !is_late() => {
                        last_error = Some(error);
                        sleep(RETRY_DELAY).await;
                    }
                    result => return result,
                }
            }
        };
        let result = timeout_at(self.deadline, attempts).await;
        let overdue = || anyhow!("the grace period ran out; raise --grace-period");
        result.unwrap_or_else(|_| Err(last_error.unwrap_or_else(overdue)))
    }

    /// A primary that cannot be asked may have one.
    async fn has_writer(&self) -> bool {
        let settings = &self.daemon.settings;
        let Ok(bucket) = settings.primary.bucket() else { return false };
        settings.fleet.is_single() && bucket.has_writer().await.unwrap_or(true)
    }

    async fn wait_for_writer(&self) {
        let gone = async {
            if !self.has_writer().await {
                return;
            }
            tracing::info!("waiting for the writer to close the database");
            while self.has_writer().await {
                sleep(LEASE_POLL_INTERVAL).await;
            }
        };
        if timeout_at(self.writer_deadline, gone).await.is_err() {
            tracing::info!("the writer still has its lease; what it commits later is not archived");
        }
    }
}

/// Ends the process at `end`, should clean-up against a store that hangs outlast it.
fn exit_by(end: Instant, result: &Result<()>) {
    let failure = result.as_ref().err().map(|error| format!("{error:#}"));
    let watchdog = std::thread::Builder::new().spawn(move || {
        std::thread::sleep(end - Instant::now() + Duration::from_millis(20));
        failure.iter().for_each(|failure| tracing::error!("{failure}"));
        std::process::exit(failure.is_some().into());
    });
    drop(watchdog);
}
