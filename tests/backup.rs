//! `backup-once`: which commit it stores, under which name, and when it stores nothing.

mod support;

use chrono::{TimeDelta, Utc};
use serde_json::json;
use support::index::{self, days_ago, time};
use support::*;

#[test]
fn a_backup_is_listed_under_zeropgs_key_and_the_primary_is_only_read() {
    let state = fixture::small();
    let (primary, cold) = (state.copy(), Bucket::dir());
    let (before, manifest) = (primary.contents(), primary.json(MANIFEST));
    let started = Utc::now() - TimeDelta::milliseconds(1);

    let run = backup(&primary, &cold).run();
    assert_eq!(run.json()["retention"], json!(null));
    let entry = run.outcome("created");

    let expected_key = index::backup_key(state.commit.seq, time(&state.commit.committed_at));
    assert_eq!(key(&entry), expected_key);
    for (ours, theirs) in [
        ("commitSeq", "commitSeq"),
        ("committedAt", "committedAt"),
        ("sourceGeneration", "generation"),
        ("fencingToken", "fencingToken"),
        ("endLsn", "walSegments/3/endLsn"),
    ] {
        assert_eq!(entry.get(ours), manifest.pointer(&format!("/{theirs}")));
    }
    assert_eq!(entry["codec"], "gzip");
    assert_eq!(entry["method"], "stream");
    assert_eq!(entry["sha256"], sha256(&cold.get(&expected_key)));
    for field in ["observedAt", "createdAt"] {
        let at = time(entry[field].as_str().unwrap());
        assert!((started..=Utc::now()).contains(&at), "{field} of {entry}");
    }
    assert_eq!(cold.json(INDEX)["version"], 1);
    assert_eq!(cold.json(&sidecar(&expected_key)), entry);
    assert_eq!(list(&cold).run().ok().json()["backups"], json!([entry]));
    assert_eq!(cold.entries(), [entry]);
    cold.assert_consistent();
    assert_eq!(primary.contents(), before);
}

#[test]
fn an_unchanged_commit_is_stored_once_without_reading_the_snapshot() {
    let (primary, cold) = (fixture::small().copy(), Bucket::dir());
    let first = backup(&primary, &cold).run().outcome("created");
    let before = cold.contents();
    primary.delete(&primary.snapshot_key());
    // A new writer life stamps its token on the same commit.
    primary.edit_json(MANIFEST, |m| m["fencingToken"] = json!(2));

    assert_eq!(backup(&primary, &cold).run().outcome("unchanged"), first);
    assert_eq!(cold.contents(), before);
}

#[test]
fn a_backup_prunes_whether_or_not_the_commit_is_new() {
    let (history, cold) = (fixture::history(), Bucket::dir());
    let first = backup(&history[0].bucket(), &cold).run().outcome("created");
    let second = backup(&history[1].bucket(), &cold).run().outcome("created");

    for (keep, outcome, deleted) in [("2", "created", first), ("1", "unchanged", second)] {
        let run = backup(&history[2].bucket(), &cold).args(["--keep-last", keep]).run();
        assert_eq!(keys(&run.json()["retention"]["deleted"]), [key(&deleted)]);
        run.outcome(outcome);
        assert!(!cold.has(&sidecar(key(&deleted))));
        cold.assert_consistent();
    }
}

#[test]
fn a_listed_backup_that_is_gone_or_cut_short_is_replaced_while_its_commit_is_current() {
    let (primary, cold) = (fixture::small().bucket(), Bucket::dir());
    let entry = backup(&primary, &cold).run().outcome("created");
    cold.delete(key(&entry));
    let entry = backup(&primary, &cold).run().outcome("created");
    cold.assert_consistent();

    cold.edit(key(&entry), |bytes| bytes.truncate(100_000));
    let entry = backup(&primary, &cold).run().outcome("created");
    assert_eq!(cold.entries(), [entry]);
    cold.assert_consistent();
}

