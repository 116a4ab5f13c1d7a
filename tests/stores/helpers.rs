//! Commands on a [`Cloud`], and the requests that tests look for.

use std::sync::OnceLock;
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use crate::clouds::{Cloud, OnClouds, azurite, gcs, moto};
use crate::support::http::{Request, Response};
use crate::support::index::FILLER;
use crate::support::proxy::{Action, Proxy};
use crate::support::*;

pub fn each_cloud() -> [Cloud; 3] {
    [moto::bucket(), gcs::bucket(), azurite::container()]
}

/// `archiver COMMAND --json` with `cold` as its secondary.
pub fn on(cold: &Cloud, command: &str) -> Archiver {
    archiver([command, "--json"]).secondary_on(cold)
}

pub fn backup_to(cold: &Cloud, state: &fixture::State) -> Archiver {
    on(cold, "backup-once").primary(&state.bucket())
}

pub fn restore_from(cold: &Cloud, into: &Datadir) -> Archiver {
    on(cold, "restore").arg("--into").arg(into.path())
}

/// What a backup of `state` restores to when no cloud is involved.
pub fn reference(state: &fixture::State) -> Datadir {
    let local = Bucket::dir();
    backup(&state.bucket(), &local).run().outcome("created");
    Datadir::restored(&local)
}

/// Writes an index, and a filler under each key.
pub fn seed(cold: &Cloud, entries: &[Value]) {
    for entry in entries {
        cold.put(key(entry), FILLER);
    }
    cold.put(INDEX, json!({"version": 1, "backups": entries}).to_string());
}

pub fn proxy(cold: &Cloud, rule: impl Fn(&mut Request) -> Action + Send + Sync + 'static) -> Proxy {
    Proxy::start(cold.server(), rule)
}

/// Applies `action` to every request that matches.
pub fn failing(
    cold: &Cloud,
    matches: impl Fn(&Request) -> bool + Send + Sync + 'static,
    action: impl Fn() -> Action + Send + Sync + 'static,
) -> Proxy {
    proxy(cold, move |request| if matches(request) { action() } else { Action::Pass })
}

/// An error that may pass, perhaps with the seconds to wait.
pub fn busy(status: u16, code: &str, retry_after: Option<u32>) -> Action {
    let mut reply = Response::s3_error(status, code);
    retry_after.into_iter().for_each(|seconds| reply.headers.set("retry-after", seconds));
    Action::Answer(reply)
}

/// A span of time that starts when it is first asked about.
#[derive(Default)]
pub struct Outage(OnceLock<Instant>);

impl Outage {
    pub fn is_within(&self, seconds: u64) -> bool {
        self.0.get_or_init(Instant::now).elapsed() < Duration::from_secs(seconds)
    }
}

pub fn starts_upload(request: &Request) -> bool {
    request.method == "POST" && request.query().starts_with("uploads")
}

/// In S3's spelling or in Azure's.
pub fn completes_upload(request: &Request) -> bool {
    request.method == "POST" && request.query().starts_with("uploadId")
        || request.query().contains("comp=blocklist")
}

pub fn is_archive(request: &Request) -> bool {
    request.path().contains(".tar") && !request.path().ends_with(".json")
}

pub fn reads_archive(request: &Request) -> bool {
    request.method == "GET" && is_archive(request)
}

pub fn writes_archive(request: &Request) -> bool {
    matches!(&*request.method, "PUT" | "POST") && is_archive(request)
}

pub fn is_part(request: &Request) -> bool {
    request.query().contains("partNumber=") || request.query().contains("blockid=")
}

/// In S3's spelling or in Azure's.
pub fn is_second_part(request: &Request) -> bool {
    request.query().split('&').any(|it| it == "partNumber=2" || it == "blockid=MDAwMDAy")
}
