//! The daemon: runs tasks on their schedules until a signal stops it.
//!
//! - The [`scheduler`] runs each [`job`] (backup, verify, drill) when it is due, one at a time.
//! - The [`wal`] job archives commits as they come, without waiting for the scheduler.
//! - The [`copier`] brings the second store up to date after each backup run, beside both.
//! - The [`monitor`] keeps each [`database`]'s state, from its own checks and the jobs' [`events`].
//! - The [`server`] answers probes and serves the [`metrics`], from memory alone.
//! - After a signal, [`shutdown`] spends the grace period on a final backup and WAL pass.
//!
//! Nothing is kept on disk. The index tells which runs were missed while the daemon was down, and
//! any run may be cancelled at any point by dropping it.

mod copier;
mod database;
mod events;
mod failure;
mod heartbeat;
mod job;
mod metrics;
mod monitor;
mod scheduler;
mod server;
mod shutdown;
mod tasks;
mod timer;
mod wal;

use std::{fmt, net::SocketAddr, sync::Arc, time::Duration};

use anyhow::Result;
use tokio_util::sync::CancellationToken;

use self::{events::Queue, metrics::Metrics, monitor::Monitor};
pub(crate) use self::{heartbeat::Heartbeat, shutdown::Signals};
use crate::{
    fleet::{Discovery, Fleet},
    ops::{backup::BackupOptions, copy::CopyOptions, drill::DrillOptions, verify::VerifyOptions},
    primary::Primary,
    schedule::Schedule,
    secondary::Secondary,
    time::roughly,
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
    pub backup_on_exit: bool,
    pub grace_period: Duration,
    pub listen: Option<SocketAddr>,
    pub heartbeat: Option<Heartbeat>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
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
    /// From the jobs to the monitor.
    events: Queue<events::Event>,
    /// To the scheduler: the databases to back up now, outside the schedule.
    backup_requests: Queue<()>,
    /// To the copier: the databases that a backup run was for. The root stands for all.
    copy_requests: Queue<()>,
    /// Cancelled when the follower's first poll, which may take a backup, has ended.
    first_wal_poll: CancellationToken,
    /// Cancelled by the first signal: no further run starts.
    stopping: CancellationToken,
}

impl Daemon {
    /// The databases in the secondary. A directory that no backup has made yet holds none.
    async fn stored_databases(&self) -> Result<Discovery> {
        self.settings.fleet.in_time(self.settings.secondary.store.create()).await?;
        self.settings.fleet.stored().await
    }

    /// A heartbeat that cannot be delivered does not fail the backup.
    async fn send_heartbeat(&self) {
        let Some(heartbeat) = &self.settings.heartbeat else { return };
        if let Err(error) = heartbeat.send().await {
            self.metrics.lost_heartbeats.inc();
            tracing::warn!("{error:#}");
        }
    }
}

/// Returns after a signal. It fails only at the start, or if the last work before the exit does.
pub(crate) async fn run(settings: Settings, mut signals: Signals) -> Result<()> {
    let scheduled = settings.schedules.iter().map(|(task, _)| *task);
    let tasks: Vec<_> = scheduled
        .chain(settings.follow_wal.map(|_| Task::Wal))
        .chain(settings.copy.as_ref().map(|_| Task::Copy))
        .collect();
    let metrics = Arc::new(Metrics::new(&tasks, !settings.fleet.is_single()));
    let _server = match settings.listen {
        Some(address) => Some(server::start(address, metrics.clone()).await?),
        None => None,
    };
    let daemon = &Daemon {
        settings,
        metrics,
        events: Queue::new(),
        backup_requests: Queue::new(),
        copy_requests: Queue::new(),
        first_wal_poll: CancellationToken::new(),
        stopping: CancellationToken::new(),
    };
    let mut scheduler = Box::pin(scheduler::run(daemon));
    let mut follower = Box::pin(wal::follow(daemon));
    let signal = tokio::select! {
        signal = signals.next() => signal,
        () = &mut scheduler => return Ok(()),
        () = &mut follower => return Ok(()),
        () = Box::pin(copier::run(daemon)) => return Ok(()),
        () = Box::pin(Monitor::new(daemon).run()) => return Ok(()),
    };
    tracing::info!("{signal}: stopping within {}", roughly(daemon.settings.grace_period));
    daemon.stopping.cancel();
    shutdown::run(daemon, scheduler, follower, signals).await
}
