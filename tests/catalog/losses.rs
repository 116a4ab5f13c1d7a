//! Objects that vanish, rot or come back behind the archiver's back.

use serde_json::json;

use crate::{
    helpers::*,
    support::{
        proxy::{Action, Proxy},
        *,
    },
};

#[test]
fn a_base_that_a_lifecycle_rule_took_is_not_healthy_and_the_follower_replaces_it() {
    let history = fixture::history();
    let cold = followed(&history[..3]);
    cold.delete(key(&cold.entries()[0]));
    assert_eq!(windows(&cold), []);
    assert_eq!(status(&history[2].bucket(), &cold).run().exits(3).json()["state"], "damaged");
    plan(&cold, &["--latest"]).run().fails(3).says("missing");

    archive_wal(&history[3].bucket(), &cold).run().ok().says("no base");
    archive_wal(&history[4].bucket(), &cold).run().ok();
    assert_eq!(windows(&cold), [(4, 5)]);
    status(&history[4].bucket(), &cold).run().ok();
    assert_eq!(rows(&cold, &["--latest"]), history[4].commit.digest);
}

#[test]
fn wal_that_cannot_reach_the_last_commit_fails_every_check_and_offers_the_one_before() {
    let history = fixture::history();
    type Loss = fn(&Bucket);
    let losses: [(Loss, u64); 3] = [
        (|cold| cold.delete(&wal::chunk_key(3)), 2),
        (|cold| cold.put(&wal::chunk_key(4), "junk"), 3),
        (|cold| cold.edit(&wal::chunk_key(2), |chunk| chunk[900] ^= 1), 1),
    ];
    for (lose, last_good) in losses {
        let cold = followed(&history[..4]);
        lose(&cold);
        let hint = plan(&cold, &["--latest"]).run().fails(3).hints().remove(0);
        let offered = archiver(hint).run().ok().json();
        let seq =
            offered["stoppedAt"]["commitSeq"].as_u64().or(offered["backup"]["commitSeq"].as_u64());
        assert_eq!(seq, Some(last_good));
        verify_all(&cold).run().exits(3);
        status(&history[3].bucket(), &cold).args(["--max-lag", "300d"]).run().exits(3);
    }
}

#[test]
fn a_rotten_base_is_passed_over_for_an_earlier_one() {
    let history = fixture::history();
    let cold = followed(&history[..2]);
    let rotten = backup(&history[1].bucket(), &cold).run().outcome("created");
    archive_wal(&history[2].bucket(), &cold).run().ok();
    cold.edit(key(&rotten), |bytes| bytes[1_000_000] ^= 1);
    let datadir = Datadir::new();
    restore(&cold, &datadir).arg("--latest").run().ok().says("damaged");
    assert_eq!(datadir.digest(), history[2].commit.digest);
}

#[test]
fn backups_that_an_older_lost_or_broken_index_lacks_are_found_and_named() {
    let (history, cold) = (fixture::history(), Bucket::dir());
    backup(&history[0].bucket(), &cold).run().ok();
    let older = cold.get(INDEX);
    let newer = backup(&history[3].bucket(), &cold).run().outcome("created");
    let latest = || {
        key(&plan(&cold, &["--latest"]).run().ok().says(key(&newer)).json()["backup"]).to_owned()
    };

    cold.put(INDEX, older.clone());
    assert_eq!(plan(&cold, &[]).run().ok().says(key(&newer)).json()["newer"]["commitSeq"], 4);
    assert_eq!(list(&cold).run().ok().says(key(&newer)).json()["unlisted"], json!([key(&newer)]));
    let verified = archiver(["verify", "--json"]).secondary(&cold).run().ok().says(key(&newer));
    assert!(keys(&verified.json()["results"]).contains(&key(&newer).into()));
    assert_eq!(latest(), key(&newer));

    cold.put(INDEX, "{\"version\": 1, \"backups\": [");
    assert_eq!(latest(), key(&newer));
    archiver(&plan(&cold, &[]).run().fails(3).hints()[0]).run().ok();
    cold.delete(INDEX);
    assert_eq!(latest(), key(&newer));

    // zeropg keeps no entry beside its archives.
    cold.put(INDEX, older);
    cold.delete(&sidecar(key(&newer)));
    assert_eq!(rows(&cold, &["--latest"]), history[3].commit.digest);
}

#[test]
fn a_mirror_keeps_its_tombstoned_archives_through_a_prune_with_no_rule() {
    let (cold, mirror) = (index::secondary(&index::daily(3, index::days_ago(1))), Bucket::dir());
    mirror.mirror(&cold);
    let deleted = keys(&prune(&cold).args(["--keep-last", "1"]).run().ok().json()["deleted"]);
    mirror.put(INDEX, cold.get(INDEX));
    let before = mirror.contents();
    assert_eq!(prune(&mirror).run().ok().json()["deleted"], json!([]));
    assert_eq!(mirror.contents(), before);
    assert_eq!(list(&mirror).run().ok().json()["tombstoned"], json!(deleted));
    archiver(["list"]).secondary(&mirror).run().ok().prints(&deleted[0]);
}

