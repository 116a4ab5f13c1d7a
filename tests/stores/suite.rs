//! What every store does alike.

use serde_json::json;

use crate::clouds::{Cloud, OnClouds, azurite, gcs, minio, moto};
use crate::helpers::*;
use crate::support::index::{daily, days_ago};
use crate::support::proxy::Proxy;
use crate::support::*;

enum Store {
    Bucket(Bucket),
    Cloud(Cloud),
}

impl Store {
    fn fill(&self, state: &fixture::State) {
        match self {
            Self::Bucket(bucket) => bucket.mirror(&state.bucket()),
            Self::Cloud(cloud) => cloud.fill(&state.bucket()),
        }
    }

    fn contents(&self) -> Bucket {
        match self {
            Self::Bucket(bucket) => bucket.clone(),
            Self::Cloud(cloud) => cloud.copy(),
        }
    }

    /// `archiver COMMAND --json` with this as its secondary.
    fn run(&self, command: &str) -> Archiver {
        match self {
            Self::Bucket(bucket) => archiver([command, "--json"]).secondary(bucket),
            Self::Cloud(cloud) => on(cloud, command),
        }
    }

    fn run_from(&self, primary: &Store, command: &str) -> Archiver {
        match primary {
            Self::Bucket(bucket) => self.run(command).primary(bucket),
            Self::Cloud(cloud) => self.run(command).primary_on(cloud),
        }
    }

    fn restored(&self) -> Datadir {
        let target = Datadir::new();
        self.run("restore").arg("--into").arg(target.path()).run().ok();
        target
    }
}

fn commits_are_backed_up_once_pruned_and_restored(new: fn() -> Store) {
    let (history, primary, cold) = (fixture::history(), new(), new());
    let backup = || cold.run_from(&primary, "backup-once").args(["--keep-last", "1"]).run();
    backup().outcome("skipped");
    primary.fill(&history[1]);
    backup().outcome("created");
    primary.fill(&history[5]);
    let entry = backup().outcome("created");
    assert_eq!(backup().outcome("unchanged"), entry);

    assert_eq!(cold.run("list").run().ok().json()["backups"], json!([entry]));
    let contents = cold.contents();
    contents.assert_consistent();
    assert_eq!(contents.keys(), [key(&entry), &sidecar(key(&entry)), INDEX]);
    cold.restored().assert_same_files(&reference(&history[5]));
}

fn an_archive_of_many_parts_comes_back_whole(new: fn() -> Store) {
    let (state, cold) = (fixture::plain_tar(), new());
    cold.run("backup-once").primary(&state.bucket()).run().outcome("created");
    cold.restored().assert_same_files(&reference(&state));
}

fn wal_is_archived_from_where_the_last_pass_ended(new: fn() -> Store) {
    let (history, primary, cold) = (fixture::history(), new(), new());
    for state in &history[1..4] {
        primary.fill(state);
        cold.run_from(&primary, "archive-wal").run().ok();
    }
    let contents = cold.contents();
    assert_eq!(contents.entries().len(), 1, "one base serves all three");
    assert!(contents.keys().iter().filter(|key| key.starts_with("wal/")).count() >= 2);
}

fn doctor_passes_and_leaves_nothing(new: fn() -> Store) {
    let (primary, cold) = (new(), new());
    primary.fill(&fixture::small());
    let report = cold.run_from(&primary, "doctor").run().ok().json();
    let passed = |name| crate::doctor::check(&report, name).0 == "ok";
    assert!(["primary access", "conditional writes", "delete"].into_iter().all(passed), "{report}");
    assert_eq!(cold.contents().keys(), [""; 0]);
}

macro_rules! on_each_store {
    ($($store:ident: $new:expr,)*) => {$(
        mod $store {
            use super::*;
            on_each_store!($new =>
                commits_are_backed_up_once_pruned_and_restored
                an_archive_of_many_parts_comes_back_whole
                wal_is_archived_from_where_the_last_pass_ended
                doctor_passes_and_leaves_nothing
            );
        }
    )*};
    ($new:expr => $($test:ident)*) => {$(
        #[test]
        fn $test() {
            super::$test(|| $new);
        }
    )*};
}

on_each_store! {
    directory: Store::Bucket(Bucket::dir()),
    on_seaweedfs: Store::Bucket(s3::bucket()),
    on_minio: Store::Cloud(minio::bucket()),
    on_moto: Store::Cloud(moto::bucket()),
    on_azurite: Store::Cloud(azurite::container()),
    on_gcs: Store::Cloud(gcs::bucket()),
}

