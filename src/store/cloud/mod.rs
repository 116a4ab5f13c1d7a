//! A bucket on S3, Google Cloud Storage or Azure as a store.
//!
//! `object_store` signs the requests and fetches tokens. The requests themselves are made here,
//! because its clients cannot read a storage class, thaw, lock, list uploads or tell one refusal
//! from another. GCS speaks S3's XML with other headers; Azure has its own.

mod access;
mod bucket;
mod download;
mod errors;
mod lifecycle;
mod list;
mod multipart;
mod probe;
mod reply;
mod request;
mod retry;
mod thaw;
mod tiering;
mod tls;
mod transport;
mod upload;
mod versions;
mod write;

use std::{
    sync::{Arc, PoisonError, atomic::Ordering::Relaxed},
    time::Duration,
};

use anyhow::{Result, anyhow};
use async_trait::async_trait;
use bytes::Bytes;
use chrono::TimeDelta;
use http::Method;

use self::{
    access::{Access, Signer},
    bucket::Capabilities,
    reply::{Failure, Reply},
    request::{Action, Call},
    transport::Transport,
};
pub(crate) use self::{
    bucket::{ObjectLock, Versioning},
    download::RANGE_BYTES,
    lifecycle::{LifecycleEffect, LifecycleRule},
    thaw::Thawing,
    tiering::{StorageState, Tiering},
    upload::MIN_PART_BYTES,
    versions::{ObjectHistory, StoredVersion},
};
use super::{
    Condition, Download, Listing, Meta, Object, Polled, Provider, Role, Store, StoreConfig,
    StoreErrorKind, SwapMethod, Upload, UploadPlan, Version, check_key,
};

const STALL_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Api {
    S3,
    Gcs,
    Azure,
}

