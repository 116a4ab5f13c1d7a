//! The Prometheus metrics. Their number does not grow with the fleet.

use std::{
    sync::{Mutex, PoisonError, atomic::AtomicU64},
    time::Duration,
};

use chrono::Utc;
use prometheus_client::{
    encoding::prometheus_text,
    metrics::{counter::Counter, family::Family, histogram::Histogram},
    registry::{Metric, Registry},
};

use super::{Task, failure::Kind};
use crate::{ops::status::ArchiveStatus, time::Time};

/// How many databases are named in each metric that names any.
const MAX_NAMED: usize = 10;
const DURATIONS: [f64; 10] = [0.1, 0.5, 1.0, 5.0, 15.0, 60.0, 300.0, 900.0, 3600.0, 14_400.0];

type Labels = Vec<(&'static str, String)>;
type Gauge = prometheus_client::metrics::gauge::Gauge<f64, AtomicU64>;

/// The databases, as the lookout last saw them.
#[derive(Default)]
pub(super) struct Overview {
    pub primary_is_up: bool,
    pub secondary_is_up: bool,
    pub backups: u64,
    pub bytes: u64,
    pub blocked: u64,
    pub damaged: u64,
    pub newest: Option<Time>,
    pub standings: [u64; ArchiveStatus::ALL.len()],
    /// The longest waits, longest first.
    pub waits: Vec<(Time, String)>,
    pub unhealthy: Vec<(String, ArchiveStatus)>,
    /// When the oldest commit came whose WAL is not archived.
    pub wal_waits_since: Option<Time>,
}

impl Overview {
    pub fn add(&mut self, name: &str, standing: ArchiveStatus, waiting_since: Option<Time>) {
        self.standings[standing as usize] += 1;
        if !standing.is_sound() && self.unhealthy.len() < MAX_NAMED {
            self.unhealthy.push((name.into(), standing));
        }
        if let Some(since) = waiting_since {
            self.waits.insert(self.waits.partition_point(|it| it.0 <= since), (since, name.into()));
            self.waits.truncate(MAX_NAMED);
        }
    }

    /// Waits are worked out at each scrape, so they grow even while the lookout is stuck.
    fn register(&self, registry: &mut Registry, names_databases: bool, follows_wal: bool) {
        let mut gauge = |name: &str, help: &str, series: Vec<(Labels, f64)>| {
            let family: Family<Labels, Gauge> = add(registry, name, help, Family::default());
            for (labels, value) in series {
                family.get_or_create(&labels).set(value);
            }
        };
        let now = Utc::now();
        let waited = |since: &Time| (now - since).as_seconds_f64().max(0.0);
        let longest = self.waits.first().map_or(0.0, |(since, _)| waited(since));
        for (name, help, value) in [
            ("unarchived_seconds", "How long the oldest unarchived commit has waited", longest),
            ("backups", "Backups held", self.backups as f64),
            ("backups_bytes", "The size of the backups held", self.bytes as f64),
            ("backups_blocked", "Backups that may not be deleted yet", self.blocked as f64),
            ("backups_damaged", "Backups that are marked as damaged", self.damaged as f64),
            (
                "newest_backup_timestamp_seconds",
                "When the newest backup was stored",
                self.newest.map_or(0.0, seconds),
            ),
        ] {
            gauge(name, help, vec![(Labels::new(), value)]);
        }
        let states = ArchiveStatus::ALL
            .map(|it| (vec![("state", it.name())], self.standings[it as usize] as f64));
        gauge("databases", "Databases in each state", states.into());
        let stores = [("primary", self.primary_is_up), ("secondary", self.secondary_is_up)]
            .map(|(store, is_up)| (vec![("store", store.into())], f64::from(is_up)));
        gauge("store_up", "Whether the last look at the store worked", stores.into());
        if follows_wal {
            let lag = vec![(Labels::new(), self.wal_waits_since.as_ref().map_or(0.0, waited))];
            gauge("wal_lag_seconds", "How long a commit has waited for the follower", lag);
        }
        if names_databases {
            let database = |name: &String| ("database", name.clone());
            let waits = self.waits.iter().map(|(at, name)| (vec![database(name)], waited(at)));
            gauge("database_unarchived_seconds", "The longest waits", waits.collect());
            let unhealthy = self.unhealthy.iter();
            let unhealthy =
                unhealthy.map(|(name, it)| (vec![database(name), ("state", it.name())], 1.0));
            gauge("database_unhealthy", "The first unhealthy databases", unhealthy.collect());
        }
    }
}

pub(super) struct Metrics {
    registry: Registry,
    overview: Mutex<Overview>,
    names_databases: bool,
    follows_wal: bool,
    last_success: Family<Labels, Gauge>,
    failures_in_a_row: Family<Labels, Gauge>,
    next_run: Family<Labels, Gauge>,
    running: Family<Labels, Gauge>,
    runs: Family<Labels, Counter>,
    failures: Family<Labels, Counter>,
    durations: Family<Labels, Histogram, fn() -> Histogram>,
    stored: Family<Labels, Counter>,
    pruned: Counter,
    gaps: Counter,
    heartbeat_failures: Counter,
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
        add(all, "start_timestamp_seconds", "When the daemon started", Gauge::default())
            .set(seconds(Utc::now()));
        let build: Family<Labels, Gauge> = add(all, "build_info", "The version", <_>::default());
        build.get_or_create(&vec![("version", env!("CARGO_PKG_VERSION").into())]).set(1.0);
        let mut gauges = |name, help| add(all, name, help, Family::default());
        let last_success = gauges("last_success_timestamp_seconds", "When the task last succeeded");
        let failures_in_a_row =
            gauges("consecutive_failures", "Failed runs since the last success");
        let next_run = gauges("next_run_timestamp_seconds", "When the next run is due");
        let running = gauges("running", "Whether a run is under way");
        let mut counters = |name, help| add(all, name, help, Family::default());
        let runs = counters("runs", "Runs that have ended");
        let failures = counters("failures", "Failures, one for each database");
        let stored = counters("stored_bytes", "Bytes of new archives and WAL chunks");
        let mut counter = |name, help| add(all, name, help, Counter::default());
        let pruned = counter("pruned_bytes", "Bytes that retention freed");
        let gaps = counter("wal_gaps", "Times that the WAL could not be followed");
        let heartbeat_failures =
            counter("heartbeat_failures", "Heartbeats that were not delivered");
        let histogram: fn() -> Histogram = || Histogram::new(DURATIONS);
        let durations = Family::new_with_constructor(histogram);
        let durations = add(all, "run_duration_seconds", "How long runs took", durations);
        let overview = Overview { primary_is_up: true, secondary_is_up: true, ..<_>::default() };
        let metrics = Self {
            registry,
            overview: Mutex::new(overview),
            names_databases,
            follows_wal: tasks.contains(&Task::Wal),
            last_success,
            failures_in_a_row,
            next_run,
            running,
            runs,
            failures,
            durations,
            stored,
            pruned,
            gaps,
            heartbeat_failures,
        };
        tasks.iter().for_each(|task| metrics.start_at_zero(*task));
        metrics
    }

    /// Prometheus sees no increase in a series that starts at 1.
    fn start_at_zero(&self, task: Task) {
        for family in [&self.last_success, &self.failures_in_a_row, &self.running] {
            drop(family.get_or_create(&of(task)));
        }
        drop(self.durations.get_or_create(&of(task)));
        for result in ["success", "failure"] {
            drop(self.runs.get_or_create(&with(task, "result", result)));
        }
        for kind in Kind::ALL {
            drop(self.failures.get_or_create(&with(task, "kind", &kind.name())));
        }
        if matches!(task, Task::Backup | Task::Wal) {
            self.stored(task, 0);
        }
    }

    pub fn running(&self, task: Task) -> Running {
        let gauge = self.running.get_or_create_owned(&of(task));
        gauge.inc();
        Running(gauge)
    }

    pub fn ran(&self, task: Task, succeeded: bool, took: Duration) {
        let result = if succeeded { "success" } else { "failure" };
        self.runs.get_or_create(&with(task, "result", result)).inc();
        self.durations.get_or_create(&of(task)).observe(took.as_secs_f64());
        if !succeeded {
            self.failures_in_a_row.get_or_create(&of(task)).inc();
        }
    }

    pub fn succeeded(&self, task: Task, at: Time) {
        self.last_success.get_or_create(&of(task)).set(seconds(at));
        self.failures_in_a_row.get_or_create(&of(task)).set(0.0);
    }

    pub fn failure(&self, task: Task, kind: Kind) {
        self.failures.get_or_create(&with(task, "kind", &kind.name())).inc();
    }

    pub fn next_run(&self, task: Task, at: Time) {
        self.next_run.get_or_create(&of(task)).set(seconds(at));
    }

    pub fn stored(&self, task: Task, bytes: u64) {
        self.stored.get_or_create(&of(task)).inc_by(bytes);
    }

    pub fn pruned(&self, bytes: u64) {
        self.pruned.inc_by(bytes);
    }

    pub fn gap(&self) {
        self.gaps.inc();
    }

    pub fn heartbeat_failed(&self) {
        self.heartbeat_failures.inc();
    }

    pub fn publish(&self, overview: Overview) {
        *self.overview.lock().unwrap_or_else(PoisonError::into_inner) = overview;
    }

    pub fn render(&self) -> Result<String, std::fmt::Error> {
        let (mut text, mut databases) = (String::new(), Registry::with_prefix("archiver"));
        let overview = self.overview.lock().unwrap_or_else(PoisonError::into_inner);
        overview.register(&mut databases, self.names_databases, self.follows_wal);
        prometheus_text::encode(&mut text, &databases)?;
        prometheus_text::encode(&mut text, &self.registry)?;
        Ok(text)
    }
}

fn add<M: Metric + Clone>(registry: &mut Registry, name: &str, help: &str, metric: M) -> M {
    registry.register(name, help, metric.clone());
    metric
}

fn of(task: Task) -> Labels {
    vec![("task", task.name().into())]
}

fn with(task: Task, label: &'static str, value: &str) -> Labels {
    vec![("task", task.name().into()), (label, value.into())]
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
        metrics.publish(overview);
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
