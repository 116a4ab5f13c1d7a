//! What is done once before an archive is uploaded.

use anyhow::Result;

use super::{Secondary, index::Index, keys};

impl Secondary {
    /// Readies the store for a new backup beside those in `index`, or says why it cannot hold one.
    pub(crate) async fn preflight(&self, index: &Index) -> Result<()> {
        let advise = async {
            let versions = async {
                if !index.exists() {
                    self.store.warn_of_versions().await;
                }
            };
            tokio::join!(self.store.sweep(keys::DIR), versions);
            Ok(())
        };
        tokio::try_join!(self.store.check_writes(keys::INDEX), self.store.check_lock(), advise)
            .map(drop)
    }
}
