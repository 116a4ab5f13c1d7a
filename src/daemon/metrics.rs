//! The Prometheus metrics. Their number is bounded, however large the fleet.

use std::{sync::atomic::AtomicU64, time::Duration};

use chrono::Utc;
use prometheus_client::{
    encoding::prometheus_text,
    metrics::{counter::Counter, family::Family, histogram::Histogram},
    registry::{Metric, Registry},
};
use tokio::sync::watch;

use super::{Task, failure, health::Health};
use crate::{ops::status::ArchiveStatus, time::Time};

/// How many databases are named in each metric that names any.
const MAX_NAMED_DATABASES: usize = 10;
const MAX_NAMED_FAILURES: usize = 100;
const RUN_BUCKETS: [f64; 10] = [0.1, 0.5, 1.0, 5.0, 15.0, 60.0, 300.0, 900.0, 3600.0, 14_400.0];

type Labels = Vec<(&'static str, String)>;
type Gauge = prometheus_client::metrics::gauge::Gauge<f64, AtomicU64>;

/// The databases, as the monitor last saw them.
#[derive(Default)]
pub(super) struct Overview {
    pub primary_is_down: bool,
    pub secondary_is_down: bool,
    pub backups: u64,
    pub bytes: u64,
    pub blocked: u64,
    pub damaged: u64,
    pub newest: Option<Time>,
    pub status_counts: [u64; ArchiveStatus::ALL.len()],
    /// The longest waits, longest first.
    pub waits: Vec<(Time, String)>,
    pub unhealthy: Vec<(String, ArchiveStatus)>,
    /// The same as `waits`, for the WAL follower alone.
    pub wal_waits: Vec<(Time, String)>,
}

impl Overview {
    /// Before the first check has ended, which takes long if a store hangs.
    fn unknown() -> Self {
        let mut overview = Self::default();
        overview.status_counts[ArchiveStatus::Unknown as usize] = 1;
        overview
    }

    pub fn add(&mut self, name: &str, status: ArchiveStatus, waiting_since: Option<Time>) {
        self.status_counts[status as usize] += 1;
        if !status.is_sound() && self.unhealthy.len() < MAX_NAMED_DATABASES {
            self.unhealthy.push((name.into(), status));
        }
        add_wait(&mut self.waits, name, waiting_since);
    }

    pub fn add_wal_wait(&mut self, name: &str, waiting_since: Option<Time>) {
        add_wait(&mut self.wal_waits, name, waiting_since);
    }

    /// Waits are worked out at each scrape, so they grow even while the monitor is stuck.
    fn register(&self, registry: &mut Registry, names_databases: bool, follows_wal: bool) {
        let mut gauge = |name: &str, help: &str, series: Vec<(Labels, f64)>| {
            let family: Family<Labels, Gauge> = add(registry, name, help);
            for (labels, value) in series {
                family.get_or_create(&labels).set(value);
            }
        };
        let now = Utc::now();
        let waited = |since: &Time| (now - since).as_seconds_f64().max(0.0);
        let longest = |waits: &[(Time, String)]| waits.first().map_or(0.0, |it| waited(&it.0));
        let unarchived = longest(&self.waits);
        let newest = self.newest.map_or(0.0, seconds);
        for (name, help, value) in [
            ("unarchived_seconds", "How long the oldest unarchived commit has waited", unarchived),
            ("backups", "Backups held", self.backups as f64),
            ("backups_bytes", "The size of the backups held", self.bytes as f64),
            ("backups_blocked", "Backups that may not be deleted yet", self.blocked as f64),
            ("backups_damaged", "Backups that are marked as damaged", self.damaged as f64),
            ("newest_backup_timestamp_seconds", "When the newest backup was stored", newest),
        ] {
            gauge(name, help, vec![(Labels::new(), value)]);
        }
        let states = ArchiveStatus::ALL
            .map(|it| (vec![("state", it.name())], self.status_counts[it as usize] as f64));
        gauge("databases", "Databases in each state", states.into());
        let stores = [("primary", self.primary_is_down), ("secondary", self.secondary_is_down)]
            .map(|(store, is_down)| (vec![("store", store.into())], f64::from(!is_down)));
        gauge("store_up", "Whether the last look at the store worked", stores.into());
        if follows_wal {
            let lag = vec![(Labels::new(), longest(&self.wal_waits))];
            gauge("wal_lag_seconds", "How long a commit has waited for the follower", lag);
        }
        if names_databases {
            let database = |name: &String| ("database", name.clone());
            let named = |waits: &[(Time, String)]| {
                waits.iter().map(|(at, name)| (vec![database(name)], waited(at))).collect()
            };
            gauge("database_unarchived_seconds", "The longest waits", named(&self.waits));
            if follows_wal {
                let help = "The longest waits for the follower";
                gauge("database_wal_lag_seconds", help, named(&self.wal_waits));
            }
            let labels = |name, state| vec![database(name), ("state", state)];
            let unhealthy = self.unhealthy.iter().map(|(name, it)| (labels(name, it.name()), 1.0));
            gauge("database_unhealthy", "The first unhealthy databases", unhealthy.collect());
        }
    }
}

fn add_wait(waits: &mut Vec<(Time, String)>, name: &str, since: Option<Time>) {
    let Some(since) = since else { return };
    waits.insert(waits.partition_point(|it| it.0 <= since), (since, name.into()));
    waits.truncate(MAX_NAMED_DATABASES);
}

pub(super) struct Metrics {
    registry: Registry,
    pub overview: watch::Sender<Overview>,
    pub health: Health,
    tasks: Vec<Task>,
    names_databases: bool,
    success_at: Family<Labels, Gauge>,
    failure_streak: Family<Labels, Gauge>,
    next_run: Family<Labels, Gauge>,
    running: Family<Labels, Gauge>,
    runs: Family<Labels, Counter>,
    failures: Family<Labels, Counter>,
    /// A counter that rose before the first scrape shows no increase, so alerts need the time too.
    failure_at: Family<Labels, Gauge>,
    durations: Family<Labels, Histogram, fn() -> Histogram>,
    stored: Family<Labels, Counter>,
    pub pruned_bytes: Counter,
    wal_gaps: Counter,
    wal_gap_at: Gauge,
    pub lost_notifications: Counter,
    pub lost_heartbeats: Counter,
}

/// Marks a task as running until it is dropped.
pub(super) struct Running(Gauge);

impl Drop for Running {
    fn drop(&mut self) {
        self.0.dec();
    }
}

impl Metrics {
    pub fn new(tasks: &[Task], names_databases: bool) -> Self {
        let mut registry = Registry::with_prefix("archiver");
        let all = &mut registry;
        add::<Gauge>(all, "start_timestamp_seconds", "When the daemon started")
            .set(seconds(Utc::now()));
        let build: Family<Labels, Gauge> = add(all, "build_info", "The version");
        build.get_or_create(&vec![("version", env!("CARGO_PKG_VERSION").into())]).set(1.0);
        let mut metrics = Self {
            success_at: add(all, "last_success_timestamp_seconds", "When the task last succeeded"),
            failure_streak: add(all, "consecutive_failures", "Failed runs since the last success"),
            next_run: add(all, "next_run_timestamp_seconds", "When the next run is due"),
            running: add(all, "running", "Whether a run is under way"),
            runs: add(all, "runs", "Runs that have ended"),
            failures: add(all, "failures", "Failures, one for each database"),
            failure_at: add(all, "last_failure_timestamp_seconds", "When the task last failed so"),
            stored: add(all, "stored_bytes", "Bytes of new archives and WAL chunks"),
            pruned_bytes: add(all, "pruned_bytes", "Bytes that retention freed"),
            wal_gaps: add(all, "wal_gaps", "Times that the WAL could not be followed"),
            wal_gap_at: add(all, "last_wal_gap_timestamp_seconds", "When the last gap was found"),
            lost_notifications: add(
                all,
                "notification_failures",
                "Notifications that were not delivered",
            ),
            lost_heartbeats: add(all, "heartbeat_failures", "Heartbeats that were not delivered"),
            durations: Family::new_with_constructor(|| Histogram::new(RUN_BUCKETS)),
            registry,
            overview: watch::Sender::new(Overview::unknown()),
            health: Health::default(),
            tasks: tasks.into(),
            names_databases,
        };
        let durations = metrics.durations.clone();
        metrics.registry.register("run_duration_seconds", "How long runs took", durations);
        tasks.iter().for_each(|task| metrics.start_at_zero(*task));
        metrics
    }

    /// Prometheus sees no increase in a series that starts at 1.
    fn start_at_zero(&self, task: Task) {
        for family in [&self.success_at, &self.failure_streak, &self.running] {
            drop(family.get_or_create(&of(task)));
        }
        drop(self.durations.get_or_create(&of(task)));
        for result in ["success", "failure"] {
            drop(self.runs.get_or_create(&with(task, "result", result)));
        }
        for kind in failure::KINDS {
            drop(self.failures.get_or_create(&with(task, "kind", kind)));
            drop(self.failure_at.get_or_create(&with(task, "kind", kind)));
        }
        if matches!(task, Task::Backup | Task::Wal | Task::Copy) {
            self.stored(task, 0);
        }
    }

    pub fn running(&self, task: Task) -> Running {
        let gauge = self.running.get_or_create_owned(&of(task));
        gauge.inc();
        Running(gauge)
    }

    pub fn run_ended(&self, task: Task, succeeded: bool, took: Duration) {
        let result = if succeeded { "success" } else { "failure" };
        self.runs.get_or_create(&with(task, "result", result)).inc();
        self.durations.get_or_create(&of(task)).observe(took.as_secs_f64());
        if !succeeded {
            self.failure_streak.get_or_create(&of(task)).inc();
        }
    }

    pub fn succeeded(&self, task: Task, at: Time) {
        self.success_at.get_or_create(&of(task)).set(seconds(at));
        self.failure_streak.get_or_create(&of(task)).set(0.0);
    }

    pub fn failure(&self, task: Task, database: &str, error: &anyhow::Error) {
        let labels = with(task, "kind", failure::kind(error));
        self.failures.get_or_create(&labels).inc();
        self.failure_at.get_or_create(&labels).set(seconds(Utc::now()));
        self.health.fail(task, database, error);
    }

    pub fn wal_gap(&self) {
        self.wal_gaps.inc();
        self.wal_gap_at.set(seconds(Utc::now()));
    }

    pub fn next_run(&self, task: Task, at: Time) {
        self.next_run.get_or_create(&of(task)).set(seconds(at));
    }

    pub fn stored(&self, task: Task, bytes: u64) {
        self.stored.get_or_create(&of(task)).inc_by(bytes);
    }

    pub fn render(&self) -> Result<String, std::fmt::Error> {
        let (mut text, mut databases) = (String::new(), Registry::with_prefix("archiver"));
        let follows_wal = self.tasks.contains(&Task::Wal);
        self.overview.borrow().register(&mut databases, self.names_databases, follows_wal);
        if self.names_databases {
            self.register_failing(&mut databases);
        }
        prometheus_text::encode(&mut text, &databases)?;
        prometheus_text::encode(&mut text, &self.registry)?;
        Ok(text)
    }

    fn register_failing(&self, registry: &mut Registry) {
        let failing = self.health.failing();
        let counts: Family<Labels, Gauge> =
            add(registry, "databases_failing", "Databases whose last run failed");
        for task in &self.tasks {
            let count = failing.iter().filter(|it| it.task == *task).count();
            counts.get_or_create(&of(*task)).set(count as f64);
        }
        let named: Family<Labels, Gauge> =
            add(registry, "database_failing", "The latest databases to fail");
        for failing in failing.into_iter().take(MAX_NAMED_FAILURES) {
            let mut labels = with(failing.task, "kind", failing.kind);
            labels.insert(0, ("database", failing.database));
            named.get_or_create(&labels).set(1.0);
        }
    }
}

fn add<M: Metric + Clone + Default>(registry: &mut Registry, name: &str, help: &str) -> M {
    let metric = M::default();
    registry.register(name, help, metric.clone());
    metric
}

fn of(task: Task) -> Labels {
    vec![("task", task.to_string())]
}

fn with(task: Task, label: &'static str, value: &str) -> Labels {
    vec![("task", task.to_string()), (label, value.into())]
}

fn seconds(time: Time) -> f64 {
    time.timestamp_millis() as f64 / 1000.0
}

#[cfg(test)]
mod tests {
    use super::*;

    fn render_fleet(size: i64) -> String {
        let (metrics, mut overview) = (Metrics::new(&[Task::Backup], true), Overview::default());
        for number in 0..size {
            let since = Utc::now() - chrono::TimeDelta::seconds(number);
            overview.add(&format!("tenant-{number}"), ArchiveStatus::Unprotected, Some(since));
        }
        metrics.overview.send_replace(overview);
        metrics.render().unwrap()
    }

    #[test]
    fn ten_thousand_databases_have_no_more_series_than_ten_and_the_worst_are_named() {
        let large = render_fleet(10_000);
        assert_eq!(large.lines().count(), render_fleet(10).lines().count());
        assert!(large.contains("archiver_database_unarchived_seconds{database=\"tenant-9999\"}"));
        assert!(large.contains("archiver_databases{state=\"unprotected\"} 10000"));
    }
}
