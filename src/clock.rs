//! The time, random numbers and back-off. They are passed in, so that a simulation can replay any race.

use std::{
    sync::{Arc, Mutex, PoisonError},
    time::Duration,
};

use chrono::{SubsecRound, Utc};

use crate::time::Time;

#[derive(Clone)]
pub(crate) struct Clock {
    clock: Arc<dyn Fn() -> Time + Send + Sync>,
    rng: Arc<Mutex<fastrand::Rng>>,
}

impl Clock {
    pub fn new(clock: impl Fn() -> Time + Send + Sync + 'static, seed: u64) -> Self {
        let rng = Arc::new(Mutex::new(fastrand::Rng::with_seed(seed)));
        Self { clock: Arc::new(clock), rng }
    }

    pub fn real() -> Self {
        use std::hash::{BuildHasher, RandomState};
        // `RandomState` draws on the system's randomness, so machines started together differ.
        Self::new(Utc::now, RandomState::new().hash_one(()))
    }

    pub fn now(&self) -> Time {
        (self.clock)().trunc_subsecs(3)
    }

    pub fn random(&self) -> u64 {
        self.rng.lock().unwrap_or_else(PoisonError::into_inner).u64(..)
    }

    /// Waits a random time whose ceiling doubles with each attempt, up to about a second.
    pub async fn back_off(&self, attempt: u32) {
        let ceiling = 20 << attempt.min(6);
        tokio::time::sleep(Duration::from_millis(self.random() % ceiling)).await;
    }
}
