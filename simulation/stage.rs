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
    conditions::Conditions,
    rules::Rules,
    store::{Bucket, Memory},
    writer::History,
};
use crate::{clock::Clock, secondary::Secondary, time::Time};

/// What the usual seeds must lead to, lest a change leave the simulation idle.
pub(super) const EVENTS: [&str; 17] = [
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
    "new life",
    "pack",
    "point restored",
    "rollback",
    "wipe",
];

pub(super) struct Stage {
    pub conditions: Conditions,
    pub primary: Arc<Mutex<Bucket>>,
    pub secondary: Arc<Mutex<Bucket>>,
    pub history: Mutex<History>,
    pub rules: Mutex<Rules>,
    pub story: Mutex<Story>,
    pub started: Instant,
    pub scheduler: ThreadId,
}

#[derive(Default)]
pub(super) struct Story {
    pub trace: Vec<String>,
    pub events: BTreeMap<&'static str, u64>,
    /// The first rule that was broken.
    pub violation: Option<String>,
}

impl Stage {
    pub fn new(conditions: Conditions) -> Self {
        Self {
            story: Mutex::new(Story { trace: vec![format!("{conditions:?}")], ..Story::default() }),
            conditions,
            primary: Arc::default(),
            secondary: Arc::default(),
            history: Mutex::default(),
            rules: Mutex::default(),
            started: Instant::now(),
            scheduler: thread::current().id(),
        }
    }

    /// The scheduler's time, in milliseconds.
    pub fn tick(&self) -> u64 {
        self.started.elapsed().as_millis() as u64
    }

    /// What a right clock shows.
    pub fn now(&self) -> Time {
        let start = DateTime::from_timestamp(1_780_000_000, 0).unwrap();
        start + TimeDelta::milliseconds(self.tick() as i64 * self.conditions.clock_speed)
    }

    /// The secondary as the checks see it: at once, and without faults.
    pub fn view(&self) -> Secondary {
        let store = Arc::new(Memory::new("secondary", &self.secondary, None));
        Secondary { store, clock: Clock::new(Time::default, 0) }
    }

    pub fn note(&self, line: impl Display) {
        self.story.lock().unwrap().trace.push(format!("{:6} {line}", self.tick()));
    }

    pub fn count(&self, event: &'static str) {
        *self.story.lock().unwrap().events.entry(event).or_default() += 1;
    }

    pub fn judge(&self, verdict: Result<()>) {
        if let Err(violation) = verdict {
            self.note(format_args!("VIOLATION: {violation:#}"));
            self.story.lock().unwrap().violation.get_or_insert(format!("{violation:#}"));
        }
    }
}
