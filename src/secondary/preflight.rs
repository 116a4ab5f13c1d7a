//! What is done once before an archive is uploaded.

use anyhow::{Result, bail};

use super::{Secondary, index::Index, keys};
use crate::store::Versions;

impl Secondary {
    /// Readies the store for a new backup beside those in `index`, or says why it cannot hold one.
    pub(crate) async fn preflight(&self, index: &Index) -> Result<()> {
        let advise = async {
            let versions = async {
                if !index.exists() {
                    self.warn_of_versions().await;
                }
            };
            tokio::join!(self.store.sweep(keys::DIR), versions);
            Ok(())
        };
        tokio::try_join!(self.check_writes(), self.check_lock(), advise).map(drop)
    }

    /// Fails unless the index can be changed by compare-and-swap. A directory's always can.
    pub(crate) async fn check_writes(&self) -> Result<()> {
        let Some(cloud) = self.store.cloud() else { return Ok(()) };
        cloud.check_writes(keys::INDEX).await
    }

    /// Fails if archives are to be locked and the bucket says that it cannot.
    pub(crate) async fn check_lock(&self) -> Result<()> {
        let locking = self.store.cloud().filter(|cloud| cloud.tiering().lock_days.is_some());
        if let Some(cloud) = locking
            && cloud.has_object_lock().await == Some(false)
        {
            let url = self.store.url("");
            bail!("--lock-days needs Object Lock, and {url} has none; turn it on for the bucket");
        }
        Ok(())
    }

    pub(crate) async fn warn_of_versions(&self) {
        if let Some(cloud) = self.store.cloud().filter(|cloud| cloud.should_ask_for_versions())
            && cloud.versions().await == Versions::PileUp
        {
            tracing::warn!(
                "the bucket of {} keeps versions, so pruning frees nothing without a lifecycle \
                 rule that expires noncurrent versions",
                self.store.url("")
            );
        }
    }
}
