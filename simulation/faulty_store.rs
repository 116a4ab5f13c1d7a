//! Takes one of the real code's guards away, to show that the checks notice.

use std::sync::{Arc, Mutex};

use anyhow::Result;
use async_trait::async_trait;
use bytes::Bytes;

use super::{
    config::{Config, Job},
    disturbance::Disturbance,
    store::MemoryStore,
};
use crate::{
    entry::Entry,
    secondary::{index::Index, keys},
    store::{Condition, Download, Listing, Meta, Object, Store, Upload, UploadPlan, Uploaded},
};

#[derive(Debug, Clone, Copy)]
pub(super) enum InjectedBug {
    AppendBeforeUpload,
    DeleteBeforeTombstone,
    /// Ignores the condition of each write under this prefix.
    Overwrite(&'static str),
    /// Lists an archive that is gone, as long as the entry beside it is there.
    HideMissingArchives,
    /// Writes the index without its record of the WAL that earlier generations keep.
    DropKeptWal,
    /// Writes entries without their marks of a change of generation that is not accepted.
    DropUnacceptedMarks,
    /// Leaves the pins out of listings.
    HidePins,
}

impl InjectedBug {
    /// False for a seed in which it can do no harm.
    pub fn may_show_in(self, config: &Config) -> bool {
        match self {
            Self::AppendBeforeUpload | Self::DeleteBeforeTombstone | Self::Overwrite(_) => true,
            Self::HideMissingArchives => config.disturbances.contains(&Disturbance::DeleteArchive),
            Self::DropKeptWal => {
                config.has_wipes
                    && config.auto_accept
                    && config.clock_speed > 1000
                    && config.policy.window_days.is_some()
                    && config.archivers.iter().any(|(job, ..)| *job == Job::Follow)
            }
            Self::DropUnacceptedMarks => config.has_wipes && !config.auto_accept,
            Self::HidePins => config.archivers.iter().any(|(job, ..)| *job == Job::Pin),
        }
    }
}

type PendingUpload = Arc<Mutex<Option<Box<dyn Upload>>>>;

pub(super) struct FaultyStore {
    store: MemoryStore,
    bug: InjectedBug,
    pending: PendingUpload,
}

impl FaultyStore {
    pub fn wrap(store: MemoryStore, bug: Option<InjectedBug>) -> Arc<dyn Store> {
        match bug {
            Some(bug) => Arc::new(Self { store, bug, pending: PendingUpload::default() }),
            None => Arc::new(store),
        }
    }

    /// What a listing would show of the archive `key`, by the entry beside it.
    async fn described(&self, key: &str) -> Result<Option<Meta>> {
        let Some(sidecar) = self.store.get(&keys::sidecar(key), u64::MAX).await? else {
            return Ok(None);
        };
        let entry: Entry = serde_json::from_slice(&sidecar.bytes)?;
        Ok(Some(Meta { size: entry.size_bytes, modified: entry.created_at(), key: entry.key }))
    }
}

/// An index or an entry without `field`, in itself and in the entries that it lists.
fn without(field: &str, json: &[u8]) -> Result<Bytes> {
    let mut document: serde_json::Map<_, _> = serde_json::from_slice(json)?;
    document.remove(field);
    let entries = document.get_mut("backups").and_then(|it| it.as_array_mut());
    for entry in entries.into_iter().flatten().filter_map(|it| it.as_object_mut()) {
        entry.remove(field);
    }
    Ok(serde_json::to_vec(&document)?.into())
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
            InjectedBug::DropKeptWal if key == keys::INDEX => {
                self.store.put(key, without("walKept", &bytes)?, condition).await
            }
            InjectedBug::DropUnacceptedMarks if key.ends_with(".json") => {
                self.store.put(key, without("unaccepted", &bytes)?, condition).await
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
        let mut listing = self.store.list(prefix, after).await?;
        if matches!(self.bug, InjectedBug::HidePins) {
            listing.objects.retain(|meta| !meta.key.ends_with(".pin"));
        }
        if matches!(self.bug, InjectedBug::HideMissingArchives) {
            let listed = Vec::from_iter(listing.objects.iter().map(|meta| meta.key.clone()));
            for key in listed.iter().filter_map(|key| key.strip_suffix(".json")) {
                if keys::is_archive(key) && !listed.iter().any(|it| it == key) {
                    listing.objects.extend(self.described(key).await?);
                }
            }
        }
        Ok(listing)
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
