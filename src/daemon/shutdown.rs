//! How the grace period is spent, after a signal or the end of the app.

use std::{cell::Cell, pin::pin, time::Duration};

use anyhow::{Context, Result, anyhow, bail};
use futures::{
    FutureExt,
    future::{Either, join, select},
};
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::{
    Daemon, Task,
    app::{App, AppFailed, Request},
    copier,
    fleet_wal::FleetWal,
    job::{Job, Scope},
    signals::{Signals, StopSignal},
    wal::{WalJob, unless_stalled},
};
use crate::{
    error::{self, ErrorKind},
    fleet::follow::{Member, Search},
    pipeline::blocking,
    secondary::keys,
    time::roughly,
};

const LEASE_POLL_INTERVAL: Duration = Duration::from_millis(200);
const FLEET_LEASE_POLL_INTERVAL: Duration = Duration::from_secs(1);
const CLEAN_UP_TIMEOUT: Duration = Duration::from_secs(5);
const RETRY_DELAY: Duration = Duration::from_secs(1);
/// How long a crashed app's restart waits for a first answer from the secondary.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(5);

/// Why the daemon stops.
#[derive(Clone, Copy)]
pub(super) enum Cause {
    Signal(StopSignal),
    /// With this exit code.
    AppEnded(u8),
}

/// The parts of the daemon that go on while it stops.
pub(super) struct Running<S, F, A> {
    pub scheduler: S,
    pub follower: F,
    pub announcer: A,
}

/// Lets the work under way finish, archives the last commit, and cleans up.
pub(super) async fn run(
    daemon: &Daemon,
    fleet_wal: Option<&FleetWal<'_>>,
    cause: Cause,
    running: Running<impl Future, impl Future, impl Future>,
    mut signals: Signals,
) -> Result<()> {
    let (grace, start) = (time_left(daemon), Instant::now());
    match cause {
        Cause::Signal(signal) => tracing::info!("{signal}: stopping within {}", roughly(grace)),
        Cause::AppEnded(_) => tracing::info!("the app has ended; archiving its last commit"),
    }
    daemon.stopping.cancel();
    let clean_up = (grace / 8).min(CLEAN_UP_TIMEOUT);
    let shutdown = Shutdown::new(daemon, fleet_wal, cause, start, grace - clean_up);
    let mut announcer = pin!(running.announcer.fuse());
    let result = tokio::select! {
        result = Box::pin(shutdown.finish(running.scheduler, running.follower)) => result,
        signal = second_signal(daemon, &mut signals) => {
            Err(anyhow!("stopped at once by a second signal, {signal}"))
        }
        _ = &mut announcer => Ok(()),
    };
    if let Err(error) = &result {
        let task = if shutdown.follows_wal { Task::Wal } else { Task::Backup };
        daemon.metrics.health.fail_at_exit(task, error);
    }
    daemon.finished.cancel();
    let result = exit_status(cause, result);
    let end = (start + grace - clean_up / 4).min(Instant::now() + CLEAN_UP_TIMEOUT);
    exit_by(end, &result);
    if join(timeout_at(end, announcer), blocking::wait_for_all(end - Instant::now()))
        .await
        .0
        .is_err()
    {
        tracing::warn!("gave up sending a notification");
    }
    result
}

/// An app uses up the grace period from the signal on. It is not stopped when that ends, so some
/// time is always left for its last commit.
fn time_left(daemon: &Daemon) -> Duration {
    let grace = daemon.settings.grace_period;
    let used = daemon.app.as_ref().and_then(|app| Some(app.asked_to_stop_at()?.elapsed()));
    used.and_then(|used| grace.checked_sub(used)).map_or(grace, |left| left.max(grace / 4))
}

async fn second_signal(daemon: &Daemon, signals: &mut Signals) -> StopSignal {
    loop {
        let signal = signals.next().await;
        if daemon.app.as_ref().is_none_or(|app| app.note(signal) == Request::Repeated) {
            return signal;
        }
    }
}

/// A supervisor restarts an app by its exit code, so the secondary has no say in that.
fn exit_status(cause: Cause, archived: Result<()>) -> Result<()> {
    let Cause::AppEnded(code) = cause else { return archived };
    if let Err(error) = archived {
        tracing::error!("{}; the next start archives what is left", error::describe(&error));
    }
    if code == 0 { Ok(()) } else { Err(AppFailed(code).into()) }
}

