//! What a backup needs of the place where a database lives.

use anyhow::Result;
use async_trait::async_trait;
use bytes::Bytes;
use futures::stream::BoxStream;

use super::manifest::{Manifest, State};
use crate::store::Download;

/// A commit is a tar of a datadir, and the WAL that leads from there to the commit's end. Neither is
/// locked, so a reader may find that the writer has moved on.
#[async_trait]
pub(crate) trait Source: std::any::Any + Send + Sync {
    /// Where it is, for messages. It holds no secret.
    fn url(&self) -> String;

    /// Equal to that of a store in the same place.
    fn identity(&self) -> String;

    /// The current commit, or why there is none.
    async fn state(&self) -> Result<State>;

    async fn snapshot(&self, manifest: &Manifest) -> Result<Download>;

    /// It is checked at its end, so trust nothing until the stream has ended.
    async fn wal_after_snapshot(
        &self,
        manifest: &Manifest,
    ) -> Result<BoxStream<'static, Result<Bytes>>>;

    /// Judges an error from reading the commit: `Ok` if the writer has moved on and the caller
    /// should start again.
    async fn ignore_if_stale(&self, manifest: &Manifest, error: anyhow::Error) -> Result<()>;
}
