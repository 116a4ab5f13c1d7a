//! The daemon: runs tasks on their schedules until a signal, or the end of its [`app`], stops it.
//!
//! - The [`start`] restores an absent database, and starts the app.
//! - The [`scheduler`] runs each [`job`] (backup, verify, drill) when it is due, one at a time.
//! - The [`wal`] job archives commits as they come, without waiting for the scheduler, and
//!   [`fleet_wal`] does so for many databases.
//! - The [`copier`] brings the second store up to date after each backup run, beside both.
//! - The [`monitor`] keeps each [`database`]'s state, from its own checks and the jobs' [`events`].
//! - The [`server`] answers probes and serves the [`metrics`], from memory alone.
//! - The [`announcer`] sends a notification when a database's [`health`] changes.
//! - At the end, [`shutdown`] spends the grace period on a final backup and WAL pass.
//!
//! Only what was announced is kept on disk. The index tells which runs were missed while the daemon
//! was down, and any run may be cancelled at any point by dropping it.

mod announcer;
mod app;
mod copier;
mod database;
mod events;
mod failure;
mod fleet_wal;
mod health;
mod job;
mod metrics;
mod monitor;
mod process;
mod scheduler;
mod server;
mod shutdown;
mod signals;
mod start;
mod tasks;
mod timer;
mod wal;

use std::{
    ffi::OsString,
    fmt,
    net::SocketAddr,
    sync::{Arc, atomic::AtomicU64},
    time::Duration,
};

use anyhow::Result;
use tokio::sync::Mutex;
use tokio_util::sync::CancellationToken;

use self::{
    app::App,
    events::Queue,
    fleet_wal::FleetWal,
    metrics::Metrics,
    monitor::Monitor,
    shutdown::{Cause, Running},
    start::Started,
};
pub(crate) use self::{app::AppFailed, signals::Signals};
use crate::{
    fleet::{Discovery, Fleet},
    notify::{self, Notifier, Topic, Webhook},
    ops::{
        alarm::Alarm, backup::BackupOptions, copy::CopyOptions, drill::DrillOptions,
        restore::RestoreOptions, verify::VerifyOptions,
    },
    primary::Primary,
    schedule::Schedule,
    secondary::Secondary,
};

pub(crate) struct Settings {
    pub primary: Primary,
    pub secondary: Secondary,
    /// One database is a fleet of one.
    pub fleet: Fleet,
    pub ignore_vanished: bool,
    pub schedules: Vec<(Task, Schedule)>,
    pub jitter: Duration,
    pub backup: BackupOptions,
    pub verify: VerifyOptions,
    pub drill: DrillOptions,
    /// The second store, if there is one.
    pub copy: Option<(Secondary, CopyOptions)>,
    /// The least time between two backups that compactions cause. `None` if they cause none.
    pub after_compaction: Option<Duration>,
    /// How often the monitor checks each database.
    pub monitor_interval: Duration,
    /// How often the WAL follower polls the primary. `None` if the WAL is not archived.
    pub follow_wal: Option<Duration>,
    /// How often it polls a fleet's idle databases, where that is set.
    pub idle_poll_interval: Option<Duration>,
    pub backup_on_exit: bool,
    pub grace_period: Duration,
    pub listen: Option<SocketAddr>,
    pub heartbeat: Option<Webhook>,
    pub restore_if_absent: Option<RestoreOptions>,
    /// Whether the start fails where there is no database, and none to restore.
    pub require_primary: bool,
    /// The app's program and arguments. Empty if there is none to start.
    pub app: Vec<OsString>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Task {
    Backup,
    Verify,
    Drill,
    Wal,
    Copy,
}

impl fmt::Display for Task {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}

/// What the daemon's parts share. They all run on one thread.
struct Daemon {
    settings: Settings,
    metrics: Arc<Metrics>,
    app: Option<App>,
    /// From the jobs to the monitor.
    events: Queue<events::Event>,
    /// To the scheduler: the databases to back up now, outside the schedule.
    backup_requests: Queue<()>,
    /// To the copier: the databases that a backup run was for. The root stands for all.
    copy_requests: Queue<()>,
    /// Cancelled when the follower's first poll, which may take a backup, has ended.
    first_wal_poll: CancellationToken,
    /// Held during a pass of the follower, so that the last pass does not repeat its work.
    wal_turn: Mutex<()>,
    /// Grows while a base backup of the follower reads the database.
    wal_progress: Arc<AtomicU64>,
    /// Cancelled when the shutdown begins: no further run starts.
    stopping: CancellationToken,
    /// Cancelled when the last commit is archived, or that is given up.
    finished: CancellationToken,
}

impl Daemon {
    /// The databases in the secondary. A directory that no backup has made yet holds none.
    async fn stored_databases(&self) -> Result<Discovery> {
        self.settings.fleet.in_time(self.settings.secondary.store.create()).await?;
        self.settings.fleet.stored().await
    }