#[test]
fn a_primary_without_a_manifest_fails_the_run_and_nothing_is_pruned() {
    let cold = index::secondary(&index::daily(3, days_ago(1)));
    let before = cold.contents();
    let empty = Bucket::dir();
    let run = backup(&empty, &cold).args(["--keep-last", "1"]).run();
    assert_eq!(run.json()["retention"], json!(null));
    let result = run.exits(3).says("manifest").json();
    assert_eq!((&result["outcome"], &result["backup"]), (&json!("skipped"), &json!(null)));
    assert_eq!(cold.contents(), before);
}

#[test]
fn a_database_that_moved_away_is_skipped() {
    let primary = fixture::small().copy();
    primary.edit_json(MANIFEST, |m| m["movedTo"] = json!("rds-main"));
    let cold = index::secondary(&index::daily(3, days_ago(1)));
    let before = cold.contents();
    let run = backup(&primary, &cold).args(["--keep-last", "1"]).run();
    assert_eq!(run.says("moved").outcome("skipped"), json!(null));
    assert_eq!(cold.contents(), before);
}

#[test]
fn a_primary_directory_that_does_not_exist_is_an_error() {
    let parent = Bucket::dir();
    let typo = Bucket::at(parent.path("typo"));
    backup(&typo, &Bucket::dir()).run().fails(1).says(typo.url());
    assert!(!parent.path("typo").exists());
}

#[test]
fn a_secondary_directory_is_created_only_if_its_parent_exists() {
    let (primary, parent) = (fixture::small().bucket(), Bucket::dir());
    let unmounted = Bucket::at(parent.path("mnt/cold"));
    backup(&primary, &unmounted).run().fails(1).says("mnt");
    assert!(!parent.path("mnt").exists());

    let cold = Bucket::at(parent.path("cold"));
    backup(&primary, &cold).run().outcome("created");
    assert_eq!(cold.entries().len(), 1);
}

#[test]
fn a_dry_run_writes_and_deletes_nothing() {
    let primary = fixture::small().bucket();
    let cold = index::secondary(&index::daily(3, days_ago(400)));
    let before = cold.contents();
    let dry = ["--dry-run", "--keep-last", "1"];
    backup(&primary, &cold).args(dry).run().ok();
    assert_eq!(cold.contents(), before);

    let new = Bucket::at(cold.path("new"));
    backup(&primary, &new).args(dry).run().ok();
    assert!(!cold.path("new").exists());
}

#[test]
fn the_highest_numbered_manifest_wins() {
    let history = fixture::history();
    let (primary, cold) = (history[3].copy(), Bucket::dir());
    primary.put(MANIFEST, history[0].bucket().get(MANIFEST));
    for (number, state) in [(9, &history[1]), (10, &history[2])] {
        let manifest = state.bucket().get(MANIFEST);
        primary.put(&format!("manifest/{number:020}.json"), manifest);
    }
    primary.put("manifest/notes.txt", "not a manifest");

    let entry = backup(&primary, &cold).run().outcome("created");
    assert_eq!(entry["commitSeq"], history[2].commit.seq);
    assert_eq!(Datadir::restored(&cold).digest(), history[2].commit.digest);

    primary.delete(MANIFEST);
    backup(&primary, &cold).run().outcome("unchanged");
}

#[test]
fn a_rolled_back_primary_that_commits_again_is_backed_up_as_the_newest() {
    let (history, cold) = (fixture::history(), Bucket::dir());
    let abandoned = backup(&history[3].bucket(), &cold).run().outcome("created");
    let primary = history[0].copy();
    let commit = peer::write(&primary, &["--commits", "1"]);
    assert!(commit.seq < history[3].commit.seq);

    let entry = backup(&primary, &cold).run().outcome("created");
    let listed = list(&cold).run().ok().json();
    assert_eq!(keys(&listed["backups"]), [key(&abandoned), key(&entry)]);
    prune(&cold).args(["--keep-last", "1"]).run().ok();
    assert_eq!(Datadir::restored(&cold).digest(), commit.digest);
}