#[test]
fn any_provider_backs_up_to_any_other() {
    let state = fixture::small();
    let expected = backup(&state.bucket(), &Bucket::dir()).run().outcome("created");
    for primary in each_cloud() {
        primary.fill(&state.bucket());
        for cold in each_cloud().iter().filter(|cold| cold.kind != primary.kind) {
            let entry = on(cold, "backup-once").primary_on(&primary).run().outcome("created");
            assert_eq!(sha256(&cold.get(key(&entry))), expected["sha256"]);
        }
    }
}

#[test]
fn a_bucket_that_does_not_exist_is_never_taken_for_an_empty_one() {
    for missing in each_cloud().map(|cloud| cloud.missing()) {
        let from = archiver(["backup-once"]).primary_on(&missing).secondary(&Bucket::dir()).run();
        for run in [from, on(&missing, "list").run()] {
            run.fails(1).says(&missing.url()).says("does not exist");
        }
    }
}

#[test]
fn a_web_server_is_never_taken_for_an_empty_bucket() {
    for (cold, status) in each_cloud().into_iter().zip([404, 404, 200]) {
        let page = move || proxy::Action::Answer(http::Response::new(status, "<html></html>"));
        let web = failing(&cold, |_| true, page);
        let run = archiver(["backup-once"]).primary_on(&cold.via(&web)).secondary(&Bucket::dir());
        run.run().fails(1).says("endpoint");
    }
}

#[test]
fn a_prefix_is_stored_as_typed() {
    let prefix = "a b+c&d=é";
    for cold in each_cloud() {
        let cold = cold.at(prefix);
        backup_to(&cold, &fixture::small()).run().outcome("created");
        assert_eq!(on(&cold, "list").run().ok().json()["damaged"], json!([]));
        let keys = cold.at("").keys();
        assert!(keys.contains(&format!("{prefix}/{INDEX}")), "{keys:?}");
    }
}

#[test]
fn a_listing_is_read_to_its_last_page() {
    let (cold, entries) = (gcs::bucket(), daily(5, days_ago(1)));
    seed(&cold, &entries);
    gcs::set_page_size(&cold, 2);
    assert_eq!(on(&cold, "list").run().ok().json()["damaged"], json!([]));
}

#[test]
fn an_unchanged_commit_costs_at_most_four_requests_on_every_cloud() {
    for cloud in each_cloud() {
        let (primary, proxy) = (cloud.at("primary"), Proxy::logging(cloud.server()));
        primary.fill(&fixture::small().bucket());
        on(&cloud, "backup-once").primary_on(&primary).run().outcome("created");
        let again = on(&cloud.via(&proxy), "backup-once").primary_on(&primary.via(&proxy));
        again.run().outcome("unchanged");
        assert!((1..=4).contains(&proxy.requests().len()), "{:#?}", proxy.requests());
    }
}

#[test]
fn each_object_is_deleted_by_a_request_of_its_own() {
    // A batch delete needs a checksum or a permission that many stores and policies lack.
    for cold in each_cloud() {
        let (entries, proxy) = (daily(3, days_ago(1)), Proxy::logging(cold.server()));
        seed(&cold, &entries);
        on(&cold.via(&proxy), "prune").args(["--keep-last", "1"]).run().ok();
        for entry in &entries[..2] {
            assert_eq!(proxy.count(|request| request.is("DELETE", key(entry))), 1);
        }
        assert_eq!(proxy.count(|request| request.method == "POST"), 0);
        assert_eq!(cold.keys(), [key(&entries[2]), INDEX]);
    }
}

#[test]
fn a_bucket_in_another_region_is_named_with_its_region() {
    let cold = moto::bucket();
    let moved = || {
        let mut reply = http::Response::s3_error(301, "PermanentRedirect");
        reply.headers.set("x-amz-bucket-region", "eu-west-3");
        proxy::Action::Answer(reply)
    };
    let proxy = failing(&cold, |_| true, moved);
    on(&cold.via(&proxy), "list").run().fails(1).says("eu-west-3").says("--secondary-region");
}

#[test]
fn a_primary_is_seeded_on_every_cloud() {
    let (state, cold) = (fixture::small(), Bucket::dir());
    backup(&state.bucket(), &cold).run().outcome("created");
    for primary in each_cloud() {
        let seed = || {
            let seed = archiver(["restore", "--into-primary", &primary.url()]).secondary(&cold);
            let seed =
                seed.args(["--primary-endpoint", &primary.endpoint()]).without_real_services();
            primary.env().into_iter().fold(seed, |seed, (name, value)| seed.env(name, value)).run()
        };
        seed().ok();
        assert_ne!(seed().says("manifest").code, Some(0));
        let again = archiver(["backup-once", "--json"]).primary_on(&primary);
        again.secondary(&Bucket::dir()).run().outcome("created");
    }
}
