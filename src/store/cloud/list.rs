//! Lists one level of a bucket, page by page.

use std::collections::HashSet;

use anyhow::Result;
use serde::{Deserialize, de::IgnoredAny};

use super::{
    Api, Cloud,
    reply::{Failure, Reply, parse_time},
    request::Call,
};
use crate::store::{Listing, Meta, check_key};

/// One page of a listing. Its keys still start with the store's prefix.
struct Page {
    objects: Vec<(String, Properties)>,
    dirs: Vec<String>,
    next: Option<String>,
}

impl Cloud {
    pub(super) async fn list_pages(&self, prefix: &str, after: Option<&str>) -> Result<Listing> {
        // Folder markers, and keys that are unsafe to request, are left out.
        let to_key = |full: &str| {
            let key = full.strip_prefix(&self.prefix)?;
            let is_usable = check_key(key.strip_suffix('/').unwrap_or(key)).is_ok();
            (is_usable && key.starts_with(prefix) && Some(key) > after).then(|| key.to_owned())
        };
        let api = self.bucket.api;
        let first = self.list_call(prefix).query("delimiter", "/");
        let mut call = first.clone();
        if let Some(after) = after {
            let name = api.pick(["start-after", "start-after", "startFrom"]);
            call = call.query(name, format!("{}{after}", self.prefix));
        }
        let (mut listing, mut tokens) = (Listing::default(), HashSet::new());
        loop {
            let reply = self.call(&call).await?;
            let invalid = |defect| self.explain(&first, Failure::unexpected(defect));
            let page = Page::parse(api, &reply).map_err(|it| self.explain(&first, it))?;
            listing.dirs.extend(page.dirs.iter().filter_map(|dir| to_key(dir)));
            for (key, Properties { size, modified }) in page.objects {
                let Some(key) = to_key(&key).filter(|key| !key.ends_with('/')) else {
                    continue;
                };
                let modified = parse_time(&modified).ok_or_else(|| invalid("has a broken date"))?;
                listing.objects.push(Meta { key, size, modified });
            }
            let Some(token) = page.next else { break };
            if !tokens.insert(token.clone()) {
                return Err(invalid("leads back to an earlier page"));
            }
            let name = api.pick(["continuation-token", "continuation-token", "marker"]);
            call = first.clone().query(name, token);
        }
        listing.dirs.sort_unstable();
        listing.dirs.dedup();
        listing.objects.sort_unstable_by(|a, b| a.key.cmp(&b.key));
        Ok(listing)
    }

    /// Lists under `key`, which a policy that is bound to our prefix allows.
    pub(super) async fn check_bucket_exists(&self, key: &str) -> Result<()> {
        let api = self.bucket.api;
        let call = self.list_call(key).query(api.pick(["max-keys", "max-keys", "maxresults"]), 1);
        let reply = self.call(&call).await?;
        reply.xml::<IgnoredAny>(root(api)).map(drop).map_err(|it| self.explain(&call, it))
    }

    fn list_call(&self, prefix: &str) -> Call {
        let call = match self.bucket.api {
            Api::S3 | Api::Gcs => Call::bucket(prefix).query("list-type", 2),
            Api::Azure => Call::bucket(prefix).query("restype", "container").query("comp", "list"),
        };
        match format!("{}{prefix}", self.prefix) {
            full if full.is_empty() => call,
            full => call.query("prefix", full),
        }
    }
}

fn root(api: Api) -> &'static str {
    api.pick(["ListBucketResult", "ListBucketResult", "EnumerationResults"])
}

impl Page {
    fn parse(api: Api, reply: &Reply) -> Result<Self, Failure> {
        if api == Api::Azure {
            let AzurePage { blobs, next_marker } = reply.xml(root(api))?;
            let next = next_marker.filter(|marker| !marker.is_empty());
            let mut page = Self { objects: Vec::new(), dirs: Vec::new(), next };
            for item in blobs.items {
                match item {
                    AzureItem::Blob { name, properties } => page.objects.push((name, properties)),
                    AzureItem::BlobPrefix { name } => page.dirs.push(name),
                }
            }
            return Ok(page);
        }
        let page: S3Page = reply.xml(root(api))?;
        let next = page.next_continuation_token.filter(|token| !token.is_empty());
        if page.is_truncated && next.is_none() {
            return Err(Failure::unexpected("is part of a list, and does not say how it goes on"));
        }
        let object =
            |it: S3Object| (it.key, Properties { size: it.size, modified: it.last_modified });
        Ok(Self {
            objects: page.contents.into_iter().map(object).collect(),
            dirs: page.common_prefixes.into_iter().map(|it| it.prefix).collect(),
            next,
        })
    }
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct S3Page {
    contents: Vec<S3Object>,
    common_prefixes: Vec<S3Prefix>,
    is_truncated: bool,
    next_continuation_token: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct S3Object {
    key: String,
    size: u64,
    last_modified: String,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct S3Prefix {
    prefix: String,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct AzurePage {
    blobs: AzureItems,
    next_marker: Option<String>,
}

#[derive(Deserialize)]
struct AzureItems {
    #[serde(default, rename = "$value")]
    items: Vec<AzureItem>,
}

#[derive(Deserialize)]
#[serde(rename_all_fields = "PascalCase")]
enum AzureItem {
    Blob { name: String, properties: Properties },
    BlobPrefix { name: String },
}

#[derive(Deserialize)]
struct Properties {
    #[serde(rename = "Content-Length")]
    size: u64,
    #[serde(rename = "Last-Modified")]
    modified: String,
}
