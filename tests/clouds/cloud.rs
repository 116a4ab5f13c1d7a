//! A prefix of a bucket on one of the stand-ins, as a test sees it from outside.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use futures::TryStreamExt;
use object_store::{ObjectStore, ObjectStoreExt, prefix::PrefixStore};
use serde_json::Value;

use super::signed::{self, Pairs, ok};
use super::{azurite, gcs, moto};
use crate::support::{Archiver, Bucket, INDEX, MANIFEST, block_on};
use crate::support::{http::Response, proxy::Proxy, server::refusing_endpoint};

const PREFIX: &str = "app/db";

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Kind {
    S3,
    Gcs,
    Azure,
}

#[derive(Clone)]
pub enum Credentials {
    Aws { id: String, secret: String },
    Bearer(String),
    AzureKey(String),
}

/// The methods here go straight to the server as its administrator. [`Cloud::via`] and
/// [`Cloud::with_credentials`] change only what the binary is given.
#[derive(Clone)]
pub struct Cloud {
    pub kind: Kind,
    /// The bucket or container, which no other test uses.
    pub name: String,
    pub prefix: String,
    server: String,
    admin: Credentials,
    client_address: String,
    credentials: Credentials,
    client: Arc<dyn ObjectStore>,
}

impl Cloud {
    /// Names a new bucket, and leaves creating it to the caller.
    pub(super) fn new(kind: Kind, server: &str, admin: Credentials) -> Cloud {
        static NEXT: AtomicU32 = AtomicU32::new(0);
        let name = format!("bucket-{}", NEXT.fetch_add(1, Relaxed));
        let client: Arc<dyn ObjectStore> = match &admin {
            Credentials::Aws { id, secret } => Arc::new(moto::client(server, &name, id, secret)),
            Credentials::Bearer(token) => Arc::new(gcs::client(&name, token)),
            Credentials::AzureKey(key) => Arc::new(azurite::client(&name, key)),
        };
        let (server, client_address, credentials) = (server.into(), server.into(), admin.clone());
        Cloud {
            kind,
            name,
            prefix: PREFIX.into(),
            server,
            admin,
            client_address,
            credentials,
            client,
        }
    }

    /// A bucket on the same server that does not exist.
    pub fn missing(&self) -> Cloud {
        Cloud::new(self.kind, &self.server, self.admin.clone())
    }

    /// Another prefix of the same bucket, or with `""` all of it.
    pub fn at(&self, prefix: &str) -> Cloud {
        Cloud { prefix: prefix.into(), ..self.clone() }
    }

    /// `proxy` must have been started on [`Cloud::server`].
    pub fn via(&self, proxy: &Proxy) -> Cloud {
        Cloud { client_address: proxy.endpoint().into(), ..self.clone() }
    }

    pub fn with_credentials(&self, credentials: Credentials) -> Cloud {
        Cloud { credentials, ..self.clone() }
    }

    pub fn url(&self) -> String {
        let scheme = match self.kind {
            Kind::S3 => "s3",
            Kind::Gcs => "gs",
            Kind::Azure => "az",
        };
        format!("{scheme}://{}/{}", self.name, self.prefix).trim_end_matches('/').into()
    }

    /// `http://127.0.0.1:PORT`
    pub fn server(&self) -> &str {
        &self.server
    }

    /// What a client is given. Azurite's ends in the account's name.
    pub fn endpoint(&self) -> String {
        self.endpoint_at(&self.client_address)
    }

    fn endpoint_at(&self, address: &str) -> String {
        match self.kind {
            Kind::Azure => format!("{address}/{}", azurite::ACCOUNT),
            _ => address.into(),
        }
    }

    /// The variables that hold the credentials.
    pub fn env(&self) -> Vec<(&'static str, &str)> {
        match &self.credentials {
            Credentials::Aws { id, secret } => {
                vec![("AWS_ACCESS_KEY_ID", id), ("AWS_SECRET_ACCESS_KEY", secret)]
            }
            Credentials::Bearer(token) => vec![("GOOGLE_BEARER_TOKEN", token)],
            Credentials::AzureKey(key) => vec![
                ("AZURE_STORAGE_ACCOUNT_NAME", azurite::ACCOUNT),
                ("AZURE_STORAGE_ACCOUNT_KEY", key),
            ],
        }
    }

    /// Any request on an object. `target` is its key, and may end in `?query`.
    pub fn request(&self, method: &str, target: &str, headers: Pairs, body: &[u8]) -> Response {
        let path = format!("/{}/{target}", self.prefix).replacen("//", "/", 1);
        self.bucket_request(method, &path, headers, body)
    }

    /// Any request on the bucket. `query` is empty or starts with `?`.
    pub fn bucket_request(
        &self,
        method: &str,
        query: &str,
        headers: Pairs,
        body: &[u8],
    ) -> Response {
        let url = format!("{}/{}{query}", self.endpoint_at(&self.server), self.name);
        signed::send(&self.admin, "s3", (method, &url), headers, body)
    }

    /// The administrator's client, under the prefix.
    pub fn store(&self) -> impl ObjectStore + use<> {
        PrefixStore::new(self.client.clone(), self.prefix.as_str())
    }

    #[track_caller]
    pub fn get(&self, key: &str) -> Vec<u8> {
        ok(self.request("GET", key, &[], b"")).body
    }

    pub fn put(&self, key: &str, bytes: impl Into<Vec<u8>>) {
        block_on(self.store().put(&key.into(), bytes.into().into())).unwrap();
    }

