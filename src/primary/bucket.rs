//! zeropg's own bucket, read without a lease.
//!
//! The writer deletes objects under a reader when it compacts. So a missing or wrong object means
//! damage only if the manifest, read again, still names it.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering},
};

use anyhow::Result;
use async_trait::async_trait;
use bytes::Bytes;
use futures::{
    StreamExt, TryStreamExt,
    stream::{self, BoxStream},
};

use super::{
    manifest::{Manifest, State},
    postgres_version::{self, Found},
    segments, snapshot_wal,
    source::{Contents, Snapshots, Source},
};
use crate::{
    error::{self, ErrorKind, fault},
    postgres::{lsn::Lsn, records::RecordReader},
    store::{Download, Polled, Store, StoreErrorKind, Version},
    time::Time,
};

pub(crate) const MANIFEST_KEY: &str = "manifest.json";
pub(crate) const NUMBERED_PREFIX: &str = "manifest/";
/// A zeropg writer holds this, and deletes it after its last commit.
const LEASE_KEY: &str = "lease.json";
const MAX_MANIFEST_BYTES: u64 = 16 << 20;
/// How often to look for a writer that has begun to number its manifests.
const FULL_READ_INTERVAL: chrono::TimeDelta = chrono::TimeDelta::minutes(5);

pub(crate) struct Bucket {
    pub store: Arc<dyn Store>,
    /// Set where a listing has just shown no numbered manifests, which saves the next read its own.
    is_known_unnumbered: AtomicBool,
}

/// The manifest that was last read.
#[derive(Default)]
pub(crate) struct Watch {
    numbered: Option<String>,
    /// `None` if there was no manifest.
    version: Option<Version>,
    looked_at: Time,
}

#[async_trait]
impl Source for Bucket {
    async fn state(&self) -> Result<State> {
        if self.is_known_unnumbered.swap(false, Ordering::Relaxed)
            && let Some(object) = self.store.get(MANIFEST_KEY, MAX_MANIFEST_BYTES).await?
        {
            return State::parse(&object.bytes, &self.store.url(MANIFEST_KEY));
        }
        self.read_state().await
    }

    fn contents(self: Arc<Self>) -> Contents {
        Contents::Snapshots(self)
    }

    async fn ignore_if_stale(&self, manifest: &Manifest, error: anyhow::Error) -> Result<()> {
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

    /// A policy can allow the manifest and not what it names.
    async fn check_access(&self, manifest: &Manifest) -> Result<()> {
        self.snapshot(manifest).await.map(drop)
    }

    async fn postgres_version(&self, manifest: &Manifest) -> Result<Option<Found>> {
        postgres_version::read(self.snapshot(manifest).await?).await
    }

    async fn existed_at(&self, manifest: &Manifest) -> Result<Option<Time>> {
        Ok(self.store.head(&manifest.snapshot).await?.map(|snapshot| snapshot.modified))
    }

    async fn first_commit_after(&self, archived: Lsn, manifest: &Manifest) -> Result<Option<Time>> {
        let start = manifest.flush_lsn.filter(|start| *start <= archived);
        let Some((mut address, layout)) = start.zip(manifest.layout) else { return Ok(None) };
        // Only the snapshot's end is sure to be the start of a record.
        let mut reader = RecordReader::new(layout, address);
        let (mut wal, mut found) = (self.wal_after_snapshot(manifest).await?, None);
        while found.is_none()
            && let Some(bytes) = wal.try_next().await?
        {
            reader.push(address, &bytes, |record| {
                found = found.or(record.commit_time.filter(|_| record.end > archived));
            });
            address.0 += bytes.len() as u64;
        }
        Ok(found)
    }
}

#[async_trait]
impl Snapshots for Bucket {
    fn snapshot_url(&self, manifest: &Manifest) -> String {
        self.store.url(&manifest.snapshot)
    }

    async fn snapshot(&self, manifest: &Manifest) -> Result<Download> {
        self.store.download(&manifest.snapshot).await
    }

    async fn wal_after_snapshot(
        &self,
        manifest: &Manifest,
    ) -> Result<BoxStream<'static, Result<Bytes>>> {
        segments::read(&self.store, &manifest.segments).await
    }
}

impl Bucket {
    pub fn new(store: Arc<dyn Store>) -> Self {
        Self { store, is_known_unnumbered: AtomicBool::new(false) }
    }

    pub fn known_unnumbered(self, is_unnumbered: bool) -> Self {
        Self { is_known_unnumbered: is_unnumbered.into(), ..self }
    }

    /// Reads the highest numbered manifest, or `manifest.json` where there is none.
    pub async fn read_state(&self) -> Result<State> {
        Ok(self.watch(Time::default()).await?.0)
    }

    /// An expired lease counts too: an idle writer does not renew it, and still flushes.
    pub async fn has_writer(&self) -> Result<bool> {
        Ok(self.store.head(LEASE_KEY).await?.is_some())
    }

    /// As much as it still has of the WAL from `from` to the commit's end, each piece with its address.
    pub async fn wal_from(
        &self,
        manifest: &Manifest,
        from: Lsn,
    ) -> Result<BoxStream<'static, Result<(Lsn, Bytes)>>> {
        let wanted =
            &manifest.segments[manifest.segments.partition_point(|it| it.end_lsn <= from)..];
        let mut address = wanted.first().map_or(from, |segment| segment.start_lsn);
        let shipped = segments::read(&self.store, wanted).await?.map_ok(move |bytes| {
            let start = address;
            address.0 += bytes.len() as u64;
            (start, bytes)
        });
        // The WAL that led up to a compaction is never a segment. Only the new snapshot has it.
        let compacted = snapshot_wal::read(&self.store, manifest, from).await?;
        Ok(stream::iter(compacted).map(Ok).chain(shipped).boxed())
    }

    /// The state, if it may differ from the one that `watch` last saw. While nothing changes,
    /// that is one request.
    pub async fn poll(&self, watch: &mut Watch, now: Time) -> Result<Option<State>> {
        match (&watch.numbered, &watch.version) {
            _ if (now - watch.looked_at).abs() > FULL_READ_INTERVAL => {}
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

    /// [`Self::read_state`], and what [`Self::poll`] needs to tell whether it has changed since `now`.
    pub async fn watch(&self, now: Time) -> Result<(State, Watch)> {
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
        let segments: Vec<_> = manifest.segments.iter().map(|segment| &segment.key).collect();
        for key in segments.into_iter().chain([&manifest.snapshot]) {
            if self.store.head(key).await?.is_none() {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Whether the current manifest names all the objects that `manifest` does.
    async fn still_has(&self, manifest: &Manifest) -> Result<bool> {
        Ok(matches!(self.read_state().await?, State::Committed(now)
            if now.snapshot == manifest.snapshot && now.segments.starts_with(&manifest.segments)))
    }
}

pub(crate) fn is_numbered(key: &str) -> bool {
    let number = key.strip_prefix(NUMBERED_PREFIX).and_then(|name| name.strip_suffix(".json"));
    number.is_some_and(|it| it.len() == 20 && it.bytes().all(|byte| byte.is_ascii_digit()))
}
