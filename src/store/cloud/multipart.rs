//! The requests of an upload in parts. Azure calls them blocks, and has no start and no abort.

use anyhow::Result;
use base64::{Engine, prelude::BASE64_STANDARD};
use chrono::{TimeDelta, Utc};
use http::Method;
use object_store::PutPayload;
use serde::{Deserialize, de::IgnoredAny};

use super::{
    Api, Cloud,
    reply::{Failure, Reply, parse_time},
    request::{Action, Call},
    retry::Importance,
    tiering::Headers,
};
use crate::store::Store;

/// A younger upload may belong to a live run.
const STALE_AFTER: TimeDelta = TimeDelta::hours(24);

#[derive(Clone)]
pub(super) struct Multipart {
    pub store: Cloud,
    pub key: String,
    /// `None` on Azure.
    pub id: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Started {
    upload_id: String,
}

impl Multipart {
    pub async fn start(store: Cloud, key: String, headers: Headers) -> Result<Self> {
        if store.bucket.api == Api::Azure {
            return Ok(Self { store, key, id: None });
        }
        let call = Call::object(Action::Write, Method::POST, &key);
        let call = call.query("uploads", "").headers(headers).importance(Importance::Transfer);
        let started = store.call(&call).await?.xml::<Started>("InitiateMultipartUploadResult");
        let id = started.map_err(|failure| store.explain(&call, failure))?.upload_id;
        Ok(Self { store, key, id: Some(id) })
    }

    /// Sends part `number`, counted from 1. Returns the element that names it in [`Self::complete`].
    pub async fn send(&self, number: usize, body: PutPayload) -> Result<String> {
        let call =
            self.call(Action::Write, Method::PUT).body(body).importance(Importance::Transfer);
        if self.id.is_none() {
            let block = BASE64_STANDARD.encode(format!("{number:06}"));
            self.store.call(&call.query("comp", "block").query("blockid", &block)).await?;
            return Ok(format!("<Uncommitted>{block}</Uncommitted>"));
        }
        let call = call.query("partNumber", number);
        let reply = self.store.call(&call).await?;
        let no_etag = || self.store.explain(&call, Failure::unexpected("to a part has no ETag"));
        let etag = reply.header("etag").ok_or_else(no_etag)?.trim_start_matches("W/");
        let etag = quick_xml::escape::partial_escape(etag);
        Ok(format!("<Part><PartNumber>{number}</PartNumber><ETag>{etag}</ETag></Part>"))
    }

    /// `headers` are those given to [`Self::start`], and `size` is that of all parts.
    pub async fn complete(&self, parts: &[String], size: u64, headers: Headers) -> Result<()> {
        let parts = parts.concat();
        let call = match self.id {
            Some(_) => self
                .call(Action::Write, Method::POST)
                .body(format!("<CompleteMultipartUpload>{parts}</CompleteMultipartUpload>")),
            None => self
                .call(Action::Write, Method::PUT)
                .query("comp", "blocklist")
                .headers(headers)
                .body(format!(
                    r#"<?xml version="1.0" encoding="utf-8"?><BlockList>{parts}</BlockList>"#
                )),
        };
        let call = call.header("content-type", "application/xml").slow();
        // The attempts are counted here, so that each one is followed by a look at the object.
        let call = call.importance(Importance::Optional);
        let (policy, url) =
            (self.store.retry_policy(Importance::Transfer), self.store.url(&self.key));
        let completed = policy.run(&url, || self.try_complete(&call, size)).await;
        completed.map_err(|failure| self.store.explain(&call, failure))
    }

    /// S3 sends its 200 before it joins the parts, so the status alone proves nothing.
    async fn try_complete(&self, call: &Call, size: u64) -> Result<(), Failure> {
        let is_confirmation = |reply: &Reply| match self.id {
            Some(_) => reply.xml::<IgnoredAny>("CompleteMultipartUploadResult").is_ok(),
            None => reply.header("etag").is_some(),
        };
        let failure = match self.store.send(call).await {
            Ok(reply) if is_confirmation(&reply) => return Ok(()),
            Ok(_) => Failure::unconfirmed(),
            Err(failure) => failure,
        };
        // This attempt or an earlier one may have worked. Nobody else writes this key.
        match self.store.head(&self.key).await {
            Ok(Some(meta)) if meta.size == size => Ok(()),
            _ => Err(failure),
        }
    }

    /// Frees the parts. `may_be_complete` if [`Self::complete`] was tried.
    pub async fn abort(&self, may_be_complete: bool) -> Result<()> {
        // On Azure this deletes the blob, which another run may have adopted if it is whole.
        if self.id.is_none() && may_be_complete {
            return Ok(());
        }
        let call = self.call(Action::Abort, Method::DELETE);
        match self.store.send(&call).await {
            Err(failure) if failure.status() != Some(404) => {
                Err(self.store.explain(&call, failure))
            }
            _ => Ok(()),
        }
    }

    fn call(&self, action: Action, method: Method) -> Call {
        let call = Call::object(action, method, &self.key);
        self.id.iter().fold(call, |call, id| call.query("uploadId", id))
    }
}

#[derive(Deserialize)]
struct Uploads {
    #[serde(default, rename = "Upload")]
    uploads: Vec<Unfinished>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Unfinished {
    key: String,
    upload_id: String,
    initiated: Option<String>,
}

impl Cloud {
    /// Aborts what dead runs left, which is still billed. Later runs get any further pages.
    pub(super) async fn abort_stale_uploads(&self, prefix: &str) -> Result<()> {
        let call = Call::bucket(prefix).query("uploads", "").importance(Importance::Optional);
        let reply = self.call(&call.query("prefix", format!("{}{prefix}", self.prefix))).await?;
        // By the store's own clock, so that a wrong one here aborts nobody's upload.
        let cutoff = reply.time("date").unwrap_or_else(Utc::now) - STALE_AFTER;
        for upload in reply.xml::<Uploads>("ListMultipartUploadsResult")?.uploads {
            let began = upload.initiated.as_deref().and_then(parse_time);
            let key = upload.key.strip_prefix(&self.prefix).filter(|key| key.starts_with(prefix));
            if let Some(key) = key.filter(|_| began.is_some_and(|began| began < cutoff)) {
                let id = Some(upload.upload_id);
                Multipart { store: self.clone(), key: key.into(), id }.abort(false).await?;
                tracing::info!("cleared the unfinished upload of {}", self.url(key));
            }
        }
        Ok(())
    }
}