struct Shutdown<'a> {
    daemon: &'a Daemon,
    fleet_wal: Option<&'a FleetWal<'a>>,
    /// How long work that was under way may hold up the last backup or WAL pass.
    handover_time: Duration,
    /// What a writer has committed by then is archived, even if it is still there. No failure is
    /// retried after it.
    last_call: Instant,
    deadline: Instant,
    /// The app failed unasked, and is down until we exit. So nothing is tried twice, and the next
    /// start catches up.
    has_crashed: bool,
    follows_wal: bool,
    takes_backup: bool,
    has_waited: Cell<bool>,
    has_given_up: Cell<bool>,
}

impl<'a> Shutdown<'a> {
    fn new(
        daemon: &'a Daemon,
        fleet_wal: Option<&'a FleetWal<'a>>,
        cause: Cause,
        start: Instant,
        time: Duration,
    ) -> Self {
        let (last_call, deadline) = (start + time * 3 / 4, start + time);
        let (handover_time, has_waited, has_given_up) = (time / 4, false.into(), false.into());
        let was_asked = daemon.app.as_ref().and_then(App::asked_to_stop_at).is_some();
        let has_crashed = matches!(cause, Cause::AppEnded(1..)) && !was_asked;
        let settings = &daemon.settings;
        // A path that was empty at the start may have become a datadir, which has no WAL to follow.
        let is_single_follower = settings.follow_wal.is_some() && fleet_wal.is_none();
        let refusal = settings.primary.bucket().err().filter(|_| is_single_follower);
        if let Some(refusal) = &refusal {
            tracing::warn!(
                "{refusal}; a last backup is taken now, but the next start with that flag will fail"
            );
        }
        Self {
            daemon,
            fleet_wal,
            handover_time,
            last_call,
            deadline,
            has_crashed,
            follows_wal: settings.follow_wal.is_some() && refusal.is_none(),
            takes_backup: settings.backup_on_exit || refusal.is_some(),
            has_waited,
            has_given_up,
        }
    }

    async fn finish(&self, scheduler: impl Future, follower: impl Future) -> Result<()> {
        let work = join(self.finish_backups(scheduler), self.finish_wal(follower));
        let (backup, wal) = tokio::select! {
            results = work => results,
            true = self.is_secondary_silent(), if self.has_crashed => {
                bail!("the last commit was not archived, since the secondary does not answer")
            }
        };
        if self.has_given_up.get() {
            tracing::warn!(
                "gave up waiting for the writer, which still has its lease; its later commits are \
                 archived at the next start; raise --grace-period if it is slow to stop"
            );
        }
        backup.and(wal).and(self.finish_copy().await)
    }

    /// A refusal is an answer too: the one attempt then fails by itself, and says why.
    async fn is_secondary_silent(&self) -> bool {
        let request = self.daemon.settings.secondary.store.head(keys::INDEX);
        timeout(ANSWER_TIMEOUT, request).await.is_err()
    }

    async fn finish_backups(&self, scheduler: impl Future) -> Result<()> {
        let settings = &self.daemon.settings;
        // The run under way may hold an older commit, so a final backup gets most of the time.
        let until = match self.takes_backup {
            true => Instant::now() + self.handover_time,
            false => self.deadline,
        };
        if timeout_at(until, scheduler).await.is_err() {
            tracing::warn!("abandoned the run under way; nothing was lost");
        }
        let backups = settings.schedules.iter().find(|(task, _)| *task == Task::Backup);
        let Some((_, schedule)) = backups.filter(|_| self.takes_backup) else {
            return Ok(());
        };
        let mut job = Job::new(self.daemon, Task::Backup, schedule);
        let backup = self.archive_last_commit(None, async || job.run(Scope::All).await);
        backup.await.context("the last backup did not succeed")
    }

    async fn finish_wal(&self, follower: impl Future) -> Result<()> {
        if !self.follows_wal {
            return Ok(());
        }
        if let Some(fleet) = self.fleet_wal {
            // A member's last pass waits for its poll under way, which is dropped if it hangs.
            let last_passes = Box::pin(self.finish_fleet_wal(fleet));
            let polls = Box::pin(timeout(self.handover_time, follower));
            let result = match select(last_passes, polls).await {
                Either::Left((result, _)) => result,
                Either::Right((_, last_passes)) => last_passes.await,
            };
            return result.context("the last WAL was not archived");
        }
        let last_pass = async || {
            // The follower may be half way through a base backup, or may hang.
            let Daemon { wal_turn, wal_progress, .. } = self.daemon;
            let _turn = unless_stalled(wal_turn.lock(), wal_progress, self.handover_time).await;
            WalJob::new(self.daemon).poll().await
        };
        tokio::select! {
            _ = follower => Ok(()),
            pass = self.archive_last_commit(None, last_pass) => {
                pass.context("the last WAL was not archived")
            }
        }
    }

