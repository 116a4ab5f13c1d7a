//! Watches the manifest at the cost of one request while nothing changes.

use anyhow::Result;
use chrono::TimeDelta;

use super::{MANIFEST_KEY, MAX_MANIFEST_BYTES, NUMBERED_PREFIX, Primary, manifest::State};
use crate::{
    store::{Polled, Version},
    time::Time,
};

/// How often to look for a writer that has begun to number its manifests.
const FULL_LOOK: TimeDelta = TimeDelta::minutes(5);

/// The manifest that was last read.
pub(crate) struct Watch {
    pub(super) numbered: Option<String>,
    /// `None` if there was no manifest.
    pub(super) version: Option<Version>,
    pub(super) looked_at: Time,
}

impl Primary {
    /// The state, if it may differ from the one that `watch` last saw.
    pub(crate) async fn poll(&self, watch: &mut Watch, now: Time) -> Result<Option<State>> {
        match (&watch.numbered, &watch.version) {
            _ if (now - watch.looked_at).abs() > FULL_LOOK => {}
            (Some(last), _) => {
                if self.store.list(NUMBERED_PREFIX, Some(last)).await?.objects.is_empty() {
                    return Ok(None);
                }
            }
            (None, Some(seen)) => {
                match self.store.get_if_changed(MANIFEST_KEY, MAX_MANIFEST_BYTES, seen).await? {
                    Polled::Same => return Ok(None),
                    Polled::Changed(Some(object)) => {
                        watch.version = Some(object.version);
                        return State::parse(&object.bytes, &self.store.url(MANIFEST_KEY))
                            .map(Some);
                    }
                    Polled::Changed(None) => {}
                }
            }
            (None, None) => {
                if self.store.get(MANIFEST_KEY, MAX_MANIFEST_BYTES).await?.is_none() {
                    return Ok(None);
                }
            }
        }
        let state;
        (state, *watch) = self.watch(now).await?;
        Ok(Some(state))
    }
}
