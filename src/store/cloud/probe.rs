//! Finds out whether a bucket can hold an index, by trying its writes on a scratch object.

use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use bytes::Bytes;

use super::{Api, Cloud, version, write::NO_CONDITIONS_REMEDY};
use crate::{
    pipeline::blocking,
    store::{Condition, Store, StoreErrorKind, Version},
};

/// A daemon probes again after this long, since a bucket's policy can change.
const PROBE_INTERVAL: Duration = Duration::from_secs(3600);
const MAX_PROBE_BYTES: u64 = 1 << 10;

impl Cloud {
    /// Fails unless an object like `index` can be created, read and replaced under conditions.
    /// The scratch keys start with `index`, so that one prefix in a policy covers them all.
    pub(super) async fn probe_unless_recent(&self, index: &str) -> Result<()> {
        let mut passed = self.bucket.capabilities.probed.lock().await;
        if passed.is_some_and(|at| at.elapsed() < PROBE_INTERVAL) {
            return Ok(());
        }
        // A fixed key leaves at most one object behind where deletes are denied. Another run can
        // write it at the same time, so a failure is confirmed on a random key.
        let shared = format!("{index}.probe");
        match self.probe(&shared).await {
            Err(error) if StoreErrorKind::of(&error) != Some(StoreErrorKind::Unavailable) => {
                self.probe(&format!("{shared}-{:016x}", fastrand::u64(..))).await?
            }
            other => other?,
        }
        *passed = Some(Instant::now());
        Ok(())
    }

    async fn probe(&self, key: &str) -> Result<()> {
        let created = self.put_warm(key, fresh_body(), Condition::Absent).await?;
        let _scratch = ProbeObject { store: self.clone(), key: key.into() };
        let current = match created.filter(|created| created.etag.is_some()) {
            Some(created) => created,
            None => version(&self.head_reply(key).await?.ok_or_else(|| self.missing(key))?),
        };
        // The ETag is well-formed, and belongs to no object.
        let is_azure = self.bucket.api == Api::Azure;
        let etag = if is_azure { "0x8D0000000000000".into() } else { "0".repeat(32) };
        let stale = Version { etag: Some(etag), generation: Some("1".into()) };
        let put = |condition| self.put(key, fresh_body(), condition);
        // In whichever order these arrive, only the first may succeed.
        let (replaced, recreated, replaced_stale, read) = tokio::join!(
            put(Condition::Is(&current)),
            put(Condition::Absent),
            put(Condition::Is(&stale)),
            self.get(key, MAX_PROBE_BYTES)
        );
        let url = self.url("");
        if read.is_err_and(|error| StoreErrorKind::of(&error) == Some(StoreErrorKind::Frozen)) {
            bail!(
                "{url} puts every object in an archive class, so the index could not be read back; \
                 give the bucket a warm default class, and the archives theirs by --storage-class"
            );
        }
        if matches!(recreated, Ok(true)) || matches!(replaced_stale, Ok(true)) {
            bail!(
                "{url} ignores conditional writes, so two archivers could lose each other's \
                 backups; {NO_CONDITIONS_REMEDY}"
            );
        }
        match replaced {
            Ok(true) => recreated.and(replaced_stale).map(drop),
            Ok(false) => bail!(
                "{url} refuses a conditional write whose condition holds, so the index could \
                 never change; allow overwrites in the bucket, or {NO_CONDITIONS_REMEDY}"
            ),
            Err(error) if StoreErrorKind::of(&error) == Some(StoreErrorKind::Refused) => bail!(
                "{url} forbids overwrites, so the index could never change; allow them for \
                 backups/index.json*, and protect the archives with versioning or --lock-days: {error:#}"
            ),
            Err(error) => Err(error),
        }
    }
}

/// Each body differs, because equal bytes would have equal ETags.
fn fresh_body() -> Bytes {
    format!("archiver's write test {:016x}; safe to delete\n", fastrand::u64(..)).into()
}

/// Deletes its object in the background.
struct ProbeObject {
    store: Cloud,
    key: String,
}

impl Drop for ProbeObject {
    fn drop(&mut self) {
        let (store, key) = (self.store.clone(), std::mem::take(&mut self.key));
        let Ok(runtime) = tokio::runtime::Handle::try_current() else { return };
        blocking::clean_up(&runtime, async move {
            if let Err(error) = store.delete(&key).await {
                tracing::debug!("the write test's object stays: {error:#}");
            }
        });
    }
}
