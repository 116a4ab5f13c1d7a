//! What the operations need of the place where a database lives.

use std::{path::PathBuf, sync::Arc};

use anyhow::Result;
use async_trait::async_trait;
use bytes::Bytes;
use futures::stream::BoxStream;

use super::{
    manifest::{Manifest, State},
    postgres_version::Found,
};
use crate::{entry::Entry, postgres::lsn::Lsn, store::Download, time::Time};

/// A zeropg bucket, a datadir or a tarball. None is locked, so a reader may find that the writer
/// has moved on.
#[async_trait]
pub(crate) trait Source: Send + Sync {
    /// The current commit, or why there is none.
    async fn state(&self) -> Result<State>;

    fn contents(self: Arc<Self>) -> Contents;

    /// Judges an error from reading the commit: `Ok` if the writer has moved on and the caller
    /// should start again.
    async fn ignore_if_stale(&self, manifest: &Manifest, error: anyhow::Error) -> Result<()>;

    /// Fails if a backup would not be allowed to read what `manifest` names.
    async fn check_access(&self, manifest: &Manifest) -> Result<()>;

    /// `None` if it cannot be told cheaply.
    async fn postgres_version(&self, manifest: &Manifest) -> Result<Option<Found>>;

    /// Whether the WAL is known to be another than that which `last` has the end of. A zeropg
    /// bucket names its generations itself.
    async fn has_forked_from(&self, _last: &Entry, _: &Manifest) -> Result<bool> {
        Ok(false)
    }

    /// Whether files were written after `time`, which can change a state and leave its name.
    async fn was_written_after(&self, _time: Time) -> Result<bool> {
        Ok(false)
    }

    /// A time at which the database already had data.
    async fn existed_at(&self, manifest: &Manifest) -> Result<Option<Time>>;

    /// When the first transaction after `archived` committed. `None` if that WAL is gone.
    async fn first_commit_after(&self, archived: Lsn, manifest: &Manifest) -> Result<Option<Time>>;
}

/// How a source's files are read.
pub(crate) enum Contents {
    Snapshots(Arc<dyn Snapshots>),
    /// One by one, while they may change.
    Datadir(PathBuf),
}

/// A commit is a tar of a datadir, and the WAL that leads from there to the commit's end.
#[async_trait]
pub(crate) trait Snapshots: Send + Sync {
    /// Where the tar is, for messages.
    fn snapshot_url(&self, manifest: &Manifest) -> String;

    async fn snapshot(&self, manifest: &Manifest) -> Result<Download>;

    /// It is checked at its end, so trust nothing until the stream has ended.
    async fn wal_after_snapshot(
        &self,
        manifest: &Manifest,
    ) -> Result<BoxStream<'static, Result<Bytes>>>;
}

/// Why a copy of a datadir or a tarball must start again.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(super) struct Changed(pub &'static str);

impl Changed {
    /// [`Source::ignore_if_stale`] for a source whose readers raise this error.
    pub fn ignore(error: anyhow::Error) -> Result<()> {
        let Some(changed) = crate::error::find::<Self>(&error) else { return Err(error) };
        tracing::warn!("starting the backup again: {changed}");
        Ok(())
    }
}
