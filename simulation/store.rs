//! A store in memory.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
};

use anyhow::{Result, anyhow, bail};
use async_trait::async_trait;
use bytes::Bytes;
use futures::{StreamExt, stream};

use super::{config::Job, copies, network::Network, step::Changed};
use crate::{
    store::{
        Condition, Download, Listing, Meta, Object, Store, StoreErrorKind, Upload, UploadPlan,
        Uploaded, Version,
    },
    time::Time,
};

#[derive(Default, Clone)]
pub(super) struct Bucket {
    objects: BTreeMap<String, (Bytes, Version, Time)>,
    writes: u64,
}

impl Bucket {
    /// Stores an object, or deletes it, and returns what was there.
    pub fn set(&mut self, key: &str, bytes: Option<Bytes>, now: Time) -> Option<Bytes> {
        self.writes += 1;
        let version = Version { etag: Some(self.writes.to_string()), ..Version::default() };
        let old = match bytes {
            Some(bytes) => self.objects.insert(key.into(), (bytes, version, now)),
            None => self.objects.remove(key),
        };
        old.map(|(bytes, ..)| bytes)
    }

    pub fn keys(&self) -> impl Iterator<Item = &String> {
        self.objects.keys()
    }

    pub fn get(&self, key: &str) -> Option<Object> {
        let (bytes, version, _) = self.objects.get(key)?.clone();
        Some(Object { bytes, version })
    }

    fn head(&self, key: &str) -> Option<Meta> {
        let (bytes, _, modified) = self.objects.get(key)?;
        Some(Meta { key: key.into(), size: bytes.len() as u64, modified: *modified })
    }
}

enum Write {
    Create(Bytes),
    Swap(Version, Bytes),
    /// As the end of a multipart upload, which replaces whatever is there.
    Force(Bytes),
    Delete,
}

/// A bucket behind a simulated network. With no network it answers at once, and nothing is checked.
#[derive(Clone)]
pub(super) struct MemoryStore {
    name: &'static str,
    bucket: Arc<Mutex<Bucket>>,
    network: Option<Arc<Network>>,
}

impl MemoryStore {
    pub fn new(
        name: &'static str,
        bucket: &Arc<Mutex<Bucket>>,
        network: Option<&Arc<Network>>,
    ) -> Self {
        Self { name, bucket: bucket.clone(), network: network.cloned() }
    }

    /// A store of its own that starts with the objects of `bucket`.
    pub fn copy_of(name: &'static str, bucket: &Bucket) -> Self {
        Self::new(name, &Arc::new(Mutex::new(bucket.clone())), None)
    }

    async fn read<T>(
        &self,
        verb: &str,
        key: &str,
        query: impl FnOnce(&Bucket, &str) -> T + Send + 'static,
    ) -> Result<T> {
        let (bucket, owned) = (self.bucket.clone(), key.to_owned());
        let effect = move || query(&bucket.lock().unwrap(), &owned);
        match &self.network {
            Some(network) => network.send(format!("{verb} {key}"), false, effect).await,
            None => Ok(effect()),
        }
    }

