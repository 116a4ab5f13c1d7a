//! The files in `deploy/policies/` allow all that the commands do, and refuse what they promise to.
//!
//! moto's IAM judges the S3 ones, and our fake the GCS ones. Azurite has no roles, so a proxy before
//! it refuses each kind of request that the role lacks.

mod clouds;
mod support;

use clouds::{Cloud, Kind, OnClouds, azurite, gcs, moto};
use serde_json::Value;
use support::http::Response;
use support::proxy::{Action, Proxy};
use support::*;

/// A store as someone who holds one policy sees it.
struct Principal {
    cloud: Cloud,
    _guard: Option<Proxy>,
}

fn policy(cloud: &Cloud, name: &str) -> Value {
    let provider = match cloud.kind {
        Kind::S3 => "s3",
        Kind::Gcs => "gcs",
        Kind::Azure => "azure",
    };
    let path = tools::repo_path("deploy/policies").join(provider).join(format!("{name}.json"));
    let mut text = std::fs::read_to_string(path).unwrap();
    // As a user edits it.
    for example in ["my-app", "my-backups"] {
        text = text.replace(example, &cloud.name);
    }
    serde_json::from_str(&text.replace("/db/", &format!("/{}/", cloud.prefix))).unwrap()
}

fn strings(list: &Value) -> Vec<String> {
    serde_json::from_value(list.clone()).unwrap()
}

fn principal_with(cloud: &Cloud, name: &str) -> Principal {
    let credentials = match cloud.kind {
        Kind::S3 => moto::iam_user(&[policy(cloud, name).to_string()]),
        Kind::Gcs => gcs::token(google_grants(cloud, name)),
        Kind::Azure => {
            let guard = azure_guard(cloud, strings(&policy(cloud, name)["DataActions"]));
            return Principal { cloud: cloud.via(&guard), _guard: Some(guard) };
        }
    };
    Principal { cloud: cloud.with_credentials(credentials), _guard: None }
}

/// The bindings that docs/stores.md makes.
fn google_grants(cloud: &Cloud, name: &str) -> Vec<gcs::Grant> {
    let grant = |role, prefix: &str| gcs::Grant {
        bucket: cloud.name.clone(),
        permissions: strings(&policy(cloud, role)["includedPermissions"]),
        prefix: prefix.into(),
    };
    let mut grants = vec![grant(name, "")];
    if name == "secondary-no-delete" {
        let condition = policy(cloud, "index-condition");
        let start = format!("resource.name.startsWith('projects/_/buckets/{}/objects/", cloud.name);
        let prefix = condition["expression"].as_str().unwrap().strip_prefix(&start).unwrap();
        grants.push(grant("secondary", prefix.strip_suffix("')").unwrap()));
    }
    grants
}

fn azure_guard(cloud: &Cloud, allowed: Vec<String>) -> Proxy {
    Proxy::start(cloud.server(), move |request| {
        let verb = match &*request.method {
            "GET" | "HEAD" => "read",
            "PUT" => "write",
            "DELETE" => "delete",
            _ => "unknown",
        };
        let needed =
            format!("Microsoft.Storage/storageAccounts/blobServices/containers/blobs/{verb}");
        if allowed.contains(&needed) {
            return Action::Pass;
        }
        Action::Answer(Response::s3_error(403, "AuthorizationPermissionMismatch"))
    })
}

fn on(secondary: &Principal, words: &str) -> Archiver {
    archiver(words.split(' ')).arg("--json").secondary_on(&secondary.cloud)
}

fn doctor_status(report: &Value, name: &str) -> String {
    let check = report["checks"].as_array().unwrap().iter().find(|check| check["name"] == name);
    check.unwrap()["status"].as_str().unwrap().into()
}