    /// The monitor has ended by the time of the last backup, so what that finds is announced here.
    fn report_last_alarm(&self, database: &str, alarm: Option<&Alarm>) {
        if let Some(alarm) = alarm.filter(|_| self.stopping.is_cancelled()) {
            self.metrics.health.raise(database, Topic::of_alarm(alarm));
        }
    }

    /// A heartbeat that cannot be delivered does not fail the backup.
    async fn send_heartbeat(&self) {
        let Some(heartbeat) = &self.settings.heartbeat else { return };
        if let Err(error) = heartbeat.send_heartbeat().await {
            self.metrics.lost_heartbeats.inc();
            tracing::warn!("{error:#}");
        }
    }
}

/// Returns after a signal, or the end of the app. It fails only at the start, if the last work before
/// the exit does, or with the app's [`AppFailed`].
pub(crate) async fn run(
    settings: Settings,
    mut signals: Signals,
    mut notifier: Option<Notifier>,
) -> Result<()> {
    let scheduled = settings.schedules.iter().map(|(task, _)| *task);
    let tasks: Vec<_> = scheduled
        .chain(settings.follow_wal.map(|_| Task::Wal))
        .chain(settings.copy.as_ref().map(|_| Task::Copy))
        .collect();
    let metrics = Arc::new(Metrics::new(&tasks, !settings.fleet.is_single()));
    metrics.health.inherit(&tasks, notifier.iter().flat_map(Notifier::unresolved));
    let started = tokio::select! {
        biased;
        _ = signals.next() => return Ok(()),
        started = start::run(&settings, &metrics, notifier.as_mut()) => started,
    };
    let Started { server: _server, app } = announce_failure(started, &mut notifier).await?;
    let (app, mut app_signals) = app.unzip();
    let daemon = &Daemon {
        settings,
        metrics,
        app,
        events: Queue::new(),
        backup_requests: Queue::new(),
        copy_requests: Queue::new(),
        first_wal_poll: CancellationToken::new(),
        wal_turn: Mutex::new(()),
        wal_progress: Arc::default(),
        stopping: CancellationToken::new(),
        finished: CancellationToken::new(),
    };
    let monitor = Box::pin(Monitor::new(daemon, notifier.is_some()).run());
    let fleet_wal = FleetWal::new(daemon);
    let follower = async {
        match &fleet_wal {
            Some(fleet) => fleet.follow().await,
            None => wal::follow(daemon).await,
        }
    };
    let mut running = Running {
        scheduler: Box::pin(scheduler::run(daemon)),
        follower: Box::pin(follower),
        announcer: Box::pin(announcer::run(daemon, notifier)),
    };
    let stop = async {
        match daemon.app.as_ref().zip(app_signals.as_mut()) {
            Some((app, others)) => app.wait(&mut signals, others).await.map(Cause::AppEnded),
            None => Ok(Cause::Signal(signals.next().await)),
        }
    };
    let cause = tokio::select! {
        cause = stop => cause?,
        () = &mut running.scheduler => return Ok(()),
        () = &mut running.follower => return Ok(()),
        () = &mut running.announcer => return Ok(()),
        () = Box::pin(copier::run(daemon)) => return Ok(()),
        () = monitor => return Ok(()),
    };
    shutdown::run(daemon, fleet_wal.as_ref(), cause, running, signals).await
}

/// Passes on the result of a step that must succeed for the daemon to start.
pub(crate) async fn announce_failure<T>(
    result: Result<T>,
    notifier: &mut Option<Notifier>,
) -> Result<T> {
    if let (Err(error), Some(notifier)) = (&result, notifier) {
        notifier.conclude(notify::failure("the start", error)).await;
    }
    result
}
