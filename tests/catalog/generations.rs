//! A wiped or replaced primary never costs the real database, and never looks healthy.

use serde_json::json;

use crate::{helpers::*, support::*};

#[test]
fn a_new_database_is_backed_up_with_a_warning_and_one_command_brings_the_real_one_back() {
    let (history, fresh, place) = (fixture::history(), fixture::second_generation(), Bucket::dir());
    let (cold, primary) = (followed(&history[..4]), Bucket::at(place.path("db")));
    primary.mirror(&fresh.bucket());
    let unhealthy = || status(&primary, &cold).args(["--max-lag", "300d"]).run().exits(3);
    assert_eq!(unhealthy().json()["state"], "replaced", "even before its first backup");

    let run = backup(&primary, &cold).run().says("warning").says("replaced");
    let hints = run.hints();
    run.outcome("created");
    assert_eq!(unhealthy().json()["state"], "replaced");
    verify_all(&cold).run().exits(3).says("--generation");
    archiver(["doctor"]).primary(&primary).secondary(&cold).run().exits(3).says("same database");
    let refused = plan(&cold, &["--latest"]).run().fails(2).says(" MB");
    let choices = refused.hints().into_iter().map(|hint| archiver(hint).run().ok().json());
    let choices = Vec::from_iter(choices.map(|it| it["backup"]["sourceGeneration"].clone()));
    assert_eq!(choices, [generation(&history[0]), generation(&fresh)]);

    archiver(&hints[0]).run().ok();
    let restored = Bucket::at(place.path("db-restored"));
    assert_eq!(rows_in_primary(restored.url()), history[3].commit.digest);
    // zeropg carries the restore's note through a commit and a compaction.
    peer::write(&restored, &["--commits", "2", "--compact-every", "2"]);
    let entry = backup(&restored, &cold).run().outcome("created");
    assert_eq!(
        entry["restoredFrom"],
        json!({"generation": generation(&history[0]), "commitSeq": 4})
    );
    status(&restored, &cold).run().ok();
    verify_all(&cold).run().ok();
}

#[test]
fn nothing_of_the_earlier_database_is_pruned_until_the_change_is_accepted() {
    let (history, fresh, cold) = (fixture::history(), fixture::second_generation(), Bucket::dir());
    for state in &history[..3] {
        backup(&state.bucket(), &cold).run().ok();
    }
    let back_up = || backup(&fresh.bucket(), &cold).args(["--keep-last=1", "--keep-generations=1"]);
    back_up().run().outcome("created");
    // The mark is beside the archive too.
    cold.delete(INDEX);
    back_up().run().ok().says("replaced");
    assert_eq!(cold.entries().len(), 4);

    assert_eq!(accept(&cold).run().ok().json()["replaced"], generation(&history[0]));
    assert!(accept(&cold).run().ok().json()["replaced"].is_null());
    status(&fresh.bucket(), &cold).run().ok();
    assert_eq!(
        plan(&cold, &["--latest"]).run().ok().json()["backup"]["commitSeq"],
        fresh.commit.seq
    );
    back_up().run().outcome("unchanged");
    assert_eq!(cold.entries().len(), 1);
    accept(&Bucket::dir()).run().fails(1).says("no backups");
}

#[test]
fn a_database_that_began_in_a_wiped_secondary_waits_once_the_earlier_backups_are_put_back() {
    let (real, wiped, fresh) =
        (Bucket::dir(), Bucket::dir(), fixture::second_generation().bucket());
    for state in &fixture::history()[..3] {
        backup(&state.bucket(), &real).run().ok();
    }
    backup(&fresh, &wiped).run().ok();
    for index in [Some(&real), Some(&wiped), None] {
        for is_repaired in [true, false] {
            let cold = Bucket::dir();
            for store in [&real, &wiped] {
                store.keys().iter().for_each(|key| cold.put(key, store.get(key)));
            }
            match index {
                Some(store) => cold.put(INDEX, store.get(INDEX)),
                None => cold.delete(INDEX),
            }
            let repair = || archiver(["repair-index"]).secondary(&cold).run().ok();
            if is_repaired {
                repair().says("another database");
            }
            plan(&cold, &["--latest"]).run().fails(2).says("nobody has accepted");
            backup(&fresh, &cold).args(["--keep-last=1", "--keep-generations=1"]).run().ok();
            assert_eq!(cold.entries().len(), 4);
            status(&fresh, &cold).run().exits(3);

            accept(&cold).run().ok();
            repair();
            status(&fresh, &cold).run().ok();
        }
    }
}