    async fn finish_fleet_wal(&self, fleet: &FleetWal<'_>) -> Result<()> {
        let mut search = async || fleet.search(Search::Full).await.1;
        let last_passes = async |member: &Member| {
            self.archive_last_commit(Some(member), async || fleet.poll(member).await).await
        };
        fleet.finish(self.archive_with_retries(&mut search), last_passes).await
    }

    /// What was archived at the exit goes to the second store too, in the time that is left.
    async fn finish_copy(&self) -> Result<()> {
        let archives_at_exit = self.takes_backup || self.follows_wal;
        let Some(mut job) = copier::job(self.daemon).filter(|_| archives_at_exit) else {
            return Ok(());
        };
        let overdue = |_| Err(anyhow!("the grace period ran out; the next start goes on with it"));
        let copied = timeout_at(self.deadline, job.run(Scope::All)).await.unwrap_or_else(overdue);
        copied.context("the last copy did not succeed")
    }

    /// Runs `archive` at once, at the last call, and after the writer has gone, for as long as there
    /// is one: an app that got the same signal makes its last commit after it. The writer is that
    /// of the fleet's `member`, if one is given.
    async fn archive_last_commit(
        &self,
        member: Option<&Member>,
        mut archive: impl AsyncFnMut() -> Result<()>,
    ) -> Result<()> {
        loop {
            let has_writer =
                timeout(self.handover_time, self.has_writer(member)).await.unwrap_or(true);
            self.archive_with_retries(&mut archive).await?;
            if !has_writer {
                return Ok(());
            }
            let is_late = Instant::now() >= self.last_call;
            // A second store needs the time after the last call for itself.
            let waits_on = is_late && self.daemon.settings.copy.is_none();
            let until = if waits_on { self.deadline } else { self.last_call };
            if timeout_at(until, self.wait_for_writer(member)).await.is_err() && is_late {
                self.has_given_up.set(true);
                return Ok(());
            }
        }
    }

    async fn archive_with_retries(
        &self,
        archive: &mut impl AsyncFnMut() -> Result<()>,
    ) -> Result<()> {
        let may_retry = || !self.has_crashed && Instant::now() < self.last_call;
        let mut last_error = None;
        let attempts = async {
            loop {
                match archive().await {
                    Err(error) if error::kind(&error) == ErrorKind::Failed && may_retry() => {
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

    /// A primary that cannot be asked may have one. Once our own app has gone, a lease is that of
    /// another instance, or was left by a crash.
    async fn has_writer(&self, member: Option<&Member>) -> bool {
        let Daemon { settings, app, .. } = self.daemon;
        if app.as_ref().is_some_and(|app| !app.has_survivors()) {
            return false;
        }
        if let Some((fleet, member)) = self.fleet_wal.zip(member) {
            return fleet.followers.has_writer(member).await;
        }
        match settings.primary.bucket() {
            Ok(bucket) if settings.fleet.is_single() => bucket.has_writer().await.unwrap_or(true),
            _ => app.is_some(),
        }
    }

    async fn wait_for_writer(&self, member: Option<&Member>) {
        let interval = member.map_or(LEASE_POLL_INTERVAL, |_| FLEET_LEASE_POLL_INTERVAL);
        while self.has_writer(member).await {
            if !self.has_waited.replace(true) {
                tracing::info!("waiting for the writer to close the database");
            }
            sleep(interval).await;
        }
    }
}

/// Ends the process at `end`, should clean-up against a store that hangs outlast it.
fn exit_by(end: Instant, result: &Result<()>) {
    let failure = result.as_ref().err();
    let code = failure.map_or(0, |error| error::find(error).map_or(1, |AppFailed(code)| *code));
    let failure = failure.map(|error| format!("{error:#}"));
    let watchdog = std::thread::Builder::new().spawn(move || {
        std::thread::sleep(end - Instant::now() + Duration::from_millis(20));
        failure.iter().for_each(|failure| tracing::error!("{failure}"));
        std::process::exit(code.into());
    });
    drop(watchdog);
}