#[test]
fn a_restore_whose_backup_is_pruned_under_it_starts_again_or_says_so() {
    let history = fixture::history();
    for target in ["--latest", "--seq=1"] {
        let (cold, datadir) = (s3::bucket(), Datadir::new());
        let first = backup(&history[0].bucket(), &cold).run().outcome("created");
        let (later, store) = (history[1].bucket(), cold.clone());
        let proxy = Proxy::start(s3::endpoint(), move |request| {
            if request.is("GET", key(&first)) {
                backup(&later, &store).arg("--keep-last=1").run().ok();
            }
            Action::Pass
        });
        let run = restore(&cold.via(&proxy), &datadir).arg(target).run();
        if target == "--latest" {
            run.ok().says("prune");
            assert_eq!(datadir.digest(), history[1].commit.digest);
        } else {
            run.fails(1).says("was pruned");
            datadir.assert_absent();
        }
    }
}

#[test]
fn backups_that_are_no_bases_get_bases_beside_them_so_that_wal_can_be_pruned() {
    let (history, cold) = (fixture::history(), Bucket::dir());
    for (at, days) in [(0, 30), (1, 29), (4, 21), (5, 20), (6, 1)] {
        let primary = days_ago(&history[at], days);
        if at == 4 {
            let checkpoint = ["--method", "checkpoint", "--engine-dir"];
            backup(&primary, &cold).args(checkpoint).arg(tools::tool("engine")).run().ok();
        }
        archive_wal(&primary, &cold).run().ok();
    }
    backdate(&cold);
    prune(&cold).args(["--window-days", "7"]).run().ok();
    assert_eq!((windows(&cold), cold.has(&wal::chunk_key(1))), (vec![(5, 7)], false));
}

#[test]
fn following_with_no_window_is_warned_of() {
    let (primary, cold) = (fixture::small().bucket(), Bucket::dir());
    let doctor = || archiver(["doctor", "--follow-wal"]).primary(&primary).secondary(&cold);
    doctor().run().ok().prints("grows for ever");
    assert!(!doctor().arg("--window-days=14").run().ok().stdout.contains("grows for ever"));
    let run = archiver(["run", "--schedule", "@yearly", "--follow-wal"]);
    run.primary(&primary).secondary(&cold).spawn().wait_for_log("grows for ever");
}

#[test]
fn wal_that_goes_on_past_a_backup_listed_from_its_key_is_the_latest() {
    let history = fixture::history();
    let cold = followed(&history[..4]);
    let earlier_index = cold.get(INDEX);
    let entry = backup(&history[4].bucket(), &cold).run().outcome("created");
    cold.put(INDEX, earlier_index);
    cold.delete(&format!("{}.json", key(&entry)));
    archiver(["repair-index"]).secondary(&cold).run().ok();
    for state in &history[4..7] {
        archive_wal(&state.bucket(), &cold).run().ok();
    }
    status(&history[6].bucket(), &cold).run().ok();
    assert_eq!(plan(&cold, &["--latest"]).run().ok().json()["stoppedAt"]["commitSeq"], 7);
}

#[test]
fn wal_that_is_gone_altogether_is_warned_of_and_an_earlier_floor_is_repaired() {
    let (history, cold) = (fixture::history(), Bucket::dir());
    for state in &history[..6] {
        let primary = days_ago(state, 30);
        archive_wal(&primary, &cold).run().ok();
        if state.commit.seq == 5 {
            backup(&primary, &cold).run().ok();
        }
    }
    archive_wal(&history[6].bucket(), &cold).run().ok();
    backdate(&cold);
    prune(&cold).args(["--window-days", "7"]).run().ok();
    let set_floor = |chunk: u64| {
        cold.edit_json(INDEX, |index| {
            index["walFloor"] = json!({"window": 1, "lsn": "0/1", "chunk": chunk});
        });
    };
    let floor = cold.json(INDEX)["walFloor"]["chunk"].as_u64().unwrap();
    assert!(floor > 1, "the prune took no chunk");

    set_floor(u64::MAX);
    archive_wal(&history[6].bucket(), &cold).run().fails(3).says("walFloor");
    set_floor(1);
    verify_all(&cold).run().exits(3);
    archiver(["repair-index"]).secondary(&cold).run().ok();
    verify_all(&cold).run().ok();

    (floor..=7).for_each(|number| cold.delete(&wal::chunk_key(number)));
    plan(&cold, &["--latest"]).run().ok().says("may have been archived, and lost");
}