    async fn write(&self, key: &str, write: Write) -> Result<bool> {
        let Some(network) = &self.network else {
            let Write::Create(bytes) = write else { bail!("a check changed {key}") };
            return Ok(self
                .bucket
                .lock()
                .unwrap()
                .set(key, Some(bytes), Time::default())
                .is_none());
        };
        let verb = if matches!(write, Write::Delete) { "DELETE" } else { "PUT" };
        let request = format!("{verb} {key}");
        let (harness, bucket, key) = (network.harness.clone(), self.bucket.clone(), key.to_owned());
        let is_copy = network.job == Some(Job::Copy);
        if !Arc::ptr_eq(&bucket, if is_copy { &harness.copy } else { &harness.secondary }) {
            harness.check(Err(anyhow!("the {} is only read, but got {request}", self.name)));
        }
        let author = network.clone();
        let effect = move || {
            let found = bucket.lock().unwrap().get(&key).map(|object| object.version);
            let new = match write {
                Write::Create(bytes) if found.is_none() => Some(bytes),
                Write::Swap(version, bytes) if found.as_ref() == Some(&version) => Some(bytes),
                Write::Force(bytes) => Some(bytes),
                Write::Delete => None,
                Write::Create(_) | Write::Swap(..) => {
                    harness.log("    refused");
                    return false;
                }
            };
            let old = bucket.lock().unwrap().set(&key, new.clone(), harness.now());
            if is_copy {
                harness.check(copies::after_write(&harness, &bucket.lock().unwrap(), &key, old));
                return true;
            }
            harness.check(harness.invariants.lock().unwrap().after_write(&author, &key, old, new));
            harness.record_step(Changed::Secondary);
            true
        };
        network.send(request, true, effect).await
    }
}

#[async_trait]
impl Store for MemoryStore {
    fn url(&self, key: &str) -> String {
        format!("{}/{key}", self.name)
    }

    fn child(&self, prefix: &str) -> Result<Arc<dyn Store>> {
        bail!("the simulation has one database, and none under {prefix}")
    }

    async fn get(&self, key: &str, _limit: u64) -> Result<Option<Object>> {
        self.read("get", key, Bucket::get).await
    }

    async fn head(&self, key: &str) -> Result<Option<Meta>> {
        self.read("head", key, Bucket::head).await
    }

    async fn list(&self, prefix: &str, after: Option<&str>) -> Result<Listing> {
        let (after, reader) = (after.unwrap_or_default().to_owned(), self.network.clone());
        let list = move |bucket: &Bucket, prefix: &str| {
            if let Some(reader) = reader.filter(|_| after.is_empty()) {
                reader.note_listing(prefix);
            }
            let keys = bucket.keys().filter(|key| key.starts_with(prefix) && **key > after);
            Listing { objects: keys.filter_map(|key| bucket.head(key)).collect(), dirs: Vec::new() }
        };
        self.read("list", prefix, list).await
    }

    async fn put(&self, key: &str, bytes: Bytes, condition: Condition<'_>) -> Result<bool> {
        let write = match condition {
            Condition::Absent => Write::Create(bytes),
            Condition::Is(version) => Write::Swap(version.clone(), bytes),
        };
        self.write(key, write).await
    }

    async fn delete(&self, key: &str) -> Result<()> {
        self.write(key, Write::Delete).await.map(drop)
    }

    async fn download(&self, key: &str) -> Result<Download> {
        let missing = || StoreErrorKind::Missing.error(format!("{} is missing", self.url(key)));
        let bytes = self.read("download", key, Bucket::get).await?.ok_or_else(missing)?.bytes;
        Ok(Download { size: bytes.len() as u64, body: stream::iter([Ok(bytes)]).boxed() })
    }

    async fn upload(&self, plan: UploadPlan) -> Result<Box<dyn Upload>> {
        Ok(Box::new(BufferedUpload { store: self.clone(), plan, bytes: Vec::new() }))
    }
}

struct BufferedUpload {
    store: MemoryStore,
    plan: UploadPlan,
    bytes: Vec<u8>,
}

#[async_trait]
impl Upload for BufferedUpload {
    async fn write(&mut self, bytes: Bytes) -> Result<()> {
        self.bytes.extend_from_slice(&bytes);
        Ok(())
    }

    async fn finish(self: Box<Self>) -> Result<Option<Uploaded>> {
        let Self { store, plan, bytes } = *self;
        let (key, write) = match &store.network {
            Some(network) if network.harness.config.is_multipart => {
                (plan.unique_key, Write::Force(bytes.into()))
            }
            _ => (plan.key, Write::Create(bytes.into())),
        };
        Ok(store.write(&key, write).await?.then(|| Uploaded { key, ..Uploaded::default() }))
    }
}
