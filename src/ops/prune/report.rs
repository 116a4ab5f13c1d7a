//! What a prune did, or would do.

use anyhow::anyhow;
use serde::Serialize;

use crate::{error::Error, retention::Plan, text::count};

/// The result of [`prune`](super::prune). Call [`PruneReport::check`] to learn whether every delete worked.
#[derive(Debug, Clone, Default, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
#[must_use = "a delete may have failed: call `check`"]
pub struct PruneReport {
    /// What was done with each backup, or would be.
    #[serde(flatten)]
    pub plan: Plan,
    /// Whether this is only a plan.
    pub dry_run: bool,
    /// How many objects of archived WAL go, being older than the window.
    pub wal_objects_deleted: u64,
    /// Their size.
    pub wal_bytes_freed: u64,
    /// What is no longer listed, and could not be deleted. A later prune tries again.
    pub failed: Vec<Failure>,
    /// Archives that the index did not know, and now lists.
    pub adopted: Vec<Found>,
    /// Archives that the index does not know, and that have no entry beside them. They stay.
    pub unknown: Vec<Found>,
    /// What deserves a look. Each is logged too.
    pub warnings: Vec<String>,
}

/// A delete that failed.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Failure {
    /// The object's key.
    pub key: String,
    /// Why it failed.
    pub error: String,
}

/// An archive that was found outside the index.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Found {
    /// The archive's key.
    pub key: String,
}

impl PruneReport {
    /// Fails if a delete did.
    pub fn check(&self) -> Result<(), Error> {
        let Some(first) = self.failed.first() else { return Ok(()) };
        let failed = count(self.failed.len(), "delete");
        Err(Error(anyhow!("{failed} failed, which a later prune will finish: {}", first.error)))
    }
}