impl Api {
    fn scheme(self) -> &'static str {
        self.pick(["s3", "gs", "az"])
    }

    /// Chooses this API's spelling from those of S3, GCS and Azure, in that order.
    fn pick(self, names: [&'static str; 3]) -> &'static str {
        names[self as usize]
    }
}

#[derive(Clone)]
pub(super) struct Cloud {
    bucket: Arc<Bucket>,
    /// Empty, or ending in `/`.
    prefix: String,
}

/// What all prefixes of a bucket share.
struct Bucket {
    api: Api,
    name: String,
    role: Role,
    /// With no `/` at its end.
    endpoint: String,
    /// The endpoint with the bucket in its path or its host name.
    base_url: String,
    is_virtual_hosted: bool,
    provider: Provider,
    signer: Signer,
    transport: Transport,
    tiering: Tiering,
    single_writer: bool,
    capabilities: Capabilities,
}

impl Cloud {
    pub(super) async fn open(
        config: &StoreConfig,
        role: Role,
        api: Api,
        name: String,
        prefix: String,
    ) -> Result<Self> {
        let transport = Transport::new(config.stall_timeout.unwrap_or(STALL_TIMEOUT));
        let access = Access::find(api, config, role, transport).await?;
        let virtual_host = access.virtual_host(api, config, role, &name)?;
        let Access { endpoint, provider, signer, transport } = access;
        let bucket = Bucket {
            is_virtual_hosted: virtual_host.is_some(),
            base_url: virtual_host.unwrap_or_else(|| format!("{endpoint}/{name}")),
            api,
            name,
            role,
            endpoint,
            provider,
            signer,
            transport,
            tiering: Tiering::new(config, api, provider)?,
            single_writer: config.single_writer,
            capabilities: Capabilities::default(),
        };
        Ok(Self { bucket: Arc::new(bucket), prefix })
    }

    /// `None` where the object is absent and the bucket is not.
    async fn optional(&self, call: &Call, sent: Result<Reply, Failure>) -> Result<Option<Reply>> {
        match sent {
            Ok(reply) => Ok(Some(reply)),
            Err(failure) if failure.is_no_such_object() => Ok(None),
            // A reply to HEAD has no body to say what it is that is missing.
            Err(failure) if failure.status() == Some(404) && failure.code().is_empty() => {
                self.check_bucket_exists(&call.key).await.map(|()| None)
            }
            Err(failure) => Err(self.explain(call, failure)),
        }
    }

    async fn head_reply(&self, key: &str) -> Result<Option<Reply>> {
        let call = Call::object(Action::Read, Method::HEAD, key);
        self.optional(&call, self.send(&call).await).await
    }

    async fn read(&self, key: &str, limit: u64, seen: Option<&Version>) -> Result<Polled> {
        let unless = seen.and_then(|seen| Some(("if-none-match", quoted(seen.etag.as_ref()?))));
        let call = Call::object(Action::Read, Method::GET, key).headers(unless).limit(limit);
        let sent = self.send(&call).await;
        if seen.is_some() && sent.as_ref().is_err_and(|it| it.status() == Some(304)) {
            return Ok(Polled::Same);
        }
        let object = self.optional(&call, sent).await?;
        Ok(match object.map(|reply| Object { version: version(&reply), bytes: reply.body }) {
            Some(object) if object.version.etag.is_some() && Some(&object.version) == seen => {
                Polled::Same
            }
            other => Polled::Changed(other),
        })
    }

    fn missing(&self, key: &str) -> anyhow::Error {
        StoreErrorKind::Missing.error(format!("{} is missing", self.url(key)))
    }
}

/// Strips the ETag of quotes and of the `W/` that a compressing proxy adds and conditions reject.
fn version(reply: &Reply) -> Version {
    let bare = |etag: &str| etag.trim_start_matches("W/").trim_matches('"').to_owned();
    Version {
        etag: reply.header("etag").map(bare),
        generation: reply.header("x-goog-generation").map(str::to_owned),
    }
}

fn quoted(etag: &str) -> String {
    format!("\"{etag}\"")
}

fn size(reply: &Reply) -> Option<u64> {
    reply.header("content-length").or(reply.header("x-goog-stored-content-length"))?.parse().ok()
}

#[async_trait]
impl Store for Cloud {
    fn url(&self, key: &str) -> String {
        format!("{}://{}/{}{key}", self.bucket.api.scheme(), self.bucket.name, self.prefix)
    }

    fn identity(&self) -> String {
        self.bucket_identity().unwrap_or_default() + &self.prefix
    }

    fn bucket_identity(&self) -> Option<String> {
        let Bucket { api, name, endpoint, provider, .. } = &*self.bucket;
        // A bucket's name is the same in all of AWS, whichever region is asked.
        let service = if *provider == Provider::S3 { "aws" } else { endpoint };
        Some(format!("{service} {}://{name}/", api.scheme()))
    }

    fn child(&self, prefix: &str) -> Result<Arc<dyn Store>> {
        let prefix = prefix.trim_end_matches('/');
        check_key(prefix).map_err(|why| anyhow!(why))?;
        Ok(Arc::new(Self { prefix: format!("{}{prefix}/", self.prefix), ..self.clone() }))
    }

    async fn get(&self, key: &str, limit: u64) -> Result<Option<Object>> {
        match self.read(key, limit, None).await? {
            Polled::Changed(object) => Ok(object),
            Polled::Same => Err(anyhow!("{} answered 304 to a plain read", self.url(key))),
        }
    }

    async fn get_if_changed(&self, key: &str, limit: u64, seen: &Version) -> Result<Polled> {
        self.read(key, limit, Some(seen)).await
    }

    async fn head(&self, key: &str) -> Result<Option<Meta>> {
        let Some(reply) = self.head_reply(key).await? else { return Ok(None) };
        let (size, modified) = size(&reply).zip(reply.time("last-modified")).ok_or_else(|| {
            anyhow!("cannot read {}: the reply has no size or date", self.url(key))
        })?;
        Ok(Some(Meta { key: key.into(), size, modified }))
    }

    async fn list(&self, prefix: &str, after: Option<&str>) -> Result<Listing> {
        self.list_pages(prefix, after).await
    }

    async fn put(&self, key: &str, bytes: Bytes, condition: Condition<'_>) -> Result<bool> {
        Ok(self.put_warm(key, bytes, condition).await?.is_some())
    }

    async fn delete(&self, key: &str) -> Result<()> {
        let call = Call::object(Action::Delete, Method::DELETE, key);
        self.optional(&call, self.send(&call).await).await.map(drop)
    }

    async fn download(&self, key: &str) -> Result<Download> {
        match download::start(self, key).await {
            Err(error) if StoreErrorKind::of(&error) == Some(StoreErrorKind::Frozen) => {
                download::start(self, &self.thawed_copy(key).await?.ok_or(error)?).await
            }
            other => other,
        }
    }

    async fn upload(&self, plan: UploadPlan) -> Result<Box<dyn Upload>> {
        Ok(Box::new(upload::CloudUpload::new(self.clone(), plan)))
    }

    async fn sweep(&self, prefix: &str) {
        let cleared = match self.bucket.api {
            // Azure drops uncommitted blocks by itself after a week.
            Api::Azure => self.delete_expired_copies(prefix).await,
            Api::S3 | Api::Gcs => self.abort_stale_uploads(prefix).await,
        };
        if let Err(error) = cleared {
            tracing::debug!("leftovers were not cleared: {error:#}");
        }
    }

    async fn check_writes(&self, index: &str) -> Result<SwapMethod> {
        self.probe_unless_recent(index).await?;
        Ok(if self.bucket.single_writer {
            SwapMethod::SingleWriter
        } else {
            SwapMethod::ConditionalWrite
        })
    }

    fn tiering(&self) -> Option<&Tiering> {
        Some(&self.bucket.tiering)
    }

    async fn storage_state(&self, key: &str) -> Result<Option<StorageState>> {
        Ok(self.head_reply(key).await?.map(|reply| self.storage_state_in(&reply)))
    }

    async fn put_sample(&self, key: &str) -> Result<()> {
        let class = self.bucket.tiering.class.clone().map(|class| (self.class_header(), class));
        let call =
            self.put_call(key).headers(class).body("archiver's class test; safe to delete\n");
        self.write(&call, None, Condition::Absent).await.map(drop)
    }

    async fn thaw(&self, key: &str) -> Result<Thawing> {
        self.request_thaw(key).await
    }

    async fn check_lock(&self) -> Result<ObjectLock> {
        self.read_object_lock().await
    }

    async fn versioning(&self) -> Option<Versioning> {
        Some(self.read_versioning().await)
    }

    async fn lifecycle(&self) -> Option<Vec<LifecycleRule>> {
        self.read_lifecycle().await
    }

    async fn histories(&self, prefix: &str) -> Result<Vec<ObjectHistory>> {
        self.read_histories(prefix).await
    }

    async fn get_version(
        &self,
        history: &ObjectHistory,
        version: &StoredVersion,
        limit: u64,
    ) -> Result<Bytes> {
        self.read_version(history, version, limit).await
    }

    async fn undelete(&self, history: &ObjectHistory, version: &StoredVersion) -> Result<()> {
        self.make_current(history, version).await
    }

    async fn copy_version(
        &self,
        history: &ObjectHistory,
        version: &StoredVersion,
        key: &str,
    ) -> Result<()> {
        self.copy_to(history, version, key).await
    }

    async fn warn_of_versions(&self) {
        let is_first_call = !self.bucket.capabilities.was_asked_for_versions.swap(true, Relaxed);
        if is_first_call && self.read_versioning().await == Versioning::KeptForever {
            tracing::warn!(
                "the bucket of {} keeps versions, so pruning frees nothing without a lifecycle \
                 rule that expires noncurrent versions",
                self.url("")
            );
        }
    }

    fn clock_skew(&self) -> Option<TimeDelta> {
        *self.bucket.capabilities.clock_skew.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
