//! Conditional writes, in each store's own spelling.

use anyhow::Result;
use bytes::Bytes;
use http::Method;

use super::{
    Api, Cloud, quoted,
    reply::{Failure, Reply},
    request::{Action, Call},
    size, version,
};
use crate::store::{Condition, Provider, Store, StoreErrorKind, Version};

pub(super) const NO_CONDITIONS_REMEDY: &str = "use another store, or give --single-writer if no \
    two archivers will ever write to it at once";

impl Cloud {
    /// The object gets a random ID, by which this write can be told from any other. Its bytes
    /// cannot tell, since it may be frozen.
    pub(super) fn put_call(&self, key: &str) -> Call {
        let kind = (self.bucket.api == Api::Azure).then(|| ("x-ms-blob-type", "BlockBlob".into()));
        let id = format!("{:016x}", fastrand::u64(..));
        Call::object(Action::Write, Method::PUT, key).headers(kind).header(self.id_header(), id)
    }

    /// Whether `stored`, the reply to a HEAD, is of the object that `call` wrote.
    pub(super) fn is_written_by(&self, stored: &Reply, call: &Call) -> bool {
        stored.header(self.id_header()) == call.header_value(self.id_header())
    }

    fn id_header(&self) -> &'static str {
        self.bucket.api.pick(["x-amz-meta-run", "x-goog-meta-run", "x-ms-meta-run"])
    }

    /// Writes a small object in the warmest class, whatever the bucket's default is.
    pub(super) async fn put_warm(
        &self,
        key: &str,
        bytes: Bytes,
        condition: Condition<'_>,
    ) -> Result<Option<Version>> {
        self.write(&self.put_call(key).body(bytes), self.warm_class(), condition).await
    }

    /// The version written, or `None` if the condition does not hold. `optional_header` is dropped
    /// if the store rejects it, as Azure's premium accounts reject a tier.
    pub(super) async fn write(
        &self,
        call: &Call,
        optional_header: Option<(&'static str, String)>,
        condition: Condition<'_>,
    ) -> Result<Option<Version>> {
        // A single writer cannot be raced, so it checks the condition itself.
        if self.bucket.single_writer {
            let current = self.head_reply(&call.key).await?.as_ref().map(version);
            if current.as_ref() != condition.expected() {
                return Ok(None);
            }
        }
        let mut sent =
            self.send_if(&call.clone().headers(optional_header.clone()), condition).await;
        let is_unknown = |failure: &Failure| matches!(failure.status(), Some(400 | 501));
        if optional_header.is_some() && sent.as_ref().is_err_and(is_unknown) {
            sent = self.send_if(call, condition).await;
        }
        match sent {
            Ok(reply) if reply.header("etag").is_some() => Ok(Some(version(&reply))),
            Ok(_) => self.confirm_write(call, condition).await,
            Err(failure) if is_unmet(&failure, condition) => Ok(None),
            Err(failure) if failure.status() == Some(501) && !self.bucket.single_writer => {
                Err(StoreErrorKind::Unsupported.error(format!(
                    "{} has no conditional writes ({failure}); {NO_CONDITIONS_REMEDY}",
                    self.url("")
                )))
            }
            Err(failure) => Err(self.explain(call, failure)),
        }
    }

    /// A success without an ETag may be a proxy's own, so the object of this very write must be seen.
    /// Another's object in its place means that the condition does not hold.
    async fn confirm_write(
        &self,
        call: &Call,
        condition: Condition<'_>,
    ) -> Result<Option<Version>> {
        match self.head_reply(&call.key).await? {
            Some(stored)
                if self.is_written_by(&stored, call)
                    && size(&stored) == Some(call.body_bytes()) =>
            {
                Ok(Some(version(&stored)))
            }
            Some(stored)
                if !self.is_written_by(&stored, call)
                    && Some(&version(&stored)) != condition.expected() =>
            {
                Ok(None)
            }
            _ => Err(self.explain(call, Failure::unconfirmed())),
        }
    }

    async fn send_if(&self, call: &Call, condition: Condition<'_>) -> Result<Reply, Failure> {
        let with = |name, value: &str| call.clone().header(name, value);
        match (self.bucket.api, condition) {
            _ if self.bucket.single_writer => self.send(call).await,
            (Api::Gcs, Condition::Absent) => self.send(&with(GENERATION_IS, "0")).await,
            (_, Condition::Absent) => self.send(&with("if-none-match", "*")).await,
            (Api::Gcs, Condition::Is(Version { generation: Some(generation), .. })) => {
                self.send(&with(GENERATION_IS, generation)).await
            }
            (Api::S3 | Api::Azure, Condition::Is(Version { etag: Some(etag), .. })) => {
                self.send_if_match(call, etag).await
            }
            _ => Err(Failure::unexpected("to the last read gave no version to compare with")),
        }
    }

    /// Some Ceph versions refuse a correct ETag in its quotes. A stale one fails in either form.
    async fn send_if_match(&self, call: &Call, etag: &str) -> Result<Reply, Failure> {
        let known = &self.bucket.capabilities.quotes_etags;
        let send = async |quotes: bool| {
            let etag = if quotes { quoted(etag) } else { etag.into() };
            let sent = self.send(&call.clone().header("if-match", etag)).await;
            sent.inspect(|_| _ = known.set(quotes))
        };
        let is_known = matches!(self.bucket.provider, Provider::S3 | Provider::Azure);
        if let Some(quotes) = known.get().copied().or(is_known.then_some(true)) {
            return send(quotes).await;
        }
        match send(true).await {
            Err(first) if matches!(first.status(), Some(400 | 412)) => match send(false).await {
                Err(second) if second.status() == Some(400) => Err(first),
                second => second,
            },
            first => first,
        }
    }
}

const GENERATION_IS: &str = "x-goog-if-generation-match";

fn is_unmet(failure: &Failure, condition: Condition<'_>) -> bool {
    failure.status() == Some(412)
        || match condition {
            Condition::Absent => matches!(failure.code(), "BlobAlreadyExists" | "BlobArchived"),
            Condition::Is(_) => failure.is_no_such_object(),
        }
}
