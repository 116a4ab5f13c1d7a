//! What a bucket's replies and settings tell about it.
//!
//! Reading a setting takes a permission that backups do not need, so a refusal is not an error.

use std::{
    sync::{
        Mutex, OnceLock, PoisonError,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Instant,
};

use anyhow::{Result, bail};
use chrono::{TimeDelta, Utc};

use super::{
    Api, Cloud,
    lifecycle::{Configuration, LifecycleEffect, LifecycleRule},
    reply::{Failure, Reply, is_transient_status},
    request::Call,
    retry::Importance,
};
use crate::store::Store;

/// What earlier replies have shown about a bucket.
#[derive(Default)]
pub(super) struct Capabilities {
    pub has_answered: AtomicBool,
    pub wants_md5: AtomicBool,
    pub quotes_etags: OnceLock<bool>,
    /// When the bucket last passed the write probe.
    pub probed: tokio::sync::Mutex<Option<Instant>>,
    has_version_ids: AtomicBool,
    pub was_asked_for_versions: AtomicBool,
    pub clock_skew: Mutex<Option<TimeDelta>>,
}

impl Capabilities {
    pub fn update_from(&self, reply: &Reply) {
        self.has_answered.fetch_or(!is_transient_status(reply.status), Relaxed);
        let id = reply.header("x-amz-version-id").or(reply.header("x-ms-version-id"));
        self.has_version_ids.fetch_or(id.is_some_and(|id| id != "null"), Relaxed);
        if let Some(date) = reply.time("date") {
            let skew = Some(date - Utc::now());
            *self.clock_skew.lock().unwrap_or_else(PoisonError::into_inner) = skew;
        }
    }
}

/// What becomes of a deleted object.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Versioning {
    Unknown,
    Off,
    /// Kept, and a lifecycle rule removes old versions.
    Expiring,
    /// Kept, with no rule that we can see.
    KeptForever,
}

pub(crate) enum ObjectLock {
    NotRequested,
    Enabled,
    /// The bucket does not tell, perhaps for lack of this permission.
    Unknown {
        permission: &'static str,
    },
}

impl Cloud {
    pub(super) async fn read_versioning(&self) -> Versioning {
        let has_ids = self.bucket.capabilities.has_version_ids.load(Relaxed);
        if self.bucket.api == Api::Azure {
            // The account's settings are in another service.
            return if has_ids { Versioning::KeptForever } else { Versioning::Unknown };
        }
        match self.setting("versioning").await {
            _ if has_ids => {}
            Ok(setting) if setting.contains("<Status>Enabled<") => {}
            Ok(_) => return Versioning::Off,
            Err(_) => return Versioning::Unknown,
        }
        let rules = self.read_lifecycle().await.unwrap_or_default();
        let expires = |rule: &LifecycleRule| {
            rule.effect == LifecycleEffect::ExpireOldVersions && rule.covers("backups/")
        };
        if rules.iter().any(expires) { Versioning::Expiring } else { Versioning::KeptForever }
    }

    /// `None` if the rules cannot be read.
    pub(super) async fn read_lifecycle(&self) -> Option<Vec<LifecycleRule>> {
        if self.bucket.api == Api::Azure {
            return None;
        }
        match self.send(&setting_call("lifecycle")).await {
            Ok(reply) => {
                let configuration = reply.xml::<Configuration>("LifecycleConfiguration").ok()?;
                Some(configuration.rules_under(&self.prefix, self.bucket.provider))
            }
            Err(failure) => (failure.code() == "NoSuchLifecycleConfiguration").then(Vec::new),
        }
    }

    /// Some stores silently ignore a lock on a bucket without Object Lock, so it is asked first.
    pub(super) async fn read_object_lock(&self) -> Result<ObjectLock> {
        if self.bucket.tiering.lock_days.is_none() {
            return Ok(ObjectLock::NotRequested);
        }
        match self.setting("object-lock").await {
            Ok(setting) if setting.contains("<ObjectLockEnabled>Enabled<") => {
                Ok(ObjectLock::Enabled)
            }
            Err(failure)
                if failure.code() == "NoSuchBucket"
                    || !matches!(failure.status(), Some(404 | 501)) =>
            {
                Ok(ObjectLock::Unknown { permission: "s3:GetBucketObjectLockConfiguration" })
            }
            _ => bail!(
                "--lock-days needs Object Lock, and {} has none; turn it on for the bucket",
                self.url("")
            ),
        }
    }

    async fn setting(&self, name: &'static str) -> Result<String, Failure> {
        let reply = self.send(&setting_call(name)).await?;
        Ok(String::from_utf8_lossy(&reply.body).into())
    }
}

fn setting_call(name: &'static str) -> Call {
    Call::bucket("").query(name, "").importance(Importance::Optional)
}
