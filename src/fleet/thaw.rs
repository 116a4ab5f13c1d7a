//! Waits for the thaws of many databases at once.
//!
//! An operation that waited for its own thaw would hold its turn for hours, and the next one's thaw
//! would only then be requested.

use std::time::Duration;

use anyhow::Result;

use super::{Discovery, Fleet};
use crate::{
    error::{self, ErrorKind},
    secondary::Secondary,
    text::count,
};

const FIRST_PAUSE: Duration = Duration::from_secs(1);
const MAX_PAUSE: Duration = Duration::from_mins(5);

impl Fleet {
    /// [`Self::each`]. Where the fleet waits for thaws, it runs `work` again on the databases that
    /// are not ready yet, until there are none.
    pub async fn each_thawed<T>(
        &self,
        mut databases: Discovery,
        work: impl AsyncFn(&str, Secondary) -> Result<T>,
    ) -> Vec<(String, Result<T>)> {
        let (mut finished, mut pause) = (Vec::new(), FIRST_PAUSE);
        loop {
            let is_thawing = |(_, result): &(String, Result<T>)| {
                self.waits_for_thaws
                    && result.as_ref().is_err_and(|it| error::kind(it) == ErrorKind::NotYet)
            };
            let (thawing, others): (Vec<_>, Vec<_>) =
                self.each(databases, &work).await.into_iter().partition(is_thawing);
            finished.extend(others);
            if thawing.is_empty() {
                finished.sort_by(|a, b| a.0.cmp(&b.0));
                return finished;
            }
            tracing::info!("waiting for the thaw of {}", count(thawing.len(), "database"));
            databases = Discovery::of(thawing.into_iter().map(|(name, _)| name));
            tokio::time::sleep(pause).await;
            pause = MAX_PAUSE.min(pause * 2);
        }
    }
}
