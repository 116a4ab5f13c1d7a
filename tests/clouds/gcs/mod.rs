//! A fake of Google Cloud Storage's XML API, in this process, written from Google's documentation.
//!
//! It answers 501 to what it does not know, so that a request is never taken for another. It keeps
//! no noncurrent versions, and does not limit how often a key is written.

mod access;
mod buckets;
mod objects;
mod protocol;
mod uploads;

use std::collections::HashMap;
use std::sync::{LazyLock, Mutex};

use axum::body::Bytes;
use axum::extract::DefaultBodyLimit;
use axum::response::Response;
use object_store::ClientOptions;
use object_store::gcp::{GoogleCloudStorage, GoogleCloudStorageBuilder};

use super::{Cloud, Credentials, Kind};
use crate::support::block_on;
pub use access::Grant;
use buckets::Bucket;
use protocol::{ApiError, Call, Reply};

/// May do anything.
pub const TOKEN: &str = "gcs-admin-secret-3c9a";

#[derive(Default)]
struct State {
    buckets: HashMap<String, Bucket>,
    tokens: HashMap<String, Vec<Grant>>,
}

static STATE: LazyLock<Mutex<State>> = LazyLock::new(Mutex::default);

static ENDPOINT: LazyLock<String> = LazyLock::new(|| {
    block_on(async {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let endpoint = format!("http://{}", listener.local_addr().unwrap());
        let routes = axum::Router::new().fallback(serve).layer(DefaultBodyLimit::disable());
        tokio::spawn(axum::serve(listener, routes).into_future());
        endpoint
    })
});

/// A new bucket.
pub fn bucket() -> Cloud {
    bucket_of_class("STANDARD")
}

/// A new bucket whose objects have this class unless they are given another.
pub fn bucket_of_class(class: &str) -> Cloud {
    let cloud = Cloud::new(Kind::Gcs, &ENDPOINT, Credentials::Bearer(TOKEN.into()));
    STATE.lock().unwrap().buckets.insert(cloud.name.clone(), Bucket::new(class));
    cloud
}

/// Makes the bucket's listings end after this many results, as Google's may at any point.
pub fn set_page_size(cloud: &Cloud, results: usize) {
    with_bucket(cloud, |bucket| bucket.page_size = results);
}

/// A new token that has only these grants.
pub fn token(grants: Vec<Grant>) -> Credentials {
    let tokens = &mut STATE.lock().unwrap().tokens;
    let token = format!("gcs-secret-{}", tokens.len());
    tokens.insert(token.clone(), grants);
    Credentials::Bearer(token)
}

pub(super) fn set_class(cloud: &Cloud, key: &str, class: &str) {
    let key = format!("{}/{key}", cloud.prefix);
    with_bucket(cloud, |bucket| {
        bucket.objects.get_mut(key.trim_start_matches('/')).unwrap().class = class.into();
    });
}

pub(super) fn client(bucket: &str, token: &str) -> GoogleCloudStorage {
    GoogleCloudStorageBuilder::new()
        .with_base_url(&ENDPOINT)
        .with_client_options(ClientOptions::new().with_allow_http(true))
        .with_bucket_name(bucket)
        .with_bearer_token(token)
        .build()
        .unwrap()
}

fn with_bucket(cloud: &Cloud, change: impl FnOnce(&mut Bucket)) {
    change(STATE.lock().unwrap().buckets.get_mut(&cloud.name).unwrap());
}

async fn serve(head: http::request::Parts, body: Bytes) -> Response {
    route(&Call::new(head, body)).unwrap_or_else(ApiError::into_response)
}

type Handler = fn(&mut Bucket, &Call) -> Reply;

/// One lock around each request makes every precondition atomic.
fn route(call: &Call) -> Reply {
    let State { buckets, tokens } = &mut *STATE.lock().unwrap();
    let caller = access::Caller::of(call, tokens)?;
    let bucket = buckets.get_mut(&call.bucket).ok_or(ApiError(404, "NoSuchBucket"))?;
    let replaces = bucket.objects.contains_key(&call.key);
    let (needs, handle): (&[&str], Handler) =
        match (call.method(), call.key.is_empty(), call.subresource()?) {
            ("GET", true, None) => (&["objects.list"], buckets::list),
            ("HEAD", true, None) => (&["buckets.get"], |_, _| protocol::empty(200)),
            ("GET", true, Some("uploads")) => (&["multipartUploads.list"], uploads::list),
            ("GET", true, Some(_)) => (&["buckets.get"], buckets::setting),
            ("PUT", true, Some("versioning")) => (&["buckets.update"], buckets::set_versioning),
            ("GET" | "HEAD", false, None) => (&["objects.get"], objects::get),
            ("PUT", false, None) if replaces && !call.must_create() => {
                (&["objects.create", "objects.delete"], objects::put)
            }
            ("PUT", false, None) => (&["objects.create"], objects::put),
            ("DELETE", false, None) => (&["objects.delete"], objects::delete),
            ("POST", false, Some("uploads")) => (UPLOAD, uploads::start),
            ("PUT", false, Some("uploadId")) => (UPLOAD, uploads::put_part),
            ("POST", false, Some("uploadId")) if replaces => {
                caller.needs(&["objects.delete"])?;
                (UPLOAD, uploads::complete)
            }
            ("POST", false, Some("uploadId")) => (UPLOAD, uploads::complete),
            ("DELETE", false, Some("uploadId")) => (&["multipartUploads.abort"], uploads::abort),
            _ => return Err(protocol::NOT_IMPLEMENTED),
        };
    caller.needs(needs)?;
    handle(bucket, call)
}

const UPLOAD: &[&str] = &["multipartUploads.create", "objects.create"];
