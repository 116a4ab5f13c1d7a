//! Stores: the only place that knows a provider.
//!
//! A key is relative to the store's prefix, and passes [`check_key`] before it is used. An object
//! appears whole or not at all. An absent object is an answer (`None`, or [`StoreErrorKind::Missing`]);
//! an absent bucket or directory is an error. A write that returned an error, or was refused, may
//! still have landed, so callers read again.

mod classes;
mod cloud;
mod config;
mod dir;
pub(crate) mod location;
mod provider;

use std::sync::Arc;

use anyhow::{Result, bail};
use async_trait::async_trait;
use bytes::Bytes;
use chrono::TimeDelta;
use futures::stream::BoxStream;

pub(crate) use classes::{Class, PRICES_AS_OF};
pub(crate) use cloud::{
    LifecycleEffect, LifecycleRule, MIN_PART_BYTES, ObjectHistory, ObjectLock, RANGE_BYTES,
    StorageState, StoredVersion, Thawing, Tiering, Versioning,
};
pub(crate) use config::Role;
pub use config::StoreConfig;
pub(crate) use dir::download_file;
use location::Location;
pub(crate) use provider::Provider;

use crate::{
    error::{damaged, find, usage},
    text,
    time::Time,
};

/// S3 and Azure refuse signatures from a clock that is further off than this.
pub(crate) const MAX_CLOCK_SKEW: TimeDelta = TimeDelta::minutes(15);

/// The defaults describe a directory, which has no classes, locks, versions or clock of its own.
#[async_trait]
pub(crate) trait Store: Send + Sync {
    /// Where `key` is, for messages. It holds no secret.
    fn url(&self, key: &str) -> String;

    /// Equal for two stores that are the same place.
    fn identity(&self) -> String {
        self.url("")
    }

    /// Equal for two stores in one bucket, and the start of their [`Store::identity`].
    fn bucket_identity(&self) -> Option<String> {
        None
    }

    /// Where it is, if that is on this machine.
    fn local_path(&self) -> Option<&std::path::Path> {
        None
    }

    /// The store under a further prefix. It shares this one's connections and credentials.
    fn child(&self, prefix: &str) -> Result<Arc<dyn Store>>;

    /// Creates the store, where that is ours to do: a directory whose parent exists.
    async fn create(&self) -> Result<()> {
        Ok(())
    }

    /// Whether the store is absent, and [`Store::create`] would make it.
    fn awaits_creation(&self) -> bool {
        false
    }

    /// Reads a small object. One of more than `limit` bytes is refused unread.
    async fn get(&self, key: &str, limit: u64) -> Result<Option<Object>>;

    /// [`Store::get`] as one conditional request.
    async fn get_if_changed(&self, key: &str, limit: u64, seen: &Version) -> Result<Polled> {
        Ok(match self.get(key, limit).await? {
            Some(object) if object.version == *seen => Polled::Same,
            other => Polled::Changed(other),
        })
    }

    async fn head(&self, key: &str) -> Result<Option<Meta>>;

    /// What starts with `prefix`, has no further `/`, and sorts after the key `after`.
    async fn list(&self, prefix: &str, after: Option<&str>) -> Result<Listing>;

    /// Writes a small object, never in a cold class. False if the condition does not hold.
    async fn put(&self, key: &str, bytes: Bytes, condition: Condition<'_>) -> Result<bool>;

    /// Succeeds too if the object is already gone.
    async fn delete(&self, key: &str) -> Result<()>;

    /// Reads an object of any size. The body is one version of it, whole, or ends in an error.
    async fn download(&self, key: &str) -> Result<Download>;

    /// Starts an archive.
    async fn upload(&self, plan: UploadPlan) -> Result<Box<dyn Upload>>;

    /// Clears the unfinished uploads that dead runs left under `prefix`, as far as it can.
    async fn sweep(&self, _prefix: &str) {}

    /// Fails unless an object like `index` can be changed by compare-and-swap.
    async fn check_writes(&self, _index: &str) -> Result<SwapMethod> {
        Ok(SwapMethod::FileLock)
    }

    /// How archives are stored and thawed. `None` if the store has no storage classes.
    fn tiering(&self) -> Option<&Tiering> {
        None
    }

    /// The class and lock that an object has now. `None` if it is absent or the store has neither.
    async fn storage_state(&self, _key: &str) -> Result<Option<StorageState>> {
        Ok(None)
    }

    /// Writes a few bytes in the archives' class and with no lock, to see what class they get.
    async fn put_sample(&self, key: &str) -> Result<()> {
        self.put(key, "safe to delete\n".into(), Condition::Absent).await.map(drop)
    }

    /// Requests the thaw of a frozen object, unless one is under way.
    async fn thaw(&self, _key: &str) -> Result<Thawing> {
        bail!("it is frozen in a store that cannot thaw")
    }

    /// Fails if archives are to be locked and the store says that it cannot lock them.
    async fn check_lock(&self) -> Result<ObjectLock> {
        Ok(ObjectLock::NotRequested)
    }

    /// What becomes of a deleted object. `None` if the store has no such setting.
    async fn versioning(&self) -> Option<Versioning> {
        None
    }

    /// The lifecycle rules that can apply to this store's objects. `None` if they cannot be read.
    async fn lifecycle(&self) -> Option<Vec<LifecycleRule>> {
        None
    }

    /// The versions of every key that starts with `prefix`, deleted keys too.
    async fn histories(&self, _prefix: &str) -> Result<Vec<ObjectHistory>> {
        Err(keeps_no_versions(&self.url("")))
    }

    /// [`Store::get`] for one version.
    async fn get_version(
        &self,
        _: &ObjectHistory,
        _: &StoredVersion,
        _limit: u64,
    ) -> Result<Bytes> {
        Err(keeps_no_versions(&self.url("")))
    }

    /// Makes a version the current one again. Every other version stays.
    async fn undelete(&self, _: &ObjectHistory, _: &StoredVersion) -> Result<()> {
        Err(keeps_no_versions(&self.url("")))
    }

    /// Copies a version to `key`, inside the store.
    async fn copy_version(&self, _: &ObjectHistory, _: &StoredVersion, _key: &str) -> Result<()> {
        Err(keeps_no_versions(&self.url("")))
    }

    /// Warns, once for each bucket, if old versions are kept so that deleting frees nothing.
    async fn warn_of_versions(&self) {}

    /// How far the store's clock was ahead of ours at its last reply, to the second.
    fn clock_skew(&self) -> Option<TimeDelta> {
        None
    }
}

pub(crate) async fn open(config: &StoreConfig, role: Role) -> Result<Arc<dyn Store>> {
    Ok(match Location::parse(&config.url, role)? {
        Location::Dir(_) if config.storage_class.is_some() || config.lock_days.is_some() => {
            return Err(usage!("the {role} is a directory, which has no storage class or lock"));
        }
        Location::Dir(root) => Arc::new(dir::Dir::new(root, role)),
        Location::Cloud { api, bucket, prefix } => {
            Arc::new(cloud::Cloud::open(config, role, api, bucket, prefix).await?)
        }
    })
}

pub(crate) struct Object {
    pub bytes: Bytes,
    pub version: Version,
}

/// What a compare-and-swap compares.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Version {
    pub etag: Option<String>,
    pub generation: Option<String>,
}

