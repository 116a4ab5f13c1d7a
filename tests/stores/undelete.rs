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
fn a_database_that_began_while_the_backups_were_hidden_waits_to_be_accepted() {
    let (cold, new) = (minio::lockable_bucket(), fixture::second_generation().bucket());
    let back_up = |primary: &Bucket| on(&cold, "backup-once").primary(primary);
    for state in &fixture::history()[..2] {
        back_up(&state.bucket()).run().ok();
    }
    cold.keys().iter().for_each(|key| cold.delete(key));
    back_up(&new).run().ok();

    undelete(&cold).run().ok().says("another database");
    on(&cold, "status").primary(&new).run().exits(3).prints("replaced");
    restore_from(&cold, &Datadir::new()).arg("--latest").run().fails(2);
    back_up(&new).args(["--keep-last", "1", "--keep-generations", "1"]).run().ok();
    assert_eq!(cold.entries().len(), 3);

    on(&cold, "accept").run().ok();
    undelete(&cold).run().ok();
    on(&cold, "status").primary(&new).run().ok();
}

#[test]
fn after_two_new_databases_the_real_one_is_offered_and_the_place_of_its_last_commit_is_named() {
    let cold = locked_backup_and_wal();
    let real = cold.entries()[0]["sourceGeneration"].as_str().unwrap().to_owned();
    wipe(&cold);
    // With the first accepted, only the undelete can tell that it replaced anything.
    let new = fixture::second_generation();
    on(&cold, "archive-wal").primary(&new.bucket()).arg("--auto-accept").run().ok();
    let newer = new.copy_at(days_ago(0));
    newer.edit_json(MANIFEST, |it| it["generation"] = "cccc".into());
    on(&cold, "backup-once").primary(&newer).run().ok();

    let run = undelete(&cold).run().ok().says(&format!("than generation {real}"));
    let report = run.json();
    run.says(&format!("commit 4, is only in {}", report["earlierWal"][0]["url"].as_str().unwrap()));
    assert_the_last_commit_restores(&place_of_earlier_wal(&cold, &report));
    restore_from(&cold, &Datadir::new()).arg("--latest").run().fails(2).says(&real).says("cccc");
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

fn wipe(cold: &Cloud) {
    cold.keys().iter().for_each(|key| cold.delete(key));
}

fn erase_versions(cold: &Cloud, key: &str) {
    cold.version_ids(key).iter().for_each(|id| cold.delete(&format!("{key}?versionId={id}")));
}

fn overwrite_with_junk_of_its_size(cold: &Cloud, key: &str) {
    cold.put(key, vec![b'x'; cold.get(key).len()]);
}

/// The first and last chunk of each WAL object, in the order of upload.
type Order<'a> = &'a [(usize, usize)];

fn upload(source: &Cloud, cold: &Cloud, order: Order) {
    let (chunks, rest): (Vec<_>, Vec<_>) =
        source.keys().into_iter().partition(|key| key.starts_with("wal/"));
    assert_eq!(Some(chunks.len()), order.iter().map(|it| it.1).max());
    rest.iter().for_each(|key| cold.put(key, source.get(key)));
    for &(first, last) in order {
        let held = &chunks[first - 1..last];
        let pack = format!("wal/{last:020}-{first:020}.pack");
        let bytes: Vec<_> = held.iter().flat_map(|key| source.get(key)).collect();
        cold.put(if first == last { &held[0] } else { &pack }, bytes);
    }
}

#[test]
fn a_chain_that_was_uploaded_out_of_order_stays_one_chain() {
    let source = locked_backup_and_wal();
    let orders: [Order; 4] = [
        &[(1, 1), (2, 2), (4, 4), (3, 3)],
        &[(1, 1), (3, 3), (2, 2), (4, 4)],
        &[(4, 4), (2, 2), (1, 3), (1, 1)],
        &[(3, 4), (1, 2)],
    ];
    for order in orders {
        let cold = minio::lockable_bucket();
        upload(&source, &cold, order);
        wipe(&cold);
        assert_eq!(undelete(&cold).run().ok().json()["earlierWal"], json!([]), "{order:?}");
        assert_the_last_commit_restores(&cold);
    }
}

#[test]
fn a_second_chain_that_was_uploaded_out_of_order_is_one_chain_too() {
    let (cold, source, history) = (locked_backup_and_wal(), minio::bucket(), fixture::history());
    follow(&source, &history[3..6]);
    wipe(&cold);
    upload(&source, &cold, &[(3, 3), (1, 1), (2, 2)]);
    wipe(&cold);
    let report = undelete(&cold).run().ok().json();
    assert_eq!(report["earlierWal"].as_array().unwrap().len(), 1);
    assert_restores(&cold, &history[5]);
}

#[test]
fn a_foreign_chunk_never_wins_by_an_overwrite_and_is_reported_where_it_is_the_only_version() {
    let (cold, other, history) = (minio::lockable_bucket(), minio::bucket(), fixture::history());
    follow(&cold, &history[..4]);
    follow(&other, &history[4..6]);
    let second = format!("wal/{:020}.chunk", 2);
    cold.put(&second, other.get(&second));
    assert_eq!(undelete(&cold).run().ok().json()["earlierWal"], json!([]));
    assert_the_last_commit_restores(&cold);

    erase_versions(&cold, &second);
    cold.put(&second, other.get(&second));
    undelete(&cold).run().exits(3).says("foreign");
}

fn place_of_earlier_wal(cold: &Cloud, report: &Value) -> Cloud {
    let url = report["earlierWal"][0]["url"].as_str().unwrap();
    cold.at(url.splitn(4, '/').last().unwrap().trim_end_matches('/'))
}

#[test]
#[expect(deprecated, reason = "`age-keygen` makes X25519 keys unless it is asked for others")]
fn after_two_wipes_each_chain_gets_the_backup_with_its_own_recipients() {
    use age::secrecy::ExposeSecret;
    let (cold, history, keys) = (minio::lockable_bucket(), fixture::history(), Bucket::dir());
    for name in ["k1", "k2"] {
        let identity = age::x25519::Identity::generate();
        keys.put(name, identity.to_string().expose_secret());
        let encrypt = ["--encrypt-to", &identity.to_public().to_string()];
        for state in &history[..2] {
            on(&cold, "archive-wal").primary(&state.bucket()).args(encrypt).run().ok();
        }
        wipe(&cold);
    }
    let report = undelete(&cold).run().ok().json();
    assert_eq!(undeleted(&undelete(&cold).run().ok().json()), [""; 0]);
    for (place, name) in [(&cold, "k2"), (&place_of_earlier_wal(&cold, &report), "k1")] {
        let target = Datadir::new();
        restore_from(place, &target)
            .args(["--latest", "--identity"])
            .arg(keys.path(name))
            .run()
            .ok();
        assert_eq!(target.digest(), history[1].commit.digest);
    }
}

#[test]
fn junk_of_the_right_size_never_passes_for_a_backup_that_was_stored_again() {
    let (cold, history) = (minio::lockable_bucket(), fixture::history());
    follow(&cold, &history[..1]);
    wipe(&cold);
    follow(&cold, &history[..2]);
    let archive = key(&cold.entries()[0]).to_owned();
    overwrite_with_junk_of_its_size(&cold, &archive);
    assert_eq!(undeleted(&undelete(&cold).run().ok().json()), [archive.as_str()]);
    assert_restores(&cold, &history[1]);

    let (junk, entry) =
        (vec![b'x'; cold.get(&archive).len()], cold.get(&format!("{archive}.json")));
    wipe(&cold);
    cold.put(&archive, junk.clone());
    cold.put(&format!("{archive}.json"), entry.clone());
    undelete(&cold).run().ok();
    assert_restores(&cold, &history[1]);

    erase_versions(&cold, &archive);
    cold.put(&format!("{archive}.json"), entry);
    cold.put(&archive, junk);
    undelete(&cold).run().exits(3).says(&archive);
}

#[test]
fn the_place_of_the_earlier_wal_is_undeleted_too_and_fails_the_run_if_it_cannot_restore() {
    let (cold, history) = (minio::lockable_bucket(), fixture::history());
    follow(&cold, &history[..4]);
    wipe(&cold);
    follow(&cold, &history[4..6]);
    let first = undelete(&cold).run().ok().json();
    let aside = place_of_earlier_wal(&cold, &first);
    let base = key(&aside.entries()[0]).to_owned();
    on(&cold, "prune").args(["--keep-last", "1"]).run().ok();
    assert!(!cold.has(&base));
    wipe(&cold);
    assert_eq!(undelete(&cold).run().ok().json()["earlierWal"], first["earlierWal"]);
    assert_the_last_commit_restores(&aside);

    overwrite_with_junk_of_its_size(&aside, &base);
    undelete(&cold).run().ok();
    assert_the_last_commit_restores(&aside);

    erase_versions(&aside, &base);
    aside.put(&base, NOTE);
    let run = undelete(&cold).run().exits(3).says("before-");
    assert_eq!(run.json()["earlierWal"][0]["windows"], json!([]));
}

#[test]
fn what_has_no_version_left_fails_the_run() {
    let (cold, history) = (minio::lockable_bucket(), fixture::history());
    follow(&cold, &history[..2]);
    let (last, base) = (cold.keys().pop().unwrap(), key(&cold.entries()[0]).to_owned());
    let version = cold.version_ids(&last).remove(0);
    wipe(&cold);
    cold.delete(&format!("{last}?versionId={version}"));
    undelete(&cold).run().exits(3).says(&format!("no version of {last}"));
    erase_versions(&cold, &base);
    undelete(&cold).run().exits(3).says(&format!("no version of {base}"));
}

#[test]
fn an_undelete_that_finds_nothing_names_the_cause() {
    let (cold, unversioned) = (minio::lockable_bucket(), minio::bucket());
    seed(&cold.at("fleet/acme"), &daily(1, days_ago(1)));
    seed(&unversioned, &daily(1, days_ago(1)));
    wipe(&cold);
    undelete(&cold.at("fleet")).run().fails(2).says("fleet/acme").says("--fleet");
    undelete(&cold.at("feet")).run().fails(2).says("check the URL");
    undelete(&unversioned).run().fails(2).says("keeps no versions");
    wipe(&unversioned);
    undelete(&unversioned).run().fails(2).says("keeps no versions");
}

#[test]
fn a_copy_from_before_the_wipe_is_kept_and_a_new_place_is_advised() {
    let (cold, old, history) = (locked_backup_and_wal(), minio::bucket(), fixture::history());
    on(&cold, "copy").copy_on(&old).run().ok();
    wipe(&cold);
    follow(&cold, &history[4..6]);
    undelete(&cold).run().ok();
    on(&cold, "copy").copy_on(&old).run().fails(2).says("after a wipe").says("--copy-to at a new");
    on(&cold, "copy").copy_on(&minio::bucket()).run().ok();
    assert_the_last_commit_restores(&old);
}
