//! The daemon: runs tasks on their schedules, one at a time, until it is told to stop.
//!
//! It keeps nothing on disk. What was missed while it was down is judged from the index, and any
//! run may be abandoned at any point by dropping it. Beside the runs, the lookout watches the
//! primary, the follower archives WAL, and a server answers probes from memory alone.

mod agenda;
mod failure;
mod follow;
mod heartbeat;
mod lookout;
mod metrics;
mod record;
mod runs;
pub(crate) mod schedule;
mod server;
mod stop;
mod tasks;

use std::{cell::RefCell, collections::BTreeSet, net::SocketAddr, sync::Arc, time::Duration};

use anyhow::Result;
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

pub(crate) use self::{heartbeat::Heartbeat, stop::Signals};
use self::{lookout::Inbox, metrics::Metrics, schedule::Schedule};
use crate::{
    fleet::{Discovery, Fleet},
    ops::{backup::BackupOptions, drill::DrillOptions, verify::VerifyOptions},
    primary::Primary,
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
    /// The least time between two backups that compactions cause. `None` if they cause none.
    pub after_compaction: Option<Duration>,
    /// How often the lookout looks.
    pub look_interval: Duration,
    /// How often the follower does. `None` if there is none.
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
}

impl Task {
    fn name(self) -> &'static str {
        match self {
            Self::Backup => "backup",
            Self::Verify => "verify",
            Self::Drill => "drill",
            Self::Wal => "wal",
        }
    }
}

/// What the daemon's parts share. They take turns on one thread.
struct Daemon {
    settings: Settings,
    metrics: Arc<Metrics>,
    inbox: Inbox,
    /// The databases that are to be backed up now, outside the schedule.
    wanted: RefCell<BTreeSet<String>>,
    is_wanted: Notify,
    /// Cancelled once the follower has had its first try, which may take a backup.
    has_followed: CancellationToken,
    /// Cancelled by the first signal: no further run starts.
    stopping: CancellationToken,
}

impl Daemon {
    fn want_backup(&self, name: &str) {
        self.wanted.borrow_mut().insert(name.into());
        self.is_wanted.notify_one();
    }

    /// The databases in the secondary. A directory that no backup has made yet holds none.
    async fn stored(&self) -> Result<Discovery> {
        self.settings.fleet.in_time(self.settings.secondary.store.create()).await?;
        self.settings.fleet.stored().await
    }
}

/// Returns after a signal. It fails only at the start, or if the last work before the exit does.
pub(crate) async fn run(settings: Settings, signals: Signals) -> Result<()> {
    let scheduled = settings.schedules.iter().map(|(task, _)| *task);
    let tasks: Vec<_> = scheduled.chain(settings.follow_wal.map(|_| Task::Wal)).collect();
    let metrics = Arc::new(Metrics::new(&tasks, !settings.fleet.is_single()));
    let _server = match settings.listen {
        Some(address) => Some(server::start(address, metrics.clone()).await?),
        None => None,
    };
    let daemon = Daemon {
        settings,
        metrics,
        inbox: Inbox::default(),
        wanted: RefCell::default(),
        is_wanted: Notify::new(),
        has_followed: CancellationToken::new(),
        stopping: CancellationToken::new(),
    };
    daemon.work_until(signals).await
}