fn the_primary_is_read_and_cannot_be_changed(app: Cloud) {
    let (reader, cold) = (principal_with(&app, "primary"), Bucket::dir());
    let run = |words: &str| {
        archiver(words.split(' ')).arg("--json").primary_on(&reader.cloud).secondary(&cold).run()
    };
    run("backup-once").outcome("skipped");
    // Once it holds a database, it would be refused as a secondary before any write is tried.
    on(&reader, "backup-once").primary(&fixture::small().bucket()).run().fails(1).says("denied");
    assert!(app.keys().is_empty());
    app.fill(&fixture::small().bucket());
    let before = app.keys();
    run("backup-once").outcome("created");
    for words in ["archive-wal", "status", "doctor", "backup-once --fleet"] {
        run(words).ok();
    }
    assert_eq!(app.keys(), before);
}

/// Leaves an archive that went up in parts, and a newer one in `class`. Returns both entries.
fn back_up_and_restore(cold: &Principal, class: &str) -> [Value; 2] {
    let (history, target) = (fixture::history(), Datadir::new());
    let from = |at: usize, words| on(cold, words).primary(&history[at].bucket());
    let older = from(3, "backup-once --codec none").run().outcome("created");
    assert!(older["sizeBytes"].as_u64() > Some(8 << 20));
    let newer = from(4, "backup-once").args(["--storage-class", class]).run().outcome("created");
    on(cold, "restore --wait").arg("--into").arg(target.path()).run().ok();
    assert!(target.join("PG_VERSION").exists());
    on(cold, "verify --seq 4").run().ok();
    cold.cloud.put(INDEX, "broken");
    on(cold, "repair-index").run().ok();
    assert_eq!(cold.cloud.entries().len(), 2);
    from(5, "archive-wal").run().ok();
    [older, newer]
}

fn the_secondary_serves_every_command(cloud: Cloud, class: &str) {
    let cold = principal_with(&cloud, "secondary");
    let doctor = on(&cold, "doctor --keep-last 1").primary(&fixture::small().bucket());
    let report = doctor.run().ok().json();
    assert_eq!(doctor_status(&report, "delete"), "ok");
    // Azure keeps that setting in another service.
    assert!(cloud.kind == Kind::Azure || doctor_status(&report, "versioning") == "ok");

    let [older, _] = back_up_and_restore(&cold, class);
    on(&cold, "prune --keep-last 1").run().ok();
    assert!(!cloud.has(key(&older)));
}

fn without_delete_only_pruning_fails(cloud: Cloud, class: &str) {
    let cold = principal_with(&cloud, "secondary-no-delete");
    let entries = back_up_and_restore(&cold, class);
    let doctor = |words| on(&cold, words).primary(&fixture::small().bucket()).run();
    assert_eq!(doctor_status(&doctor("doctor").ok().json(), "delete"), "warning");
    assert_eq!(doctor_status(&doctor("doctor --keep-last 1").exits(3).json(), "delete"), "failed");

    on(&cold, "prune --keep-last 1").run().exits(1).says("denied");
    assert!(entries.iter().all(|entry| cloud.has(key(entry))));
}

fn a_new_primary_is_seeded_without_delete(app: Cloud) {
    let (seeder, cold) = (principal_with(&app, "secondary-no-delete"), Bucket::dir());
    backup(&fixture::small().bucket(), &cold).run().outcome("created");
    let mut restore = archiver(["restore", "--into-primary", &app.url()]).secondary(&cold);
    for (name, value) in seeder.cloud.env() {
        restore = restore.env(format!("PRIMARY_{name}"), value);
    }
    restore.args(["--primary-endpoint", &seeder.cloud.endpoint()]).run().ok();
    assert!(app.has(MANIFEST));
}

macro_rules! on_each_provider {
    ($($provider:ident: $bucket:path, $coldest:literal;)*) => {$(
        mod $provider {
            use super::*;

            #[test]
            fn the_primary_is_read_and_cannot_be_changed() {
                super::the_primary_is_read_and_cannot_be_changed($bucket());
            }

            #[test]
            fn the_secondary_serves_every_command() {
                super::the_secondary_serves_every_command($bucket(), $coldest);
            }

            #[test]
            fn without_delete_only_pruning_fails() {
                super::without_delete_only_pruning_fails($bucket(), $coldest);
            }

            #[test]
            fn a_new_primary_is_seeded_without_delete() {
                super::a_new_primary_is_seeded_without_delete($bucket());
            }
        }
    )*};
}

