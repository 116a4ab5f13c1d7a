//! A prune keeps every base and chunk that its window needs.

use chrono::TimeDelta;

use crate::{scenario::*, support::*};

/// Follows the scenario with a backup at each of `bases`, as if its commits had been a day apart and
/// the last one had been now.
fn aged(count: usize, bases: &[usize]) -> Bucket {
    let cold = Bucket::dir();
    for (at, state) in scenario()[..count].iter().enumerate() {
        let time = index::days_ago((count - 1 - at) as i64) - TimeDelta::hours(1);
        let primary = state.copy_at(time);
        archive_wal(&primary, &cold).run().ok();
        if bases.contains(&at) {
            backup(&primary, &cold).run().ok();
        }
    }
    cold.edit_json(INDEX, |index| {
        for entry in index["backups"].as_array_mut().unwrap() {
            entry["rankedAt"] = entry["observedAt"].clone();
            entry["createdAt"] = entry["committedAt"].clone();
            entry["observedAt"] = entry["committedAt"].clone();
        }
    });
    cold
}

#[test]
fn a_prune_without_a_window_keeps_all_wal_and_its_first_base() {
    let cold = aged(6, &[2, 5]);
    let (first, wal) = (cold.entries().remove(0), wal_keys(&cold));
    let pruned = prune(&cold).args(["--keep-last", "1"]).run().ok().json();
    assert_eq!(index::reasons(&pruned, &first), ["wal-base"]);
    assert_eq!((cold.entries().len(), wal_keys(&cold)), (2, wal));
    assert_eq!(windows(&cold), [(1, 6)]);
}

#[test]
fn a_window_keeps_the_base_before_it_and_lets_older_wal_go() {
    let scenario = scenario();
    let cold = aged(RAGGED + 1, &[COMPACTION + 1, RAGGED]);
    let before = cold.contents();
    let planned = prune(&cold).args(["--window-days", "3", "--dry-run"]).run().ok().json();
    assert_eq!(cold.contents(), before);
    let pruned = prune(&cold).args(["--window-days", "3"]).run().ok().json();
    assert_eq!(pruned["walObjectsDeleted"], planned["walObjectsDeleted"]);
    assert_eq!(pruned["walObjectsDeleted"], COMPACTION);

    let seq = |at: usize| scenario[at].commit.seq;
    assert_eq!(windows(&cold), [(seq(COMPACTION + 1), seq(RAGGED))]);
    archiver(["verify", "--all"]).secondary(&cold).run().ok();
    plan(&cold, "--seq", seq(2)).run().fails(1);
    assert_eq!(rows_at(&cold, "--seq", seq(NEW_LIFE)), scenario[NEW_LIFE].commit.digest);
    follow(&scenario[RAGGED + 1..=RAGGED + 1], &cold);
}

#[test]
fn a_repaired_index_knows_again_which_wal_was_pruned() {
    let scenario = scenario();
    let cold = aged(RAGGED + 1, &[COMPACTION + 1, RAGGED]);
    prune(&cold).args(["--window-days", "3"]).run().ok();
    let before = windows(&cold);
    cold.edit_json(INDEX, |index| drop(index.as_object_mut().unwrap().remove("walFloor")));
    archiver(["verify"]).secondary(&cold).run().exits(3).says("missing");

    archiver(["repair-index"]).secondary(&cold).run().ok().prints("now counts as pruned");
    assert_eq!(windows(&cold), before);
    archiver(["verify"]).secondary(&cold).run().ok();
    let wanted = &scenario[NEW_LIFE].commit;
    assert_eq!(rows_at(&cold, "--seq", wanted.seq), wanted.digest);
    archiver(["repair-index"]).secondary(&cold).run().ok().prints("is whole");
}

#[test]
fn wal_that_follows_an_emptied_chain_is_not_taken_for_pruned() {
    let scenario = scenario();
    let cold = aged(RAGGED + 1, &[COMPACTION + 1, RAGGED]);
    prune(&cold).args(["--window-days", "3"]).run().ok();
    wal_keys(&cold).iter().for_each(|key| cold.delete(key));
    archiver(["verify"]).secondary(&cold).run().exits(3).says("missing");

    archive_wal(&scenario[RAGGED + 1].bucket(), &cold).run().ok().says("gap");
    follow(&scenario[RAGGED + 2..=RAGGED + 2], &cold);
    prune(&cold).args(["--keep-last", "1"]).run().ok();
    assert_eq!(
        windows(&cold),
        [(scenario[RAGGED + 1].commit.seq, scenario[RAGGED + 2].commit.seq)]
    );
}

#[test]
fn a_damaged_chunk_ages_out_like_any_other() {
    let scenario = scenario();
    let cold = followed(&scenario[..3]);
    cold.put(&wal_keys(&cold)[2], "junk");
    archive_wal(&scenario[3].bucket(), &cold).run().ok().says("gap");
    let later = index::stamp(index::days_ago(-30));
    let planned = prune(&cold).args(["--window-days", "1", "--dry-run", "--now", &later]).run();
    assert_eq!(planned.ok().json()["walObjectsDeleted"], 3);
}
