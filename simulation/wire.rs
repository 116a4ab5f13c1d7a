//! The scheduler: when an actor's requests arrive, and what becomes of them.
//!
//! The runtime's time is paused. It jumps to the next timer only when no task and no blocking worker
//! can run. Each actor owns one millisecond in every [`SLOTS`], and each request takes one of those
//! for itself, so the order of all effects follows from the seed, however the threads are run.

use std::{
    collections::BTreeSet,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering},
    },
    thread,
    time::Duration,
};

use anyhow::Result;
use fastrand::Rng;
use tokio::{sync::Notify, time::Sleep};

use super::{conditions::pick, stage::Stage};
use crate::store::StoreErrorKind;

const SLOTS: u64 = 8;

/// One actor's way to the stores.
pub(super) struct Wire {
    pub stage: Arc<Stage>,
    pub name: String,
    slot: u64,
    dice: Mutex<Rng>,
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

impl Wire {
    pub fn new(stage: &Arc<Stage>, name: &str, slot: u64, dice: Rng) -> Arc<Self> {
        assert!(slot < SLOTS);
        Arc::new(Self {
            stage: stage.clone(),
            name: format!("{name}{slot}"),
            slot,
            dice: Mutex::new(dice),
            taken: Mutex::default(),
            is_faulty: AtomicBool::new(true),
            crash: Notify::new(),
        })
    }

    pub fn heal(&self) {
        self.is_faulty.store(false, Ordering::Relaxed);
    }

    pub fn is_faulty(&self) -> bool {
        self.is_faulty.load(Ordering::Relaxed)
    }

    /// Waits for up to about `most` milliseconds, and wakes at a moment when nothing else happens.
    pub fn pause(&self, most: u64) -> Sleep {
        let wanted = self.stage.tick() + self.dice.lock().unwrap().u64(..=most);
        let mut tick = (wanted / SLOTS + 1) * SLOTS + self.slot;
        while !self.taken.lock().unwrap().insert(tick) {
            tick += SLOTS;
        }
        tokio::time::sleep_until(self.stage.started + Duration::from_millis(tick))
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
        let stage = self.stage.clone();
        // Time stands still while a worker runs, so a worker must not wait for it.
        if thread::current().id() != stage.scheduler {
            return Ok(effect());
        }
        let request = format!("{} {request}", self.name);
        self.pause(if self.strikes(stage.conditions.stalls) { 3000 } else { 40 }).await;
        if !self.strikes(stage.conditions.faults * if is_write { 3 } else { 1 }) {
            stage.note(request);
            let reply = effect();
            if self.strikes(stage.conditions.stalls) {
                self.pause(3000).await;
            }
            return Ok(reply);
        }

        let (arrival, crashes) = {
            let dice = &mut self.dice.lock().unwrap();
            let arrival = pick(dice, &[Arrival::Never, Arrival::InTime, Arrival::Late]);
            (if is_write { arrival } else { Arrival::Never }, dice.bool())
        };
        stage.note(format_args!("{request} fails: arrives {arrival:?}, crashes {crashes}"));
        match arrival {
            Arrival::Never => stage.count("failed request"),
            Arrival::InTime => {
                stage.count("lost reply");
                effect();
            }
            Arrival::Late => {
                let (delay, stage) = (self.pause(2000), stage.clone());
                tokio::spawn(async move {
                    delay.await;
                    stage.count("late write");
                    stage.note(format_args!("{request} arrives"));
                    effect();
                });
            }
        }
        if crashes {
            stage.count("crash");
            self.crash.notify_one();
            std::future::pending::<()>().await;
        }
        Err(StoreErrorKind::Unavailable.error("no answer came".into()))
    }

    fn strikes(&self, per_thousand: u32) -> bool {
        self.is_faulty() && self.dice.lock().unwrap().u32(..1000) < per_thousand
    }
}