pub(crate) enum Polled {
    Same,
    Changed(Option<Object>),
}

#[derive(Debug, Clone, Copy)]
pub(crate) enum Condition<'a> {
    Absent,
    Is(&'a Version),
}

impl<'a> Condition<'a> {
    fn expected(self) -> Option<&'a Version> {
        if let Self::Is(version) = self { Some(version) } else { None }
    }
}

/// What keeps two writers from losing each other's changes.
pub(crate) enum SwapMethod {
    FileLock,
    ConditionalWrite,
    /// Nothing but the user's promise that there is only one.
    SingleWriter,
}

#[derive(Debug, Clone)]
pub(crate) struct Meta {
    pub key: String,
    pub size: u64,
    pub modified: Time,
}

/// Both lists are sorted.
#[derive(Debug, Default)]
pub(crate) struct Listing {
    pub objects: Vec<Meta>,
    /// The longer prefixes, each ending in `/`.
    pub dirs: Vec<String>,
}

pub(crate) struct Download {
    pub size: u64,
    pub body: BoxStream<'static, Result<Bytes>>,
}

pub(crate) struct UploadPlan {
    /// The key to use where the store can refuse to overwrite an object.
    pub key: String,
    /// The key to use where it cannot refuse. No other run may choose this key.
    pub unique_key: String,
    /// Roughly how many bytes are coming.
    pub expected_size: u64,
}

/// An archive that is being written. Dropping it abandons the upload.
#[async_trait]
pub(crate) trait Upload: Send {
    /// Waits while the store is behind, so that memory stays bounded.
    async fn write(&mut self, bytes: Bytes) -> Result<()>;

    /// Makes the object durable and visible. `None` if its key was taken meanwhile.
    async fn finish(self: Box<Self>) -> Result<Option<Uploaded>>;
}

#[derive(Debug, Default)]
pub(crate) struct Uploaded {
    pub key: String,
    pub storage_class: Option<String>,
    pub locked_until: Option<Time>,
}

/// A store's failure, for callers that branch on it.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub(crate) struct StoreError {
    pub kind: StoreErrorKind,
    pub message: String,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum StoreErrorKind {
    /// The object is not there, or was replaced while it was read.
    Missing,
    /// The object is in an archive class, and has not been thawed.
    Frozen,
    /// The store lacks a feature that the request needs.
    Unsupported,
    /// The store refused the request, and trying again will not help.
    Refused,
    /// No usable answer came. Trying again may help.
    Unavailable,
}

impl StoreErrorKind {
    pub fn of(error: &anyhow::Error) -> Option<Self> {
        find::<StoreError>(error).map(|error| error.kind)
    }

    pub fn error(self, message: String) -> anyhow::Error {
        StoreError { kind: self, message }.into()
    }
}

/// Refuses a key that could name anything outside its store.
pub(crate) fn check_key(key: &str) -> Result<(), String> {
    let is_safe = key.len() <= 1024
        && !key.contains(|c: char| c.is_control() || c == '\\')
        && key.split('/').all(|part| !matches!(part, "" | "." | ".."));
    if is_safe {
        Ok(())
    } else {
        Err(format!("the key {key:?} is unsafe: it could leave its store"))
    }
}

fn keeps_no_versions(url: &str) -> anyhow::Error {
    usage!("{url} keeps no earlier versions, so nothing can be undeleted")
}

fn too_large(url: &str, size: u64, limit: u64) -> anyhow::Error {
    damaged!(
        "{url} is too large: {}, where the limit is {} MiB; check that it is the right file",
        text::size(size),
        limit >> 20
    )
}