    #[track_caller]
    pub fn delete(&self, key: &str) {
        ok(self.request("DELETE", key, &[], b""));
    }

    pub fn head(&self, key: &str) -> Response {
        self.request("HEAD", key, &[], b"")
    }

    pub fn has(&self, key: &str) -> bool {
        self.head(key).status == 200
    }

    /// Every key, sorted.
    pub fn keys(&self) -> Vec<String> {
        let keys = self.store().list(None).map_ok(|meta| meta.location.to_string());
        let mut keys: Vec<_> = block_on(keys.try_collect()).unwrap();
        keys.sort();
        keys
    }

    #[track_caller]
    pub fn json(&self, key: &str) -> Value {
        serde_json::from_slice(&self.get(key)).unwrap()
    }

    /// The entries of a secondary's index, in its order; none if it has no index.
    pub fn entries(&self) -> Vec<Value> {
        if !self.has(INDEX) {
            return vec![];
        }
        self.json(INDEX)["backups"].as_array().unwrap().clone()
    }

    /// Copies what `source` holds, in a writer's order: the manifest last.
    pub fn fill(&self, source: &Bucket) {
        let mut keys = source.keys();
        keys.sort_by_key(|key| key == MANIFEST);
        for key in &keys {
            self.put(key, source.get(key));
        }
    }

    /// A copy in a temporary directory, for the checks that [`Bucket`] has. Nothing may be frozen.
    pub fn copy(&self) -> Bucket {
        let copy = Bucket::dir();
        for key in self.keys() {
            copy.put(&key, self.get(&key));
        }
        copy
    }

    /// The object's storage class or access tier.
    #[track_caller]
    pub fn class(&self, key: &str) -> String {
        let header = match self.kind {
            Kind::S3 => "x-amz-storage-class",
            Kind::Gcs => "x-goog-storage-class",
            Kind::Azure => "x-ms-access-tier",
        };
        ok(self.head(key)).headers.get(header).unwrap_or("STANDARD").into()
    }

    /// Moves an object to a class, as a lifecycle rule would.
    #[track_caller]
    pub fn set_class(&self, key: &str, class: &str) {
        match self.kind {
            Kind::S3 => {
                ok(self.request("PUT", key, &[("x-amz-storage-class", class)], &self.get(key)));
            }
            Kind::Gcs => gcs::set_class(self, key, class),
            Kind::Azure => {
                let target = format!("{key}?comp=tier");
                ok(self.request("PUT", &target, &[("x-ms-access-tier", class)], b""));
            }
        }
    }

    /// The whole keys of the bucket's unfinished multipart uploads. Azure has no such thing.
    #[track_caller]
    pub fn uploads(&self) -> Vec<String> {
        signed::elements(&ok(self.bucket_request("GET", "?uploads", &[], b"")).text(), "Key")
    }

    /// The IDs of the versions and delete markers of the keys that start with `key`. On S3.
    #[track_caller]
    pub fn version_ids(&self, key: &str) -> Vec<String> {
        let query = format!("?prefix={}/{key}&versions=", self.prefix).replace('/', "%2F");
        signed::elements(&ok(self.bucket_request("GET", &query, &[], b"")).text(), "VersionId")
    }

    /// Replaces the bucket's lifecycle rules. On moto.
    #[track_caller]
    pub fn set_lifecycle(&self, rules: &str) {
        let body = format!("<LifecycleConfiguration>{rules}</LifecycleConfiguration>");
        ok(self.bucket_request("PUT", "?lifecycle", &[], body.as_bytes()));
    }

    /// On S3 and GCS.
    #[track_caller]
    pub fn enable_versioning(&self) {
        let body = "<VersioningConfiguration><Status>Enabled</Status></VersioningConfiguration>";
        ok(self.bucket_request("PUT", "?versioning", &[], body.as_bytes()));
    }
}

/// Points the binary at a [`Cloud`]: its URL, its endpoint, and its own variables.
pub trait OnClouds {
    fn primary_on(self, cloud: &Cloud) -> Self;
    fn secondary_on(self, cloud: &Cloud) -> Self;
    fn copy_on(self, cloud: &Cloud) -> Self;
    /// Puts a closed port in place of each of Google's and Azure's services, so that a run which
    /// misses a setting reaches none of them.
    fn without_real_services(self) -> Self;
}

impl OnClouds for Archiver {
    fn primary_on(self, cloud: &Cloud) -> Self {
        configure_store(self, "primary", cloud)
    }

    fn secondary_on(self, cloud: &Cloud) -> Self {
        configure_store(self, "secondary", cloud)
    }

    fn copy_on(self, cloud: &Cloud) -> Self {
        configure_store(self, "copy", cloud)
    }

    fn without_real_services(self) -> Self {
        let closed = refusing_endpoint();
        self.env("GCE_METADATA_HOST", closed.trim_start_matches("http://"))
            .env("GOOGLE_BASE_URL", &closed)
            .env("IDENTITY_ENDPOINT", &closed)
            .env("AZURE_AUTHORITY_HOST", &closed)
            .env("AZURE_STORAGE_ENDPOINT", &closed)
    }
}

fn configure_store(mut archiver: Archiver, role: &str, cloud: &Cloud) -> Archiver {
    for (name, value) in cloud.env() {
        archiver = archiver.env(format!("{}_{name}", role.to_uppercase()), value);
    }
    let flag = if role == "copy" { "copy-to" } else { role };
    archiver
        .without_real_services()
        .args([format!("--{flag}"), cloud.url()])
        .args([format!("--{role}-endpoint"), cloud.endpoint()])
}