#[test]
fn a_setting_accepts_every_change() {
    let (cold, fresh) = (followed(&fixture::history()[..1]), fixture::second_generation().bucket());
    let run = backup(&fresh, &cold).env("ARCHIVER_AUTO_ACCEPT", "true").run().ok();
    assert!(!run.stderr.contains("warning"), "{run}");
    status(&fresh, &cold).run().ok();
    cold.delete(INDEX);
    backup(&fresh, &cold).run().ok();
    status(&fresh, &cold).run().ok();
}

#[test]
fn an_earlier_generation_keeps_its_last_commit_long_after_its_window() {
    let (history, fresh, cold) = (fixture::history(), fixture::second_generation(), Bucket::dir());
    for state in &history[..4] {
        archive_wal(&days_ago(state, 40), &cold).run().ok();
    }
    let primary = fresh.copy();
    for (days, compact) in [(39, "9"), (38, "9"), (30, "1"), (20, "1"), (0, "9")] {
        peer::write(&primary, &["--commits", "1", "--compact-every", compact]);
        primary.edit_json(MANIFEST, |it| {
            it["committedAt"] = index::stamp(index::days_ago(days)).into()
        });
        archive_wal(&primary, &cold).run().ok();
        backup(&primary, &cold).run().ok();
    }
    accept(&cold).run().ok();
    backdate(&cold);
    let pruned = prune(&cold).args(["--window-days", "14"]).run().ok().json();
    assert!(pruned["walObjectsDeleted"].as_u64() > Some(0), "{pruned}");

    let real = ["--latest", "--generation", &generation(&history[0])];
    assert_eq!(rows(&cold, &real), history[3].commit.digest);
    let before = windows(&cold);
    verify_all(&cold).run().ok();
    cold.edit_json(INDEX, |index| *index = json!({"version": 1, "backups": index["backups"]}));
    archiver(["repair-index"]).secondary(&cold).run().ok();
    verify_all(&cold).run().ok();
    assert_eq!(windows(&cold), before);

    prune(&cold).args(["--window-days=14", "--keep-generations=1"]).run().ok();
    assert_eq!((windows(&cold), cold.has(&wal::chunk_key(1))), (before[1..].into(), false));
}

#[test]
fn a_vanished_database_fails_the_run_and_the_printed_command_brings_it_back() {
    let history = fixture::history();
    let (cold, wiped) = (followed(&history[..3]), Bucket::dir());
    backup(&wiped, &Bucket::dir()).run().outcome("skipped");
    archive_wal(&wiped, &cold).run().exits(3).says("vanished");
    let run = backup(&wiped, &cold).run().exits(3).says("vanished");
    archiver(&run.hints()[0]).run().ok();
    assert_eq!(rows_in_primary(wiped.url()), history[2].commit.digest);
    backup(&wiped, &cold).run().outcome("created");
    status(&wiped, &cold).run().ok();
}

#[test]
fn two_databases_on_one_secondary_prune_nothing_of_each_other() {
    let (history, other, cold) = (fixture::history(), fixture::second_generation(), Bucket::dir());
    let back_up = |primary: &Bucket| backup(primary, &cold).args(["--keep-last", "1"]).run();
    back_up(&history[0].bucket()).ok();
    back_up(&other.bucket()).ok();
    for state in &history[1..4] {
        let run = back_up(&state.bucket()).exits(3).says("two databases");
        assert_eq!(run.json()["outcome"], "created");
        back_up(&other.bucket()).exits(3);
    }
    assert_eq!(cold.entries().len(), 5);
    archiver(["doctor"]).primary(&history[3].bucket()).secondary(&cold).run().exits(3);
    accept(&cold).run().ok();
    back_up(&other.bucket()).ok();
}

#[test]
fn a_time_that_two_generations_hold_is_refused_with_both() {
    let (history, cold) = (fixture::history(), Bucket::dir());
    for name in ["aaaa", "bbbb"] {
        for state in &history[..3] {
            let primary = state.copy();
            primary.edit_json(MANIFEST, |it| it["generation"] = name.into());
            archive_wal(&primary, &cold).arg("--auto-accept").run().ok();
        }
    }
    let refused = plan(&cold, &["--to-time", &history[1].commit.committed_at]).run().fails(2);
    let choices = refused.hints().into_iter().map(|hint| archiver(hint).run().ok().json());
    let choices = Vec::from_iter(choices.map(|it| it["backup"]["sourceGeneration"].clone()));
    assert_eq!(choices, ["bbbb", "aaaa"]);
}

