//! One step of a seed, frozen, so that commands can be run on it while no time passes.

use std::sync::Arc;

use super::{
    faulty_store::{FaultyStore, InjectedBug},
    history::History,
    invariants::Invariants,
    store::{Bucket, MemoryStore},
};
use crate::{
    clock::Clock,
    primary::{self, Primary},
    secondary::Secondary,
    time::Time,
};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Changed {
    Primary,
    Secondary,
}

pub(super) struct Step {
    pub changed: Changed,
    pub now: Time,
    /// How long the trace was.
    pub line: usize,
    /// The main database's.
    pub primary: Bucket,
    pub secondary: Bucket,
    pub history: History,
    pub truth: Invariants,
}

impl Step {
    pub fn open_primary(&self) -> Primary {
        let store = MemoryStore::copy_of("primary", &self.primary);
        Primary::new(primary::bucket::Bucket::new(Arc::new(store)))
    }

    pub fn open_secondary(&self, bug: Option<InjectedBug>) -> Secondary {
        let (store, now) = (MemoryStore::copy_of("secondary", &self.secondary), self.now);
        Secondary::new(FaultyStore::wrap(store, bug), Clock::new(move || now, 0))
    }
}
