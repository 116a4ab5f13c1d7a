//! `repair-index --undelete`, on a versioned and locked bucket of a real MinIO.

use serde_json::{Value, json};

use crate::clouds::{Cloud, OnClouds, gcs, minio};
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

fn follow(cold: &Cloud, states: &[fixture::State]) {
    for state in states {
        on(cold, "archive-wal").primary(&state.bucket()).run().ok();
    }
}

#[track_caller]
fn assert_restores(cold: &Cloud, state: &fixture::State) {
    let target = Datadir::new();
    restore_from(cold, &target).args(["--seq", &state.commit.seq.to_string()]).run().ok();
    assert_eq!(target.digest(), state.commit.digest);
}

#[test]
fn wal_from_after_the_attack_stays_and_the_earlier_wal_restores_from_a_place_of_its_own() {
    let (cold, history) = (locked_backup_and_wal(), fixture::history());
    let base = cold.entries().remove(0);
    cold.keys().iter().for_each(|key| cold.delete(key));
    follow(&cold, &history[4..6]);
    let mut later = cold.copy().contents();
    later.remove(INDEX);

    let planned = undelete(&cold).arg("--dry-run").run().ok().json();
    assert_eq!(cold.keys().len(), later.len() + 1);
    let report = undelete(&cold).run().ok().json();
    let now = cold.copy().contents();
    assert!(later.iter().all(|(key, hash)| now.get(key) == Some(hash)));
    assert_eq!((cold.entries().len(), &cold.entries()[0]), (2, &base));

    let earlier = &report["earlierWal"][0];
    assert_eq!(earlier["url"], planned["earlierWal"][0]["url"]);
    assert_eq!(earlier["windows"][0]["to"]["commitSeq"], history[3].commit.seq);
    let prefix = earlier["url"].as_str().unwrap().splitn(4, '/').last().unwrap();
    let aside = cold.at(prefix.trim_end_matches('/'));
    assert_the_last_commit_restores(&aside);

    follow(&cold, &history[6..]);
    let again = undelete(&cold).run().ok().json();
    assert_eq!((undeleted(&again), &again["earlierWal"]), (vec![], &report["earlierWal"]));
    assert_restores(&cold, &history[5]);
    on(&cold, "verify").arg("--all").run().ok();
    let fleet = on(&cold, "list").arg("--fleet").run().ok();
    assert!(!fleet.stdout.contains("before-"));
}

#[test]
fn an_old_pack_never_shadows_the_chunks_from_after_the_attack() {
    let (cold, history) = (locked_backup_and_wal(), fixture::history());
    let chunks: Vec<_> = cold.keys().into_iter().filter(|key| key.starts_with("wal/")).collect();
    let pack = format!("wal/{:020}-{:020}.pack", chunks.len(), 1);
    cold.put(&pack, chunks.iter().flat_map(|key| cold.get(key)).collect::<Vec<_>>());
    for key in &chunks {
        for id in cold.version_ids(key) {
            cold.delete(&format!("{key}?versionId={id}"));
        }
    }
    cold.keys().iter().for_each(|key| cold.delete(key));
    follow(&cold, &history[4..6]);

    let run = archiver(["repair-index", "--undelete"]).secondary_on(&cold).run().ok();
    run.prints("since the attack stays").prints("It restores commit 1").prints("archiver list");
    assert!(!cold.has(&pack));
    assert_restores(&cold, &history[5]);
}

#[test]
fn what_a_run_since_the_attack_gave_up_as_missing_comes_back() {
    let (cold, history) = (minio::lockable_bucket(), fixture::history());
    follow(&cold, &history[..3]);
    let (hidden, base) = (cold.keys(), cold.entries().remove(0));
    follow(&cold, &history[3..4]);
    hidden.iter().filter(|key| *key != INDEX).for_each(|key| cold.delete(key));
    backup_to(&cold, &history[4]).run().exits(0);
    on(&cold, "repair-index").run().ok();
    on(&cold, "forget").args(["--key", key(&base)]).run().ok();
    assert!(cold.json(INDEX)["walFloor"].is_object());

    assert_eq!(undelete(&cold).run().ok().json()["earlierWal"], json!([]));
    assert_eq!(cold.entries()[0], base);
    assert_restores(&cold, &history[1]);
    on(&cold, "verify").arg("--all").run().ok();
}

#[test]
fn what_was_pruned_stays_deleted_under_an_index_that_was_begun_anew() {
    let (cold, history) = (minio::lockable_bucket(), fixture::history());
    let back_up = |at: usize| backup_to(&cold, &history[at]).arg("--keep-last=1");
    back_up(0).args(["--pin", "old"]).run().outcome("created");
    on(&cold, "unpin").arg("old").run().ok();
    let kept = back_up(1).args(["--pin", "kept"]).run().outcome("created");
    cold.keys().iter().for_each(|key| cold.delete(key));
    let later = back_up(2).run().outcome("created");

    undelete(&cold).run().ok();
    assert_eq!(cold.entries(), [kept, later]);
    assert!(cold.has("backups/pins/kept.pin") && !cold.has("backups/pins/old.pin"));
}

#[test]
fn a_backup_that_an_idle_database_got_again_under_its_key_stays() {
    let (cold, history) = (minio::lockable_bucket(), fixture::history());
    follow(&cold, &history[..1]);
    let old = cold.entries().remove(0);
    cold.keys().iter().for_each(|key| cold.delete(key));
    follow(&cold, &history[..2]);
    let (later, new) = (cold.copy().contents(), cold.entries().remove(0));
    assert!(key(&old) == key(&new) && old != new);

    assert_eq!(undeleted(&undelete(&cold).run().ok().json()), [""; 0]);
    let now = cold.copy().contents();
    assert!(later.iter().all(|(key, hash)| now.get(key) == Some(hash)));
}
