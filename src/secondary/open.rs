//! Opens a backup's archive for reading, and thaws it if it is frozen.

use std::time::Duration;

use anyhow::Result;

use super::{Secondary, read::Stored};
use crate::{
    entry::Entry,
    error::{ErrorKind, damaged, fault},
    store::StoreErrorKind,
};

const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(120);

impl Secondary {
    /// [`Self::open_archive`] that requests no thaw. `None` if the archive is frozen.
    pub(crate) async fn open_unless_frozen(&self, entry: &Entry) -> Result<Option<Stored>> {
        match self.store.download(&entry.key).await {
            Ok(download) => Stored::new(download, Some(entry)).map(Some),
            Err(error) => match StoreErrorKind::of(&error) {
                Some(StoreErrorKind::Frozen) => Ok(None),
                Some(StoreErrorKind::Missing) => Err(damaged!("{error}")),
                _ => Err(error),
            },
        }
    }

    /// Opens a backup's archive. One that is gone, or has another size, is damaged. A frozen one
    /// is thawed, which is [`ErrorKind::NotYet`] unless the settings say to wait.
    pub(crate) async fn open_archive(&self, entry: &Entry) -> Result<Stored> {
        if let Some(stored) = self.open_unless_frozen(entry).await? {
            return Ok(stored);
        }
        let thawing = self.store.thaw(&entry.key).await?.describe(entry.size_bytes);
        if !self.store.tiering().is_some_and(|tiering| tiering.waits_for_thaw) {
            let message = format!("{thawing}; run this again then, or give --wait");
            return Err(fault(ErrorKind::NotYet, message));
        }
        tracing::info!("waiting for {entry}: {thawing}");
        let mut pause = FIRST_PAUSE;
        loop {
            tokio::time::sleep(pause).await;
            pause = LONGEST_PAUSE.min(pause * 2);
            match self.open_or_thaw_again(entry).await {
                Ok(Some(stored)) => return Ok(stored),
                Ok(None) => tracing::debug!("{entry} is still frozen"),
                // Hours of waiting outlast an outage.
                Err(error) if StoreErrorKind::of(&error) == Some(StoreErrorKind::Unavailable) => {
                    tracing::warn!("still waiting: {error:#}");
                }
                Err(error) => return Err(error),
            }
        }
    }

    /// A thaw can fail, or end and expire unseen, and waiting for it would then never end.
    async fn open_or_thaw_again(&self, entry: &Entry) -> Result<Option<Stored>> {
        let stored = self.open_unless_frozen(entry).await?;
        if stored.is_none() && self.store.thaw(&entry.key).await?.is_new() {
            tracing::warn!("the thaw of {entry} was no longer under way, and was requested again");
        }
        Ok(stored)
    }
}
