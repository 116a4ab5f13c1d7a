//! One SeaweedFS server for all tests of a process, started on first use.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use object_store::aws::{AmazonS3, AmazonS3Builder};
use object_store::signer::Signer;
use object_store::{ObjectStoreExt, path::Path};
use serde_json::json;

use super::server::{Server, free_ports};
use super::{Bucket, block_on, http, tools::tool};

/// An access key and its secret.
pub type Credentials = (&'static str, &'static str);

pub const ADMIN: Credentials = ("admin", "admin-secret-7f3a");
pub const READER: Credentials = ("reader", "reader-secret-91c4");

/// SeaweedFS sets volumes aside for each bucket, so tests share one and take a prefix each.
const SHARED_BUCKET: &str = "tests";

static SEAWEED: LazyLock<(Server, String)> = LazyLock::new(start);

/// `http://127.0.0.1:PORT`
pub fn endpoint() -> &'static str {
    &SEAWEED.1
}

/// An empty prefix that no other test uses.
pub fn bucket() -> Bucket {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    let prefix = format!("app-{}/db", NEXT.fetch_add(1, Relaxed));
    Bucket::s3(endpoint(), SHARED_BUCKET, &prefix)
}

/// A new bucket, used without a prefix.
pub fn whole_bucket(name: &str) -> Bucket {
    assert!(create_bucket(endpoint(), name), "cannot create {name}");
    Bucket::s3(endpoint(), name, "")
}

/// Creates a bucket on any S3 server that accepts [`ADMIN`].
pub fn create_bucket(endpoint: &str, name: &str) -> bool {
    let (client, root) = (client(endpoint, name), Path::default());
    let signed = client.signed_url(::http::Method::PUT, &root, Duration::from_secs(600));
    http::send("PUT", block_on(signed).unwrap().as_str(), b"").is_ok_and(|r| r.status == 200)
}

pub fn client(endpoint: &str, bucket: &str) -> AmazonS3 {
    AmazonS3Builder::new()
        .with_endpoint(endpoint)
        .with_allow_http(true)
        .with_region("us-east-1")
        .with_bucket_name(bucket)
        .with_access_key_id(ADMIN.0)
        .with_secret_access_key(ADMIN.1)
        .build()
        .unwrap()
}

fn start() -> (Server, String) {
    let identity = |(key, secret): Credentials, actions: &[&str]| {
        let credentials = json!([{"accessKey": key, "secretKey": secret}]);
        json!({"name": key, "credentials": credentials, "actions": actions})
    };
    let config = json!({"identities": [
        identity(ADMIN, &["Admin", "Read", "Write", "List"]),
        identity(READER, &["Read", "List"]),
    ]});
    let mut args = Vec::from(
        [
            "server",
            "-dir=.",
            "-ip=127.0.0.1",
            "-ip.bind=127.0.0.1",
            "-master.telemetry=false",
            "-master.volumeSizeLimitMB=256",
            "-volume.max=100",
            "-volume.minFreeSpace=0",
            "-s3",
            "-s3.port.iceberg=0",
            "-s3.config=s3.json",
            "-s3.localSocket=s3.sock",
            "-filer.localSocket=filer.sock",
        ]
        .map(String::from),
    );
    let ports = free_ports::<8>();
    let services = ["s3", "master", "volume", "filer"];
    let mut sockets = String::new();
    for (service, pair) in services.iter().zip(ports.chunks(2)) {
        args.push(format!("-{service}.port={}", pair[0]));
        args.push(format!("-{service}.port.grpc={}", pair[1]));
        sockets += &format!("/tmp/seaweedfs-{service}-grpc-{}.sock ", pair[1]);
    }
    let files = [("s3.json", &*config.to_string())];
    let server = Server::spawn(&tool("seaweedfs"), args, &[("SERVER_LEFTOVERS", &sockets)], &files);
    let endpoint = format!("http://127.0.0.1:{}", ports[0]);
    server.wait_for_port(ports[0]);
    server.wait_until("it makes a bucket", || create_bucket(&endpoint, SHARED_BUCKET));
    let client = client(&endpoint, SHARED_BUCKET);
    server.wait_until("it stores an object", || {
        block_on(client.put(&Path::from("ready"), vec![0; 4096].into())).is_ok()
    });
    (server, endpoint)
}