#[test]
fn a_primary_rolled_back_to_a_listed_commit_makes_it_the_newest_again() {
    let (history, cold) = (fixture::history(), Bucket::dir());
    let early = backup(&history[0].bucket(), &cold).run().outcome("created");
    let late = backup(&history[1].bucket(), &cold).run().outcome("created");

    backup(&history[0].bucket(), &cold).run().outcome("unchanged");
    let listed = list(&cold).run().ok().json();
    assert_eq!(keys(&listed["backups"]), [key(&late), key(&early)]);
    cold.assert_consistent();
}

#[test]
fn no_wrong_clock_stops_a_new_backup_from_being_the_newest() {
    let (history, cold) = (fixture::history(), Bucket::dir());
    let ahead = history[0].copy_at(time("2099-01-01T00:00:00Z"));
    backup(&ahead, &cold).run().outcome("created");
    cold.edit_json(INDEX, |index| {
        index["backups"][0]["createdAt"] = json!("2099-01-01T00:00:02.000Z");
        index["backups"][0]["observedAt"] = json!("2099-01-01T00:00:01.000Z");
    });

    let behind = history[1].copy_at(time("2001-01-01T00:00:00Z"));
    let run = backup(&behind, &cold).args(["--keep-last", "1"]).run();
    let entry = run.outcome("created");
    let restored = restore(&cold, Datadir::new().path()).run().ok().json();
    assert_eq!(key(&restored["backup"]), key(&entry));
}

#[test]
fn two_commits_that_zeropg_would_give_one_key_are_both_stored() {
    let at = time("2026-06-13T02:00:05.100Z");
    let (first, second) = (&fixture::history()[1], fixture::second_generation());
    assert_eq!(first.commit.seq, second.commit.seq);
    let cold = Bucket::dir();
    let a = backup(&first.copy_at(at), &cold).run().outcome("created");
    let b = backup(&second.copy_at(at), &cold).run().outcome("created");

    assert_ne!(key(&a), key(&b));
    assert!(key(&b).ends_with(".tar.gz"), "{b}");
    assert_eq!(cold.entries(), [a, b]);
    cold.assert_consistent();
}

#[test]
fn one_commit_of_200_mb_of_wal_is_backed_up_without_holding_it_and_restores() {
    let (state, cold) = (fixture::huge_commit(), Bucket::dir());
    let primary = state.bucket();
    let segment = primary.path(&primary.segment_keys().pop().unwrap());
    assert!(segment.metadata().unwrap().len() > 200 << 20);

    let (run, peak_mib) = backup(&primary, &cold).run_with_peak_memory();
    run.outcome("created");
    // Loose enough for the code of a debug build. The benchmark holds the real bound.
    assert!(peak_mib < 128, "the backup took {peak_mib} MiB");
    assert_eq!(Datadir::restored(&cold).digest(), state.commit.digest);
}

#[test]
fn a_dry_run_shows_what_the_prune_after_the_real_run_deletes() {
    let (history, cold) = (fixture::history(), Bucket::dir());
    let old = backup(&history[0].bucket(), &cold).run().outcome("created");
    let run = |flags: &[&str]| {
        let run = backup(&history[1].bucket(), &cold).args(["--keep-last", "1"]).args(flags).run();
        run.ok().json()["retention"]["deleted"].take()
    };
    let planned = run(&["--dry-run"]);
    assert_eq!((keys(&planned), cold.entries()), (vec![key(&old).into()], vec![old.clone()]));
    assert_eq!(run(&[]), planned);
}

#[test]
fn a_secondary_inside_the_primary_and_a_copy_that_is_not_encrypted_are_pointed_out() {
    let primary = fixture::small().copy();
    let cold = Bucket::at(primary.path("cold"));
    backup(&primary, &cold).run().ok().says("inside the primary");
    let recipient = age::pq::Identity::generate().to_public().to_string();
    let run = backup(&primary, &cold).args(["--encrypt-to", &recipient]).run();
    run.says("unencrypted").outcome("created");
}
