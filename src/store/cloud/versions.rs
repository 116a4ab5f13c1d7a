//! The earlier versions that an S3 bucket keeps, and how one is made current again.
//!
//! No version is ever deleted here. The delete markers on top are removed, which also works for a
//! frozen object and keeps its lock. A version that was overwritten is copied to the top.

use std::collections::{BTreeMap, HashSet};

use anyhow::Result;
use bytes::Bytes;
use http::Method;
use percent_encoding::utf8_percent_encode;
use serde::{Deserialize, de::IgnoredAny};

use super::{
    Api, Cloud,
    reply::Failure,
    request::{Action, Call, IN_PATH},
};
use crate::{error::usage, store::check_key, time::Time};

/// A copy can have another ETag than its source, so it names the version that it was made from.
const COPIED_FROM: &str = "x-amz-meta-undeleted-version";

/// All that the bucket has of one key.
#[derive(Default)]
pub(crate) struct ObjectHistory {
    pub key: String,
    /// Newest first.
    pub versions: Vec<StoredVersion>,
    /// Whether a delete marker is on top.
    pub is_deleted: bool,
    /// Newest first.
    delete_markers: Vec<StoredVersion>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
pub(crate) struct StoredVersion {
    key: String,
    pub version_id: String,
    #[serde(rename = "LastModified")]
    pub written_at: Time,
    pub size: u64,
    is_latest: bool,
    #[serde(rename = "ETag")]
    etag: String,
    storage_class: Option<String>,
    /// Whether the key's newest version has these bytes.
    #[serde(skip)]
    equals_newest: bool,
}

impl ObjectHistory {
    /// Whether a plain read gives the bytes of `version`.
    pub fn shows(&self, version: &StoredVersion) -> bool {
        !self.is_deleted && version.equals_newest
    }

    /// False if all of it was written while the bucket kept no versions.
    pub fn is_versioned(&self) -> bool {
        self.versions.iter().chain(&self.delete_markers).any(|it| it.version_id != "null")
    }

    /// When the key was first deleted after `version` was written.
    pub fn deleted_at(&self, version: &StoredVersion) -> Option<Time> {
        let times = self.delete_markers.iter().map(|marker| marker.written_at);
        times.filter(|time| *time >= version.written_at).min()
    }
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct Page {
    version: Vec<StoredVersion>,
    delete_marker: Vec<StoredVersion>,
    is_truncated: bool,
    next_key_marker: String,
    next_version_id_marker: String,
}

impl Cloud {
    pub(super) async fn read_histories(&self, prefix: &str) -> Result<Vec<ObjectHistory>> {
        if self.bucket.api != Api::S3 {
            let provider = self.bucket.provider;
            return Err(usage!(
                "--undelete reads the versions of an S3 bucket; on {provider}, restore the objects \
                 with its own tools, and then run repair-index"
            ));
        }
        let mut histories = BTreeMap::<String, ObjectHistory>::new();
        for page in self.version_pages(prefix).await? {
            for marker in page.delete_marker {
                let history = histories.entry(marker.key.clone()).or_default();
                history.is_deleted |= marker.is_latest;
                history.delete_markers.push(marker);
            }
            for version in page.version {
                histories.entry(version.key.clone()).or_default().versions.push(version);
            }
        }
        let mut found = Vec::new();
        for (full, mut history) in histories {
            let key = full.strip_prefix(&self.prefix).filter(|key| check_key(key).is_ok());
            if let Some(key) = key {
                history.key = key.into();
                self.compare_with_newest(&mut history).await?;
                found.push(history);
            }
        }
        Ok(found)
    }

    async fn version_pages(&self, prefix: &str) -> Result<Vec<Page>> {
        let full = format!("{}{prefix}", self.prefix);
        let mut first = Call::bucket(prefix).query("versions", "").query("prefix", full);
        first.action = Action::Undelete;
        let (mut call, mut pages, mut seen) = (first.clone(), Vec::new(), HashSet::new());
        loop {
            let page = self.call(&call).await?.xml::<Page>("ListVersionsResult");
            let page = page.map_err(|failure| self.explain(&call, failure))?;
            let (key, id) = (page.next_key_marker.clone(), page.next_version_id_marker.clone());
            let is_last = !page.is_truncated;
            pages.push(page);
            if is_last {
                return Ok(pages);
            }
            if !seen.insert((key.clone(), id.clone())) {
                return Err(self.explain(&call, Failure::unexpected("leads to an earlier page")));
            }
            call = first.clone().query("key-marker", key);
            if !id.is_empty() {
                call = call.query("version-id-marker", id);
            }
        }
    }

    async fn compare_with_newest(&self, history: &mut ObjectHistory) -> Result<()> {
        let Some(etag) = history.versions.first().map(|it| it.etag.clone()) else { return Ok(()) };
        let may_be_copy = !history.is_deleted && history.versions.len() > 1;
        let current = if may_be_copy { self.head_reply(&history.key).await? } else { None };
        let source = current.as_ref().and_then(|reply| reply.header(COPIED_FROM));
        for (at, version) in history.versions.iter_mut().enumerate() {
            version.equals_newest = at == 0
                || !etag.is_empty() && version.etag == etag
                || source == Some(&version.version_id);
        }
        Ok(())
    }

    pub(super) async fn read_version(
        &self,
        history: &ObjectHistory,
        version: &StoredVersion,
        limit: u64,
    ) -> Result<Bytes> {
        let call = Call::object(Action::Undelete, Method::GET, &history.key);
        Ok(self.call(&call.query("versionId", &version.version_id).limit(limit)).await?.body)
    }

    pub(super) async fn make_current(
        &self,
        history: &ObjectHistory,
        version: &StoredVersion,
    ) -> Result<()> {
        if !version.equals_newest {
            return self.copy_to(history, version, &history.key).await;
        }
        // A marker between two versions stays: it shows that the later one was no overwrite.
        let newest = history.versions.first().unwrap_or(version).written_at;
        for marker in history.delete_markers.iter().filter(|it| it.written_at >= newest) {
            if marker.written_at == newest && self.head_reply(&history.key).await?.is_some() {
                break;
            }
            let call = Call::object(Action::Undelete, Method::DELETE, &history.key);
            let call = call.query("versionId", &marker.version_id);
            match self.send(&call).await {
                Err(failure) if failure.status() != Some(404) => {
                    return Err(self.explain(&call, failure));
                }
                _ => {}
            }
        }
        Ok(())
    }

    pub(super) async fn copy_to(
        &self,
        history: &ObjectHistory,
        version: &StoredVersion,
        key: &str,
    ) -> Result<()> {
        let path = format!("/{}/{}{}", self.bucket.name, self.prefix, history.key);
        let encode = |text| utf8_percent_encode(text, IN_PATH);
        let source = format!("{}?versionId={}", encode(&path), encode(&version.version_id));
        let call = Call::object(Action::Undelete, Method::PUT, key)
            .header("x-amz-copy-source", source)
            .header("x-amz-metadata-directive", "REPLACE")
            .header(COPIED_FROM, &version.version_id)
            .headers(version.storage_class.clone().map(|class| (self.class_header(), class)))
            .slow();
        let copied = self.call(&call).await?.xml::<IgnoredAny>("CopyObjectResult");
        copied.map(drop).map_err(|_| self.explain(&call, Failure::unconfirmed()))
    }
}
