//! Limits how many runs move an archive at once, which is what takes memory.

use std::sync::{Arc, OnceLock};

use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};

/// One run's claim on a shared number of transfers. It is given back when the last clone is dropped.
#[derive(Debug, Clone)]
pub(crate) struct TransferSlot {
    slots: Arc<Semaphore>,
    held: Arc<OnceLock<OwnedSemaphorePermit>>,
    is_waiting: watch::Sender<bool>,
}

#[derive(PartialEq)]
pub(crate) enum Acquired {
    AtOnce,
    /// What the run had read before may be out of date.
    AfterWaiting,
}

impl TransferSlot {
    pub fn new(slots: &Arc<Semaphore>) -> Self {
        Self { slots: slots.clone(), held: Arc::default(), is_waiting: watch::Sender::new(false) }
    }

    /// Tells whether the run is waiting for the slot, which is no part of its running time.
    pub fn watch_waiting(&self) -> watch::Receiver<bool> {
        self.is_waiting.subscribe()
    }

    pub async fn acquire(&self) -> anyhow::Result<Acquired> {
        if self.held.get().is_some() {
            return Ok(Acquired::AtOnce);
        }
        let (permit, acquired) = match self.slots.clone().try_acquire_owned() {
            Ok(permit) => (permit, Acquired::AtOnce),
            Err(_) => {
                self.is_waiting.send_replace(true);
                (self.slots.clone().acquire_owned().await?, Acquired::AfterWaiting)
            }
        };
        self.held.get_or_init(|| permit);
        self.is_waiting.send_replace(false);
        Ok(acquired)
    }
}
