//! A request to a bucket: how it is built, signed and tried again.

use std::sync::atomic::Ordering::Relaxed;

use base64::{Engine, prelude::BASE64_STANDARD};
use http::Method;
use md5::{Digest, Md5};
use object_store::{
    PutPayload,
    client::{HttpRequest, HttpRequestBody},
};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::{
    Api, Bucket, Cloud,
    reply::{ErrorReply, Failure, Reply},
    retry::{Importance, RetryPolicy},
};
use crate::store::{Store, check_key};

const IN_QUERY: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
pub(super) const IN_PATH: &AsciiSet = &IN_QUERY.remove(b'/');
const MAX_REPLY_BYTES: u64 = 32 << 20;
const SMALL_BODY_BYTES: usize = 256 << 10;
/// S3 and GCS can take minutes to join or copy an object: ten are allowed by default.
const STALL_TIMEOUTS_PER_SLOW_CALL: u32 = 20;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Action {
    Read,
    List,
    Write,
    Delete,
    Abort,
    Thaw,
    Undelete,
}

#[derive(Clone)]
pub(super) struct Call {
    pub action: Action,
    /// The object, or for a call on the bucket, the prefix that it is about.
    pub key: String,
    is_on_bucket: bool,
    method: Method,
    query: Vec<(&'static str, String)>,
    headers: Vec<(&'static str, String)>,
    body: PutPayload,
    limit: u64,
    importance: Importance,
    is_slow: bool,
    accepts_truncated: bool,
}

impl Call {
    pub fn object(action: Action, method: Method, key: &str) -> Self {
        Self {
            action,
            key: key.into(),
            is_on_bucket: false,
            method,
            query: Vec::new(),
            headers: Vec::new(),
            body: PutPayload::new(),
            limit: MAX_REPLY_BYTES,
            importance: Importance::Normal,
            is_slow: false,
            accepts_truncated: false,
        }
    }

    pub fn bucket(prefix: &str) -> Self {
        Self { is_on_bucket: true, ..Self::object(Action::List, Method::GET, prefix) }
    }

    pub fn query(mut self, name: &'static str, value: impl ToString) -> Self {
        self.query.push((name, value.to_string()));
        self
    }

    pub fn header(self, name: &'static str, value: impl ToString) -> Self {
        self.headers([(name, value.to_string())])
    }

    pub fn headers(mut self, headers: impl IntoIterator<Item = (&'static str, String)>) -> Self {
        self.headers.extend(headers);
        self
    }

    pub fn header_value(&self, name: &str) -> Option<&str> {
        self.headers.iter().find(|header| header.0 == name).map(|header| header.1.as_str())
    }

    pub fn body(self, body: impl Into<PutPayload>) -> Self {
        Self { body: body.into(), ..self }
    }

    /// Refuses a reply of more bytes.
    pub fn limit(self, limit: u64) -> Self {
        Self { limit, ..self }
    }

    pub fn importance(self, importance: Importance) -> Self {
        Self { importance, ..self }
    }

    /// Allows the store to work for minutes in silence.
    pub fn slow(self) -> Self {
        Self { is_slow: true, ..self }
    }

    pub fn body_bytes(&self) -> u64 {
        self.body.content_length() as u64
    }

    /// Accepts the start of a truncated body, for a caller that can ask for the rest.
    pub fn resumable(self) -> Self {
        Self { accepts_truncated: true, ..self }
    }

    fn has_body(&self) -> bool {
        matches!(self.method, Method::PUT | Method::POST)
    }
}

/// The checksums with which the store verifies a body.
#[derive(Default)]
struct Digests {
    sha256: Option<[u8; 32]>,
    md5: Option<String>,
}

impl Cloud {
    /// [`Self::send`] for a caller that does not branch on the failure.
    pub(super) async fn call(&self, call: &Call) -> anyhow::Result<Reply> {
        self.send(call).await.map_err(|failure| self.explain(call, failure))
    }

    /// Sends `call` until the store accepts it, refuses it, or the retries run out.
    pub(super) async fn send(&self, call: &Call) -> Result<Reply, Failure> {
        let Bucket { signer, capabilities, .. } = &*self.bucket;
        let (mut digests, mut has_renewed) = (self.digests(call).await?, false);
        let (policy, url) = (self.retry_policy(call.importance), self.url(&call.key));
        loop {
            let failure = match policy.run(&url, || self.attempt(call, &digests)).await {
                Err(failure) if !failure.is_transient() => failure,
                sent => return sent,
            };
            if failure.may_need_new_credentials() && !has_renewed && signer.invalidate().await {
                has_renewed = true;
            } else if failure.status() == Some(400) && call.has_body() && digests.md5.is_none() {
                // A bucket with object lock demands an MD5, and each store words that differently.
                capabilities.wants_md5.store(true, Relaxed);
                digests = self.digests(call).await?;
            } else {
                return Err(failure);
            }
            tracing::debug!("trying {url} again: {failure}");
        }
    }

    pub(super) fn retry_policy(&self, importance: Importance) -> RetryPolicy {
        RetryPolicy {
            importance,
            stall_timeout: self.bucket.transport.stall_timeout,
            has_answered: self.bucket.capabilities.has_answered.load(Relaxed),
        }
    }

    async fn attempt(&self, call: &Call, digests: &Digests) -> Result<Reply, Failure> {
        let mut request = self.build_request(call, digests)?;
        self.bucket.signer.sign(&mut request, digests.sha256.as_ref()).await?;
        let secrets = secrets(&request);
        let request = request.map(|_| call.body.clone());
        let mut transport = self.bucket.transport.clone();
        if call.is_slow {
            transport.stall_timeout =
                transport.stall_timeout.saturating_mul(STALL_TIMEOUTS_PER_SLOW_CALL);
        }
        let mut reply = transport.exchange(request, call.limit).await?;
        self.bucket.capabilities.update_from(&reply);
        // S3 may find out that a write failed after it has sent its 200.
        let failed_late = call.has_body() && reply.xml::<ErrorReply>("Error").is_ok();
        if !reply.is_success() || failed_late {
            return Err(Failure::Rejected(ErrorReply::new(&reply, &secrets)));
        }
        match reply.truncation.take() {
            Some(truncation) if !call.accepts_truncated || reply.body.is_empty() => Err(truncation),
            _ => Ok(reply),
        }
    }

    /// The URL of `key` as the store itself may read it, for a copy. It can hold a secret.
    pub(super) async fn source_url(&self, key: &str) -> Result<String, Failure> {
        let call = Call::object(Action::Read, Method::GET, key);
        let mut request = self.build_request(&call, &Digests::default())?;
        self.bucket.signer.sign(&mut request, None).await?;
        Ok(request.uri().to_string())
    }

    fn build_request(&self, call: &Call, digests: &Digests) -> Result<HttpRequest, Failure> {
        let mut url = self.bucket.base_url.clone();
        if !call.is_on_bucket {
            check_key(&call.key).map_err(Failure::Other)?;
            url.extend(utf8_percent_encode(&format!("/{}{}", self.prefix, call.key), IN_PATH));
        } else if self.bucket.is_virtual_hosted {
            url.push('/');
        }
        for (at, (name, value)) in call.query.iter().enumerate() {
            let separator = if at == 0 { '?' } else { '&' };
            url += &format!("{separator}{name}={}", utf8_percent_encode(value, IN_QUERY));
        }
        let mut request = http::Request::builder().method(call.method.clone()).uri(url);
        for (name, value) in &call.headers {
            request = request.header(*name, value);
        }
        if call.has_body() {
            request = request.header("content-length", call.body.content_length());
        }
        if let Some(md5) = digests.md5.as_ref().filter(|_| call.body.content_length() > 0) {
            request = request.header("content-md5", md5);
        }
        request.body(HttpRequestBody::empty()).map_err(|error| Failure::Other(error.to_string()))
    }

    /// `Content-MD5` is the one checksum that every store takes. S3 checks the signed SHA-256
    /// anyway, which is much cheaper, so there a large body gets an MD5 only on demand.
    async fn digests(&self, call: &Call) -> Result<Digests, Failure> {
        if !call.has_body() {
            return Ok(Digests::default());
        }
        let (body, is_s3) = (call.body.clone(), self.bucket.api == Api::S3);
        let is_small = body.content_length() <= SMALL_BODY_BYTES;
        let is_locked = self.bucket.tiering.lock_days.is_some();
        let wants_md5 =
            is_small || !is_s3 || is_locked || self.bucket.capabilities.wants_md5.load(Relaxed);
        let compute = move || Digests {
            sha256: is_s3.then(|| sha256(&body)),
            md5: wants_md5.then(|| md5(&body)),
        };
        if is_small {
            return Ok(compute());
        }
        tokio::task::spawn_blocking(compute).await.map_err(|it| Failure::Other(it.to_string()))
    }
}

fn sha256(body: &PutPayload) -> [u8; 32] {
    let mut hasher = crate::sha256::Hasher::new();
    body.iter().for_each(|piece| hasher.update(piece));
    hasher.finish()
}

fn md5(body: &PutPayload) -> String {
    BASE64_STANDARD.encode(body.iter().fold(Md5::new(), Md5::chain_update).finalize())
}

/// The request's credentials, which an error must not repeat even if the reply quotes them.
fn secrets(request: &HttpRequest) -> Vec<String> {
    let header = |name| request.headers().get(name)?.to_str().ok()?.rsplit([' ', ':']).next();
    let query = request.uri().query().unwrap_or_default();
    let as_sent = query.split('&').find_map(|pair| pair.strip_prefix("sig="));
    let decoded = as_sent.map(|it| percent_encoding::percent_decode_str(it).decode_utf8_lossy());
    let secrets = [header("authorization"), header("x-amz-security-token"), as_sent];
    let secrets = secrets.into_iter().chain([decoded.as_deref()]).flatten();
    secrets.filter(|secret| !secret.is_empty()).map(str::to_owned).collect()
}
