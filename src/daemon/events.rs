//! Messages about databases, from one part of the daemon to another.

use std::{cell::RefCell, collections::BTreeMap};

use tokio::sync::Notify;

use crate::commit::Point;

/// What a job tells the monitor about one database.
pub(super) enum Event {
    /// The secondary may have changed, so the monitor must read it again.
    SecondaryChanged,
    /// A run found the current commit backed up, and changed nothing.
    BackupConfirmed,
    WalArchived(Point),
    /// So many expired backups may not be deleted yet.
    DeletesBlocked(u64),
}

/// Keeps each database's latest message of each variant, so a slow receiver cannot fill the memory.
pub(super) struct Queue<T> {
    pending: RefCell<BTreeMap<String, Vec<T>>>,
    pub changed: Notify,
}

impl<T> Queue<T> {
    pub fn new() -> Self {
        Self { pending: RefCell::default(), changed: Notify::new() }
    }

    pub fn send(&self, database: &str, message: T) {
        let mut pending = self.pending.borrow_mut();
        let messages = pending.entry(database.into()).or_default();
        messages.retain(|older| std::mem::discriminant(older) != std::mem::discriminant(&message));
        messages.push(message);
        self.changed.notify_one();
    }

    pub fn take(&self) -> BTreeMap<String, Vec<T>> {
        self.pending.take()
    }
}
