//! Opens a backup's archive for reading, and thaws it if it is frozen.

use std::time::Duration;

use anyhow::{Context, Result};

use super::{Secondary, read::Stored};
use crate::{
    entry::Entry,
    error::{ErrorKind, damaged, fault},
    store::{StoreErrorKind, Thawing, classes::PRICES_AS_OF},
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
        let cloud = self.store.cloud().context("it is frozen in a store that cannot thaw")?;
        let news = describe(&cloud.thaw(&entry.key).await?, entry.size_bytes);
        if !cloud.tiering().waits_for_thaw {
            let message = format!("{news}; run this again then, or give --wait");
            return Err(fault(ErrorKind::NotYet, message));
        }
        tracing::info!("waiting for {entry}: {news}");
        let mut pause = FIRST_PAUSE;
        loop {
            tokio::time::sleep(pause).await;
            pause = LONGEST_PAUSE.min(pause * 2);
            match self.open_unless_frozen(entry).await {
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
}

fn describe(Thawing { class, is_new, terms }: &Thawing, bytes: u64) -> String {
    let state = if *is_new { "its thaw has been requested" } else { "its thaw is under way" };
    let terms = terms.map_or("that can take up to two days".into(), |terms| {
        let cost = match terms.per_gb * bytes as f64 / f64::from(1 << 30) {
            dollars if dollars < 0.005 => "less than $0.01".into(),
            dollars => format!("about ${dollars:.2}"),
        };
        format!(
            "the {} tier takes {} and costs {cost} before egress (list price, {PRICES_AS_OF})",
            terms.tier, terms.wait
        )
    });
    format!("it is frozen in {class}, and {state}: {terms}")
}
