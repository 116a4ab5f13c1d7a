//! The primary: zeropg's own bucket, read without a lease.
//!
//! The writer deletes objects under a reader when it compacts. So a missing or wrong object means
//! damage only if the manifest, read again, still names it.

pub(crate) mod manifest;
pub(crate) mod segments;
pub(crate) mod snapshot_wal;
pub(crate) mod watch;

use std::sync::Arc;

use anyhow::Result;

use self::{
    manifest::{Manifest, State},
    watch::Watch,
};
use crate::{
    error::{self, Error, ErrorKind, fault},
    store::{self, Role, Store, StoreConfig, StoreErrorKind},
    time::Time,
};

pub(crate) const MANIFEST_KEY: &str = "manifest.json";
const NUMBERED_PREFIX: &str = "manifest/";
const MAX_MANIFEST_BYTES: u64 = 16 << 20;

/// The bucket that zeropg writes.
#[derive(Clone)]
pub struct Primary {
    pub(crate) store: Arc<dyn Store>,
}

impl Primary {
    /// Checks the settings. The store is not contacted until it is used.
    pub async fn open(config: &StoreConfig) -> Result<Self, Error> {
        Ok(Self { store: store::open(config, Role::Primary).await.map_err(Error)? })
    }

    /// Reads the highest numbered manifest, or `manifest.json` where there is none.
    pub(crate) async fn state(&self) -> Result<State> {
        Ok(self.watch(Time::default()).await?.0)
    }

    /// [`Self::state`], and what [`Self::poll`] needs to tell whether it has changed since `now`.
    pub(crate) async fn watch(&self, now: Time) -> Result<(State, Watch)> {
        let mut vanished = None;
        loop {
            let listing = self.store.list(NUMBERED_PREFIX, None).await?;
            let numbered =
                listing.objects.into_iter().map(|meta| meta.key).rfind(|key| is_numbered(key));
            let key = numbered.as_deref().unwrap_or(MANIFEST_KEY);
            match self.store.get(key, MAX_MANIFEST_BYTES).await? {
                Some(object) => {
                    let state = State::parse(&object.bytes, &self.store.url(key))?;
                    return Ok((
                        state,
                        Watch { numbered, version: Some(object.version), looked_at: now },
                    ));
                }
                None if numbered.is_none() => {
                    return Ok((State::Empty, Watch { numbered, version: None, looked_at: now }));
                }
                None if numbered == vanished => {
                    anyhow::bail!("{} is listed but cannot be read", self.store.url(key))
                }
                None => vanished = numbered,
            }
        }
    }

    /// An object can be missing for a moment, while someone copies an earlier state back.
    async fn has_objects_of(&self, manifest: &Manifest) -> Result<bool> {
        let segments = manifest.segments.iter().map(|segment| &segment.key);
        for key in segments.chain([&manifest.snapshot]).collect::<Vec<_>>() {
            if self.store.head(key).await?.is_none() {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Judges an error from reading `manifest`'s objects: `Ok` if the writer has moved on and the
    /// caller should start again.
    pub(crate) async fn retry_if_stale(
        &self,
        manifest: &Manifest,
        error: anyhow::Error,
    ) -> Result<()> {
        let is_missing = StoreErrorKind::of(&error) == Some(StoreErrorKind::Missing);
        if !is_missing && error::kind(&error) != ErrorKind::Damaged {
            return Err(error);
        }
        // The manifest is read on both sides of the second look, which proves nothing otherwise.
        let is_lasting = self.still_has(manifest).await?
            && (!is_missing
                || !self.has_objects_of(manifest).await? && self.still_has(manifest).await?);
        if !is_lasting {
            tracing::info!(
                "the writer compacted meanwhile ({error:#}); reading the manifest again"
            );
            return Ok(());
        }
        let message = format!(
            "the primary {} is damaged at commit {}, and nothing was stored: {error:#}; repair it, \
             or restore a backup",
            self.store.url(""),
            manifest.commit.commit_seq
        );
        Err(fault(ErrorKind::Damaged, message))
    }

    /// Whether the current manifest names all the objects that `manifest` does.
    async fn still_has(&self, manifest: &Manifest) -> Result<bool> {
        Ok(matches!(self.state().await?, State::Committed(now)
            if now.snapshot == manifest.snapshot && now.segments.starts_with(&manifest.segments)))
    }
}

impl std::fmt::Debug for Primary {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Primary({})", self.store.url(""))
    }
}

fn is_numbered(key: &str) -> bool {
    let number = key.strip_prefix(NUMBERED_PREFIX).and_then(|name| name.strip_suffix(".json"));
    number.is_some_and(|it| it.len() == 20 && it.bytes().all(|byte| byte.is_ascii_digit()))
}