on_each_provider! {
    on_s3: moto::iam_bucket, "DEEP_ARCHIVE";
    on_gcs: gcs::bucket, "ARCHIVE";
    on_azure: azurite::container, "Archive";
}

#[test]
fn a_stale_upload_is_cleared_without_delete() {
    for cloud in [moto::iam_bucket(), gcs::bucket()] {
        cloud.request("POST", "backups/stale.tar?uploads", &[], b"");
        assert_eq!(cloud.uploads().len(), 1);
        let years_later = Proxy::start(cloud.server(), |request| {
            if !request.query().contains("uploads") {
                return Action::Pass;
            }
            Action::edit(|reply| reply.headers.set("date", "Thu, 01 Jan 2099 00:00:00 GMT"))
        });
        let cold = principal_with(&cloud.via(&years_later), "secondary-no-delete");
        on(&cold, "backup-once").primary(&fixture::small().bucket()).run().outcome("created");
        assert!(cloud.uploads().is_empty());
    }
}

#[test]
fn an_s3_policy_reaches_no_object_outside_its_prefix() {
    let (cloud, source) = (moto::iam_bucket(), fixture::small().bucket());
    let neighbour = format!("{}2", cloud.prefix);
    cloud.at(&neighbour).put(MANIFEST, source.get(MANIFEST));
    let reader = principal_with(&cloud, "primary").cloud.at(&neighbour);
    let cold = Bucket::dir();
    let reading = archiver(["backup-once"]).primary_on(&reader).secondary(&cold).run();
    reading.fails(1).says("s3:GetObject");
    for name in ["secondary", "secondary-no-delete"] {
        let writer = principal_with(&cloud, name).cloud.at(&neighbour);
        archiver(["backup-once"])
            .primary(&source)
            .secondary_on(&writer)
            .run()
            .fails(1)
            .says("denied");
    }
    assert_eq!(cloud.at(&neighbour).keys(), [MANIFEST]);
}

#[test]
fn the_s3_policies_for_object_lock_and_versions_are_valid_together() {
    let cloud = moto::lockable_iam_bucket();
    let rule = "<LifecycleConfiguration><Rule><Filter><Prefix></Prefix></Filter>\
        <Status>Enabled</Status><NoncurrentVersionExpiration><NoncurrentDays>1</NoncurrentDays>\
        </NoncurrentVersionExpiration></Rule></LifecycleConfiguration>";
    assert_eq!(cloud.bucket_request("PUT", "?lifecycle", &[], rule.as_bytes()).status, 200);
    let policies = ["secondary", "object-lock"].map(|name| policy(&cloud, name).to_string());
    let cold = cloud.with_credentials(moto::iam_user(&policies));
    let run = |command| {
        let locking = archiver([command, "--json", "--lock-days", "7"]).secondary_on(&cold);
        locking.primary(&fixture::small().bucket()).run()
    };
    assert_eq!(doctor_status(&run("doctor").ok().json(), "versioning"), "ok");
    assert!(run("backup-once").outcome("created")["lockedUntil"].is_string());
}

#[test]
fn undeleting_takes_its_own_s3_policy() {
    let cloud = moto::lockable_iam_bucket();
    let daily = principal_with(&cloud, "secondary");
    let entry = on(&daily, "backup-once").primary(&fixture::small().bucket()).run();
    let entry = entry.outcome("created");
    cloud.keys().iter().for_each(|key| cloud.delete(key));
    on(&daily, "repair-index --undelete").run().fails(1).says("s3:ListBucketVersions");

    let policies = ["secondary", "undelete"].map(|name| policy(&cloud, name).to_string());
    let rescuer = cloud.with_credentials(moto::iam_user(&policies));
    archiver(["repair-index", "--undelete"]).secondary_on(&rescuer).run().ok();
    assert!(cloud.has(key(&entry)));
}
