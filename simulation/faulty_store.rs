//! Makes the real code's writes as a faulty archiver would, to show that the invariants notice.

use std::sync::{Arc, Mutex};

use anyhow::Result;
use async_trait::async_trait;
use bytes::Bytes;

use super::store::MemoryStore;
use crate::{
    secondary::{index::Index, keys},
    store::{Condition, Download, Listing, Meta, Object, Store, Upload, UploadPlan, Uploaded},
};

#[derive(Debug, Clone, Copy)]
pub(super) enum InjectedBug {
    AppendBeforeUpload,
    DeleteBeforeTombstone,
    /// Ignores the condition of each write under this prefix.
    Overwrite(&'static str),
}

type PendingUpload = Arc<Mutex<Option<Box<dyn Upload>>>>;

pub(super) struct FaultyStore {
    store: MemoryStore,
    bug: InjectedBug,
    pending: PendingUpload,
}

impl FaultyStore {
    pub fn new(store: MemoryStore, bug: InjectedBug) -> Self {
        Self { store, bug, pending: PendingUpload::default() }
    }
}

#[async_trait]
impl Store for FaultyStore {
    async fn put(&self, key: &str, bytes: Bytes, condition: Condition<'_>) -> Result<bool> {
        match self.bug {
            InjectedBug::AppendBeforeUpload if key == keys::INDEX => {
                let written = self.store.put(key, bytes, condition).await?;
                let pending = self.pending.lock().unwrap().take();
                if let Some(upload) = pending {
                    upload.finish().await?;
                }
                Ok(written)
            }
            InjectedBug::DeleteBeforeTombstone if key == keys::INDEX => {
                for tombstoned in Index::parse(&bytes, key)?.tombstoned() {
                    self.store.delete(tombstoned).await?;
                }
                self.store.put(key, bytes, condition).await
            }
            InjectedBug::Overwrite(prefix) if key.starts_with(prefix) => {
                let version = self.store.get(key, u64::MAX).await?.map(|object| object.version);
                self.store.put(key, bytes, version.as_ref().map_or(condition, Condition::Is)).await
            }
            _ => self.store.put(key, bytes, condition).await,
        }
    }

    async fn upload(&self, plan: UploadPlan) -> Result<Box<dyn Upload>> {
        if !matches!(self.bug, InjectedBug::AppendBeforeUpload) {
            return self.store.upload(plan).await;
        }
        let key = plan.unique_key.clone();
        let upload = self.store.upload(UploadPlan { key: key.clone(), ..plan }).await?;
        Ok(Box::new(DeferredUpload { upload, key, pending: self.pending.clone() }))
    }

    fn url(&self, key: &str) -> String {
        self.store.url(key)
    }

    fn child(&self, prefix: &str) -> Result<Arc<dyn Store>> {
        self.store.child(prefix)
    }

    async fn get(&self, key: &str, limit: u64) -> Result<Option<Object>> {
        self.store.get(key, limit).await
    }

    async fn head(&self, key: &str) -> Result<Option<Meta>> {
        self.store.head(key).await
    }

    async fn list(&self, prefix: &str, after: Option<&str>) -> Result<Listing> {
        self.store.list(prefix, after).await
    }

    async fn delete(&self, key: &str) -> Result<()> {
        self.store.delete(key).await
    }

    async fn download(&self, key: &str) -> Result<Download> {
        self.store.download(key).await
    }
}

/// An upload that says it is finished, and is so only after the next write of the index.
struct DeferredUpload {
    upload: Box<dyn Upload>,
    key: String,
    pending: PendingUpload,
}

#[async_trait]
impl Upload for DeferredUpload {
    async fn write(&mut self, bytes: Bytes) -> Result<()> {
        self.upload.write(bytes).await
    }

    async fn finish(self: Box<Self>) -> Result<Option<Uploaded>> {
        *self.pending.lock().unwrap() = Some(self.upload);
        Ok(Some(Uploaded { key: self.key, ..Uploaded::default() }))
    }
}
