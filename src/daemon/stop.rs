//! Signals, and how the grace period after one is spent.

use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use tokio::{
    signal::unix::{Signal, SignalKind, signal},
    time::{Instant, sleep, timeout_at},
};

use super::{Daemon, Task, runs::Scope};
use crate::{error, ops::status::roughly, pipeline::blocking};

/// A zeropg writer holds this, and deletes it after its last commit.
const LEASE_KEY: &str = "lease.json";
const LEASE_POLL: Duration = Duration::from_millis(200);
const MAX_CLEAN_UP: Duration = Duration::from_secs(5);
const LAST_RETRY: Duration = Duration::from_secs(1);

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

impl Daemon {
    pub(super) async fn work_until(&self, mut signals: Signals) -> Result<()> {
        let (mut runs, mut follower) = (Box::pin(self.keep_schedules()), Box::pin(self.follow()));
        let name = tokio::select! {
            name = signals.next() => name,
            () = &mut runs => return Ok(()),
            () = &mut follower => return Ok(()),
            () = Box::pin(self.look_out()) => return Ok(()),
        };
        let (grace, start) = (self.settings.grace_period, Instant::now());
        tracing::info!("{name}: stopping within {}", roughly(grace));
        self.stopping.cancel();

        let clean_up = (grace / 4).min(MAX_CLEAN_UP);
        let (work, end) = (grace - clean_up, start + grace - clean_up / 4);
        let finish = async {
            // The run under way may hold an older commit, so the last backup gets most of the time.
            let share = if self.settings.backup_on_exit { work / 4 } else { work };
            if timeout_at(start + share, runs).await.is_err() {
                tracing::warn!("abandoned the run under way; nothing was lost");
            }
            self.take_last_backup(start + work / 2, start + work).await
        };
        let last_pass = async {
            if self.settings.follow_wal.is_none() {
                return Ok(());
            }
            tokio::select! {
                () = follower => {}
                () = self.await_writer(start + work / 2) => {}
            }
            let pass =
                self.persist(start + work / 2, start + work, async || self.last_pass().await);
            pass.await.context("the last WAL was not archived")
        };
        let result = tokio::select! {
            (backup, wal) = Box::pin(async { tokio::join!(finish, last_pass) }) => backup.and(wal),
            name = signals.next() => Err(anyhow!("stopped at once by a second signal, {name}")),
        };
        let end = end.min(Instant::now() + MAX_CLEAN_UP);
        exit_by(end, &result);
        blocking::settle(end - Instant::now()).await;
        result
    }

    async fn take_last_backup(&self, patience: Instant, end: Instant) -> Result<()> {
        let backups = self.settings.schedules.iter().find(|(task, _)| *task == Task::Backup);
        let Some((_, schedule)) = backups.filter(|_| self.settings.backup_on_exit) else {
            return Ok(());
        };
        let mut duty = self.duty(Task::Backup, schedule);
        let backup = async || self.run(&mut duty, Scope::All, true).await;
        self.persist(patience, end, backup).await.context("the last backup did not succeed")
    }

    /// Does `work`, and once more after the writer has gone if it is still there: an app that got
    /// the same signal makes its last commit after it. The writer is waited for until `patience`.
    async fn persist(
        &self,
        patience: Instant,
        end: Instant,
        mut work: impl AsyncFnMut() -> Result<()>,
    ) -> Result<()> {
        let mut failure = None;
        let attempts = async {
            loop {
                let is_final = !timeout_at(patience, self.has_writer()).await.unwrap_or(false)
                    || Instant::now() >= patience;
                match work().await {
                    Ok(()) if is_final => return Ok(()),
                    Ok(()) => {
                        failure = None;
                        self.await_writer(patience).await;
                    }
                    Err(error) if error::kind(&error) != crate::error::ErrorKind::Failed => {
                        return Err(error);
                    }
                    Err(error) if Instant::now() >= patience => return Err(error),
                    Err(error) => {
                        failure = Some(error);
                        sleep(LAST_RETRY).await;
                    }
                }
            }
        };
        let ended = timeout_at(end, attempts).await;
        let overdue = || anyhow!("the grace period ran out; raise --grace-period");
        ended.unwrap_or_else(|_| Err(failure.unwrap_or_else(overdue)))
    }

    /// An expired lease counts too: an idle writer does not renew it, and still flushes.
    async fn has_writer(&self) -> bool {
        let lease = self.settings.primary.store.head(LEASE_KEY);
        self.settings.fleet.is_single() && !matches!(lease.await, Ok(None))
    }

    async fn await_writer(&self, patience: Instant) {
        let gone = async {
            if !self.has_writer().await {
                return;
            }
            tracing::info!("waiting for the writer to close the database");
            while self.has_writer().await {
                sleep(LEASE_POLL).await;
            }
        };
        if timeout_at(patience, gone).await.is_err() {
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
