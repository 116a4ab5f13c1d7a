//! What the actors of one seed share: the buckets, the true time, and the record of what happened.

use std::{
    collections::BTreeMap,
    fmt::Display,
    sync::{Arc, Mutex},
    thread::{self, ThreadId},
};

use anyhow::Result;
use chrono::{DateTime, TimeDelta};
use tokio::time::Instant;

use super::{
    config::Config,
    faulty_store::InjectedBug,
    history::{Database, History},
    invariants::Invariants,
    keyring::Key,
    step::{Changed, Step},
    store::Bucket,
};
use crate::{secondary::pins::Pin, time::Time};

/// Events that the default seeds must produce, so that no change can leave a path untested.
pub(super) const EXPECTED_EVENTS: &[&str] = &[
    "acceptance",
    "adoption",
    "alarm: replaced",
    "alarm: returned",
    "archive copied",
    "archive deleted",
    "archive destroyed",
    "archive destroyed with its entry",
    "backup of a second database",
    "backup restored",
    "chunk",
    "chunk destroyed",
    "chunk pruned",
    "compaction",
    "crash",
    "failed request",
    "gap",
    "index lost",
    "index put back",
    "late write",
    "lost reply",
    "pack",
    "pin",
    "point restored",
    "pruned in the copy",
    "recipients changed",
    "restart",
    "restored from the copy",
    "restored with a key",
    "rollback",
    "seeded generation",
    "snapshot ahead of its commit",
    "status: current",
    "status: damaged",
    "status: replaced",
    "unpin",
    "WAL copied",
    "WAL kept for an earlier generation",
    "wipe",
];

pub(super) struct Harness {
    pub config: Config,
    pub bug: Option<InjectedBug>,
    primaries: [Arc<Mutex<Bucket>>; 2],
    pub secondary: Arc<Mutex<Bucket>>,
    /// The second store.
    pub copy: Arc<Mutex<Bucket>>,
    /// The pins that were reported as set, and that nobody has begun to remove.
    pub pins: Mutex<Vec<Pin>>,
    pub history: Mutex<History>,
    pub invariants: Mutex<Invariants>,
    /// Whom the archivers are now to encrypt to.
    pub key: Mutex<Key>,
    pub steps: Mutex<Vec<Step>>,
    pub trace: Mutex<Trace>,
    pub started: Instant,
    pub scheduler: ThreadId,
}

#[derive(Default)]
pub(super) struct Trace {
    pub lines: Vec<String>,
    pub events: BTreeMap<&'static str, u64>,
    /// The first invariant that was broken.
    pub violation: Option<String>,
}

impl Harness {
    pub fn new(config: Config, bug: Option<InjectedBug>) -> Self {
        Self {
            trace: Mutex::new(Trace { lines: vec![format!("{config:?}")], ..Trace::default() }),
            key: Mutex::new(config.key),
            config,
            bug,
            steps: Mutex::default(),
            primaries: Default::default(),
            secondary: Arc::default(),
            copy: Arc::default(),
            pins: Mutex::default(),
            history: Mutex::default(),
            invariants: Mutex::default(),
            started: Instant::now(),
            scheduler: thread::current().id(),
        }
    }

    /// The scheduler's time, in milliseconds.
    pub fn tick(&self) -> u64 {
        self.started.elapsed().as_millis() as u64
    }

    /// The true time, without any actor's skew.
    pub fn now(&self) -> Time {
        let start = DateTime::from_timestamp(1_780_000_000, 0).unwrap();
        start + TimeDelta::milliseconds(self.tick() as i64 * self.config.clock_speed)
    }

    pub fn primary(&self, database: Database) -> &Arc<Mutex<Bucket>> {
        &self.primaries[database as usize]
    }

    /// Both stores and the truth about them, as they are now.
    pub fn step(&self, changed: Changed) -> Step {
        Step {
            changed,
            now: self.now(),
            line: self.trace.lock().unwrap().lines.len(),
            primary: self.primary(Database::Main).lock().unwrap().clone(),
            secondary: self.secondary.lock().unwrap().clone(),
            history: self.history.lock().unwrap().clone(),
            truth: self.invariants.lock().unwrap().clone(),
        }
    }

    /// Keeps the present step for the checks that run commands, which a write cannot wait for.
    pub fn record_step(&self, changed: Changed) {
        if self.trace.lock().unwrap().violation.is_none() {
            let step = self.step(changed);
            self.steps.lock().unwrap().push(step);
        }
    }

    /// Whether the secondary has lost an object or an index.
    pub fn has_lost_data(&self) -> bool {
        let truth = self.invariants.lock().unwrap();
        truth.has_damage || truth.lost_indexes > 0
    }

    pub fn log(&self, line: impl Display) {
        self.trace.lock().unwrap().lines.push(format!("{:6} {line}", self.tick()));
    }

    pub fn count(&self, event: &'static str) {
        *self.trace.lock().unwrap().events.entry(event).or_default() += 1;
    }

    pub fn check(&self, result: Result<()>) {
        if let Err(violation) = result {
            self.log(format_args!("VIOLATION: {violation:#}"));
            self.trace.lock().unwrap().violation.get_or_insert(format!("{violation:#}"));
        }
    }
}
