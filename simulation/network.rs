//! The scheduler: when an actor's requests arrive, and what becomes of them.
//!
//! The runtime's time is paused. It jumps to the next timer only when no task and no blocking
//! worker can run. Each actor owns one millisecond in every [`SLOTS`], and each request takes one
//! of those for itself, so the order of all effects follows from the seed, however threads are run.

use std::{
    collections::BTreeSet,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, AtomicU64, Ordering},
    },
    thread,
    time::Duration,
};

use anyhow::Result;
use fastrand::Rng;
use tokio::{sync::Notify, time::Sleep};

use super::{
    config::{Job, pick},
    harness::Harness,
};
use crate::store::StoreErrorKind;

const SLOTS: u64 = 8;

/// One actor's connection to the stores.
pub(super) struct Network {
    pub harness: Arc<Harness>,
    pub name: String,
    /// `None` for an actor that is no archiver.
    pub job: Option<Job>,
    /// The number of the last chunk that there was when it last listed the whole chain.
    pub last_chunk_seen: AtomicU64,
    /// When it last listed all archives, and the whole chain, by the scheduler's time.
    pub listed_at: [AtomicU64; 2],
    pub slot: u64,
    rng: Mutex<Rng>,
    taken: Mutex<BTreeSet<u64>>,
    is_faulty: AtomicBool,
    crash: Notify,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Arrival {
    Never,
    InTime,
    /// After its sender has given up.
    Late,
}

impl Network {
    pub fn new(harness: &Arc<Harness>, job: Option<Job>, slot: u64, rng: Rng) -> Arc<Self> {
        assert!(slot < SLOTS);
        Arc::new(Self {
            harness: harness.clone(),
            name: job.map_or(String::new(), |job| format!("{job:?}{slot}")),
            job,
            last_chunk_seen: AtomicU64::new(0),
            listed_at: Default::default(),
            slot,
            rng: Mutex::new(rng),
            taken: Mutex::default(),
            is_faulty: AtomicBool::new(true),
            crash: Notify::new(),
        })
    }

    /// Records that a listing of all keys under `prefix` has just been taken for it.
    pub fn note_listing(&self, prefix: &str) {
        let Some(at) = ["backups/", "wal/"].iter().position(|dir| *dir == prefix) else { return };
        self.listed_at[at].store(self.harness.tick(), Ordering::Relaxed);
        if prefix == "wal/" {
            let last = self.harness.invariants.lock().unwrap().chain.last();
            self.last_chunk_seen.store(last, Ordering::Relaxed);
        }
    }

    pub fn stop_faults(&self) {
        self.is_faulty.store(false, Ordering::Relaxed);
    }

    pub fn is_faulty(&self) -> bool {
        self.is_faulty.load(Ordering::Relaxed)
    }

    /// Waits for up to about `max` milliseconds, and wakes at a moment when nothing else happens.
    pub fn pause(&self, max: u64) -> Sleep {
        let wanted = self.harness.tick() + self.rng.lock().unwrap().u64(..=max);
        let mut tick = (wanted / SLOTS + 1) * SLOTS + self.slot;
        while !self.taken.lock().unwrap().insert(tick) {
            tick += SLOTS;
        }
        tokio::time::sleep_until(self.harness.started + Duration::from_millis(tick))
    }

    /// Runs `work`, and drops it where it stands if one of its requests is chosen for a crash.
    pub async fn unless_crashed<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            biased;
            () = self.crash.notified() => None,
            done = work => Some(done),
        }
    }

    /// Carries one request to a store, where `effect` is what it does.
    pub async fn send<T>(
        &self,
        request: String,
        is_write: bool,
        effect: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T> {
        let harness = self.harness.clone();
        // Time stands still while a worker runs, so a worker must not wait for it.
        if thread::current().id() != harness.scheduler {
            return Ok(effect());
        }
        let request = format!("{} {request}", self.name);
        self.pause(if self.fault_occurs(harness.config.stalls) { 3000 } else { 40 }).await;
        if !self.fault_occurs(harness.config.faults * if is_write { 3 } else { 1 }) {
            harness.log(request);
            let reply = effect();
            if self.fault_occurs(harness.config.stalls) {
                self.pause(3000).await;
            }
            return Ok(reply);
        }

        let (arrival, crashes) = {
            let rng = &mut self.rng.lock().unwrap();
            let arrival = pick(rng, &[Arrival::Never, Arrival::InTime, Arrival::Late]);
            (if is_write { arrival } else { Arrival::Never }, rng.bool())
        };
        harness.log(format_args!("{request} fails: arrives {arrival:?}, crashes {crashes}"));
        match arrival {
            Arrival::Never => harness.count("failed request"),
            Arrival::InTime => {
                harness.count("lost reply");
                effect();
            }
            Arrival::Late => {
                let (delay, harness) = (self.pause(2000), harness.clone());
                tokio::spawn(async move {
                    delay.await;
                    harness.count("late write");
                    harness.log(format_args!("{request} arrives"));
                    effect();
                });
            }
        }
        if crashes {
            harness.count("crash");
            self.crash.notify_one();
            std::future::pending::<()>().await;
        }
        Err(StoreErrorKind::Unavailable.error("no answer came".into()))
    }

    fn fault_occurs(&self, per_thousand: u32) -> bool {
        self.is_faulty() && self.rng.lock().unwrap().u32(..1000) < per_thousand
    }
}
