//! What bounds the memory of many followers in one process.

use std::sync::Arc;

use tokio::sync::{Semaphore, SemaphorePermit};

use crate::{ops::transfer::TransferSlot, postgres::lsn::Lsn, primary::manifest::Manifest};

/// So much WAL is copied without waiting for a turn.
const MAX_SMALL_COPY_BYTES: u64 = 512 << 10;

pub(crate) struct SharedLimits {
    /// For a base backup.
    pub transfer: TransferSlot,
    /// For reading a snapshot, copying much WAL, and packing chunks.
    pub large_copies: Arc<Semaphore>,
}

/// Whether copying the WAL from `from` to the manifest's commit takes megabytes of memory.
pub(super) fn is_large_copy(from: Lsn, manifest: &Manifest) -> bool {
    let reads_snapshot = manifest.flush_lsn > Some(from);
    let bytes = manifest.end_lsn().map_or(0, |end| end.0.saturating_sub(from.0));
    reads_snapshot || bytes > MAX_SMALL_COPY_BYTES
}

/// `None`, at once, for a follower that is alone.
pub(super) async fn take_turn(turns: Option<&Semaphore>) -> Option<SemaphorePermit<'_>> {
    turns?.acquire().await.ok()
}
