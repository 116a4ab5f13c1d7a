//! MinIO: a real S3 server that checks signatures, enforces Object Lock and keeps versions.

use std::sync::LazyLock;

use super::signed::{Pairs, ok};
use super::{Cloud, Credentials, Kind};
use crate::support::server::{Server, free_ports};
use crate::support::{http, tools::tool};

const USER: &str = "minio-admin";
const SECRET: &str = "minio-secret-41b7";

static MINIO: LazyLock<(Server, String)> = LazyLock::new(|| {
    let [port] = free_ports();
    let address = format!("127.0.0.1:{port}");
    let env = [
        ("MINIO_ROOT_USER", USER),
        ("MINIO_ROOT_PASSWORD", SECRET),
        ("MINIO_UPDATE", "off"),
        ("MINIO_BROWSER", "off"),
    ];
    let server =
        Server::spawn(&tool("minio"), ["server", "data", "--address", &address], &env, &[]);
    let endpoint = format!("http://{address}");
    let health = format!("{endpoint}/minio/health/cluster");
    server.wait_until("it is ready", || {
        http::send("GET", &health, b"").is_ok_and(|reply| reply.status == 200)
    });
    (server, endpoint)
});

pub fn bucket() -> Cloud {
    create(&[])
}

/// [`bucket`] with Object Lock, and so with versioning.
pub fn lockable_bucket() -> Cloud {
    create(&[("x-amz-bucket-object-lock-enabled", "true")])
}

fn create(headers: Pairs) -> Cloud {
    let admin = Credentials::Aws { id: USER.into(), secret: SECRET.into() };
    let cloud = Cloud::new(Kind::S3, &MINIO.1, admin);
    ok(cloud.bucket_request("PUT", "", headers, b""));
    cloud
}
