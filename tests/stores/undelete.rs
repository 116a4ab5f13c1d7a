//! `repair-index --undelete`, on a versioned and locked bucket of a real MinIO.

use serde_json::{Value, json};

use crate::clouds::{Cloud, gcs, minio};
use crate::helpers::*;
use crate::support::http::Request;
use crate::support::index::{daily, days_ago};
use crate::support::proxy::Action;
use crate::support::*;

const NOTE: &str = "Your files are encrypted.";

/// A locked backup of commit 1, and WAL up to commit 4.
fn locked_backup_and_wal() -> Cloud {
    let cold = minio::lockable_bucket();
    for state in &fixture::history()[..4] {
        let locks = ["--lock-days", "1", "--lock-mode", "compliance"];
        on(&cold, "archive-wal").primary(&state.bucket()).args(locks).run().ok();
    }
    cold
}

fn undelete(cold: &Cloud) -> Archiver {
    on(cold, "repair-index").arg("--undelete")
}

fn undeleted(report: &Value) -> Vec<String> {
    let mut keys: Vec<String> = serde_json::from_value(report["undeleted"].clone()).unwrap();
    keys.sort();
    keys
}

#[track_caller]
fn assert_the_last_commit_restores(cold: &Cloud) {
    let target = Datadir::new();
    restore_from(cold, &target).arg("--latest").run().ok();
    assert_eq!(target.digest(), fixture::small().commit.digest);
    on(cold, "verify").arg("--all").run().ok();
}

#[test]
fn one_flag_brings_back_backups_and_wal_from_under_delete_markers() {
    let cold = locked_backup_and_wal();
    let (keys, before) = (cold.keys(), cold.copy().contents());
    assert!(keys.iter().any(|key| key.starts_with("wal/")));
    keys.iter().for_each(|key| cold.delete(key));
    cold.put(INDEX, NOTE);
    on(&cold, "list").run().fails(3);

    assert_eq!(undeleted(&undelete(&cold).arg("--dry-run").run().ok().json()), keys);
    assert_eq!(cold.keys(), [INDEX]);

    let report = undelete(&cold).run().ok().json();
    assert_eq!((undeleted(&report), &report["backups"]), (keys, &json!(cold.entries())));
    assert_eq!(cold.copy().contents(), before);
    let archive = cold.head(key(&cold.entries()[0]));
    assert_eq!(archive.headers.get("x-amz-object-lock-mode"), Some("COMPLIANCE"));
    assert_the_last_commit_restores(&cold);
    assert_eq!(undeleted(&undelete(&cold).run().ok().json()), [""; 0]);
}

#[test]
fn overwritten_objects_come_back_under_an_index_that_parses_and_no_version_is_lost() {
    let cold = locked_backup_and_wal();
    let before = cold.copy().contents();
    for (at, key) in cold.keys().iter().enumerate() {
        cold.put(key, NOTE);
        if at % 2 == 1 {
            cold.delete(key);
        }
    }
    cold.put(INDEX, json!({"version": 1, "backups": []}).to_string());
    let versions = cold.version_ids("");

    undelete(&cold).run().ok();
    assert_eq!(cold.copy().contents(), before);
    assert_the_last_commit_restores(&cold);
    let after = cold.version_ids("");
    assert!(versions.iter().all(|id| after.contains(id)));
    assert_eq!(undeleted(&undelete(&cold).run().ok().json()), [""; 0]);
}

#[test]
fn without_any_version_of_the_index_it_is_rebuilt() {
    let cold = locked_backup_and_wal();
    cold.keys().iter().for_each(|key| cold.delete(key));
    for id in cold.version_ids(INDEX) {
        cold.delete(&format!("{INDEX}?versionId={id}"));
    }
    assert_eq!(undelete(&cold).run().ok().json()["found"], "missing");
    assert_the_last_commit_restores(&cold);
}

#[test]
fn what_was_pruned_stays_deleted_and_a_refusal_can_be_made_up_for() {
    let (cold, entries) = (minio::lockable_bucket(), daily(4, days_ago(1)));
    seed(&cold, &entries);
    on(&cold, "prune").args(["--keep-last", "2"]).run().ok();
    let kept = cold.keys();
    kept.iter().for_each(|key| cold.delete(key));

    let name = key(&entries[2]).to_owned();
    let is_refused = move |request: &Request| request.is("DELETE", &name);
    let proxy = failing(&cold, is_refused, || Action::s3_error(403, "AccessDenied"));
    undelete(&cold.via(&proxy))
        .run()
        .fails(1)
        .says(key(&entries[2]))
        .says("s3:DeleteObjectVersion");

    let report = undelete(&cold).run().ok().json();
    assert_eq!((undeleted(&report), &report["leftDeleted"]), (kept[..1].to_vec(), &json!(2)));
    assert_eq!((cold.keys(), cold.entries()), (kept, entries[2..].to_vec()));
}

#[test]
fn the_versions_are_read_to_their_last_page() {
    let (cold, entries) = (minio::lockable_bucket(), daily(505, days_ago(1)));
    seed(&cold, &entries);
    entries.iter().for_each(|entry| cold.delete(key(entry)));
    undelete(&cold).run().ok();
    assert_eq!(cold.keys().len(), entries.len() + 1);
}

#[test]
fn a_store_whose_versions_cannot_be_read_says_so() {
    undelete(&gcs::bucket()).run().fails(2).says("its own tools");
    let local = Bucket::dir();
    archiver(["repair-index", "--undelete"]).secondary(&local).run().fails(2).says("no earlier");
}
