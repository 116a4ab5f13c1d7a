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
    invariants::Invariants,
    store::{Bucket, MemoryStore},
    writer::History,
};
use crate::{
    catalog::{
        Catalog,
        load::{Objects, Scope},
    },
    clock::Clock,
    secondary::Secondary,
    secondary::{index::Index, keys},
    time::Time,
};
use futures::FutureExt;

/// Events that the default seeds must produce, so that no change can leave a path untested.
pub(super) const EXPECTED_EVENTS: [&str; 17] = [
    "adoption",
    "archive deleted",
    "backup restored",
    "chunk",
    "chunk pruned",
    "compaction",
    "crash",
    "failed request",
    "gap",
    "index lost",
    "late write",
    "lost reply",
    "restart",
    "pack",
    "point restored",
    "rollback",
    "wipe",
];

pub(super) struct Harness {
    pub config: Config,
    pub primary: Arc<Mutex<Bucket>>,
    pub secondary: Arc<Mutex<Bucket>>,
    pub history: Mutex<History>,
    pub invariants: Mutex<Invariants>,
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
    pub fn new(config: Config) -> Self {
        Self {
            trace: Mutex::new(Trace { lines: vec![format!("{config:?}")], ..Trace::default() }),
            config,
            primary: Arc::default(),
            secondary: Arc::default(),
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

    /// The secondary as the checks see it: at once, and without faults.
    pub fn view(&self) -> Secondary {
        let store = Arc::new(MemoryStore::new("secondary", &self.secondary, None));
        Secondary::new(store, Clock::new(Time::default, 0))
    }

    /// The catalog of the secondary as it is now.
    pub fn catalog(&self, scope: Scope) -> Result<(Catalog, Objects)> {
        let (view, index) = (self.view(), self.stored_index());
        let load = async {
            let objects = Objects::list(&view, &index).await?;
            Ok((objects.catalog(index, scope, self.now()).await?, objects))
        };
        load.now_or_never().expect("the view answers at once")
    }

    fn stored_index(&self) -> Index {
        let view = self.view();
        let stored = view.store.get(keys::INDEX, u64::MAX).now_or_never().unwrap().unwrap();
        stored.map_or_else(Index::default, |it| Index::parse(&it.bytes, keys::INDEX).unwrap())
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