#[test]
fn a_fleet_is_held_to_the_same_rules() {
    let (state, key, fleet, cold) = (fixture::small(), Key::new(), Bucket::dir(), Bucket::dir());
    archiver(["verify", "--fleet"]).secondary(&cold).run().fails(1).says("no backups");
    let member = |name: &str| Bucket::at(fleet.path(name));
    for name in ["kept", "replaced", "wiped"] {
        member(name).mirror(&state.bucket());
    }
    let back_up = || backup(&fleet, &cold).arg("--fleet");
    back_up().args(key.encrypt_to()).run().ok();
    assert_eq!(back_up().run().exits(2).says("--allow-unencrypted").json()["failed"], 3);

    member("replaced").mirror(&fixture::second_generation().bucket());
    std::fs::remove_dir_all(fleet.path("wiped")).unwrap();
    let run = back_up().args(key.encrypt_to()).run().exits(3).says("vanished").says("new one");
    assert_eq!((&run.json()["failed"], &run.json()["total"]), (&json!(1), &json!(3)));
    back_up().args(key.encrypt_to()).arg("--ignore-vanished").run().ok();
}

#[test]
fn a_lost_end_of_the_earlier_generations_wal_is_not_passed_over() {
    let (history, fresh) = (fixture::history(), fixture::second_generation().bucket());
    let real = ["--latest", "--generation", &generation(&history[0])];
    let (deleted, cut) = (followed(&history[..4]), followed(&history[..4]));
    archive_wal(&fresh, &deleted).run().ok();
    deleted.delete(&wal::chunk_key(4));
    cut.put(&wal::chunk_key(4), "cut short");
    backup(&fresh, &cut).run().ok();
    for cold in [deleted, cut] {
        let refused = plan(&cold, &real).run().fails(3).says("chunk 4");
        assert_eq!(archiver(&refused.hints()[0]).run().ok().json()["stoppedAt"]["commitSeq"], 3);
        plan(&cold, &["--latest", "--generation", &generation_in(&fresh)]).run().ok();
    }
}

#[test]
fn a_time_that_was_pruned_does_not_give_the_database_that_had_been_replaced() {
    let (history, fresh, cold) = (fixture::history(), fixture::second_generation(), Bucket::dir());
    backup(&days_ago(&fresh, 60), &cold).run().ok();
    backup(&days_ago(&history[3], 16), &cold).args(["--auto-accept"]).run().ok();
    backdate(&cold);
    plan(&cold, &["--to-time", "25d ago"]).run().fails(1);
    let asked = ["--to-time", "25d ago", "--generation", &generation(&fresh)];
    plan(&cold, &asked).run().ok().says("known to be complete");
}

#[test]
fn a_replaced_generation_that_returns_through_the_follower_fails_the_run() {
    let (history, restored) = (fixture::history(), Bucket::dir());
    let cold = followed(&history[..3]);
    archiver(["restore", "--latest", "--into-primary", restored.url()]).secondary(&cold).run().ok();
    backup(&restored, &cold).run().outcome("created");
    archive_wal(&history[3].bucket(), &cold).run().exits(3).says("share the secondary");
    plan(&cold, &["--latest"]).run().fails(2);
    accept(&cold).run().ok();
    assert_eq!(rows(&cold, &["--latest"]), history[3].commit.digest);
}

#[test]
fn restoring_the_new_empty_database_accepts_nothing() {
    let (history, restored) = (fixture::history(), Bucket::dir());
    let cold = followed(&history[..3]);
    backup(&fixture::second_generation().bucket(), &cold).run().ok();
    archiver(["restore", "--into-primary", restored.url()]).secondary(&cold).run().ok();
    backup(&restored, &cold).run().ok().says(&generation(&history[0]));
    assert_eq!(status(&restored, &cold).run().exits(3).json()["state"], "replaced");
}

#[test]
fn an_archive_of_a_new_database_that_has_no_entry_accepts_nothing() {
    let (history, fresh, other) = (fixture::history(), fixture::second_generation(), Bucket::dir());
    let cold = Bucket::dir();
    for state in &history[..4] {
        archive_wal(&days_ago(state, 1), &cold).run().ok();
    }
    let entry = backup(&fresh.bucket(), &other).run().outcome("created");
    cold.put(key(&entry), other.get(key(&entry)));
    assert_eq!(plan(&cold, &["--latest"]).run().ok().json()["stoppedAt"]["commitSeq"], 4);

    archiver(["repair-index"]).secondary(&cold).run().ok();
    plan(&cold, &["--latest"]).run().fails(2).says(&generation(&history[0]));
    verify_all(&cold).run().exits(3);
    backup(&fresh.bucket(), &cold).run().ok().says("replaced");
    assert_eq!(status(&fresh.bucket(), &cold).run().exits(3).json()["state"], "replaced");
}
