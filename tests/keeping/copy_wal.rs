//! The second store has the same chain of WAL, as far as its own retention keeps it.

use crate::{
    catalog::*,
    helpers::*,
    support::{fixture::State, peer::Writer, wal::chunk_key, *},
};

fn commits() -> Vec<State> {
    fixture::cached("34-commits", "", |bucket, capture| {
        let mut writer = Writer::open(bucket);
        (0..34).for_each(|_| capture(writer.commit()));
    })
}

fn wal_of(store: &Bucket) -> Vec<(String, String)> {
    store.contents().into_iter().filter(|(key, _)| key.starts_with("wal/")).collect()
}

/// Archives a commit that was made so many days ago, and takes a backup too if it `is_base`.
fn archive(cold: &Bucket, state: &State, days: i64, is_base: bool) {
    let primary = days_ago(state, days);
    archive_wal(&primary, cold).run().ok();
    if is_base {
        backup(&primary, cold).run().ok();
    }
    backdate(cold);
}

/// Eight commits, of which the fifth is a compaction.
fn aged_history() -> Vec<State> {
    fixture::cached("compacted-midway", "", |bucket, capture| {
        let mut writer = Writer::open(bucket);
        (0..4).for_each(|_| capture(writer.commit()));
        capture(writer.compact());
        (0..3).for_each(|_| capture(writer.commit()));
    })
}

/// Archives these commits as if two days apart, with backups of the fifth and the last.
fn archive_aged(cold: &Bucket, range: std::ops::Range<usize>) {
    let states = aged_history();
    range.for_each(|at| archive(cold, &states[at], 16 - 2 * at as i64, at == 4 || at == 7));
}

fn aged_seqs(first: usize, last: usize) -> (u64, u64) {
    let states = aged_history();
    (states[first].commit.seq, states[last].commit.seq)
}

#[test]
fn chunks_that_the_secondary_has_packed_since_are_packed_in_the_copy_too() {
    let (states, vault, late) = (commits(), Bucket::dir(), Bucket::dir());
    let cold = followed(&states[..20]);
    copy(&cold, &vault).run().ok();
    states[20..].iter().for_each(|state| drop(archive_wal(&state.bucket(), &cold).run().ok()));
    assert_eq!(wal_of(&cold).len(), 3);
    for store in [&vault, &late] {
        assert_eq!(copy(&cold, store).run().ok().json()["walObjects"], 3);
        assert_eq!(wal_of(store), wal_of(&cold));
    }
    let wanted = &states[25].commit;
    assert_eq!(rows(&vault, &["--seq", &wanted.seq.to_string()]), wanted.digest);
}

#[test]
fn wal_that_the_secondary_prunes_stays_in_the_copy_and_is_not_missed_in_a_new_one() {
    let (cold, vault, late) = (Bucket::dir(), Bucket::dir(), Bucket::dir());
    archive_aged(&cold, 0..8);
    copy(&cold, &vault).run().ok();
    assert_ne!(prune(&cold).arg("--window-days=5").run().ok().json()["walObjectsDeleted"], 0);
    for (store, first) in [(&vault, 0), (&late, 4)] {
        copy(&cold, store).run().ok();
        assert_eq!(windows(store), [aged_seqs(first, 7)]);
        verify_all(store).run().ok();
    }
}

#[test]
fn wal_that_the_copy_has_pruned_or_would_prune_is_not_moved() {
    let (cold, vault, short) = (Bucket::dir(), Bucket::dir(), Bucket::dir());
    archive_aged(&cold, 0..8);
    copy(&cold, &vault).run().ok();
    prune(&vault).arg("--window-days=5").run().ok();
    assert_eq!(copy(&cold, &vault).run().ok().json()["bytes"], 0);

    let copied = copy(&cold, &short).arg("--window-days=5").run().ok().json();
    assert_eq!(copied["retention"]["walObjectsDeleted"], 0);
    assert_eq!(wal_of(&short), wal_of(&vault));
    assert_eq!(windows(&short), [aged_seqs(4, 7)]);
    verify_all(&short).run().ok();
}

#[test]
fn a_copy_that_fell_behind_has_a_gap_and_keeps_what_lies_before_it() {
    let (cold, vault) = (Bucket::dir(), Bucket::dir());
    archive_aged(&cold, 0..2);
    copy(&cold, &vault).run().ok();
    archive_aged(&cold, 2..8);
    prune(&cold).arg("--window-days=5").run().ok();
    for _ in 0..2 {
        copy(&cold, &vault).arg("--window-days=30").run().ok();
        assert_eq!(windows(&vault), [aged_seqs(0, 1), aged_seqs(4, 7)]);
        verify_all(&vault).run().ok();
    }
    let wanted = &aged_history()[1].commit;
    assert_eq!(rows(&vault, &["--seq", &wanted.seq.to_string()]), wanted.digest);
    prune(&vault).arg("--window-days=5").run().ok();
    assert_eq!(wal_of(&vault), wal_of(&cold));
}

#[test]
fn an_earlier_generations_last_commit_is_copied_from_below_the_floor() {
    let (states, cold, vault) = (aged_history(), Bucket::dir(), Bucket::dir());
    let earlier = fixture::history();
    earlier[..3].iter().for_each(|state| archive(&cold, state, 40, false));
    archive_aged(&cold, 0..8);
    accept(&cold).run().ok();
    prune(&cold).arg("--window-days=5").run().ok();
    assert_eq!(cold.json(INDEX)["walKept"].as_array().unwrap().len(), 1);

    copy(&cold, &vault).arg("--window-days=5").run().ok();
    assert_eq!((wal_of(&vault), windows(&vault)), (wal_of(&cold), windows(&cold)));
    verify_all(&vault).run().ok();
    let flags = ["--latest", "--generation", &generation(&earlier[0])];
    assert_eq!(rows(&vault, &flags), earlier[2].commit.digest);
    assert_eq!(rows(&vault, &["--latest"]), states[7].commit.digest);
}

#[test]
fn a_target_with_another_chain_is_refused_before_anything_is_written() {
    let history = fixture::history();
    let (cold, own, forked) = (followed(&history[..3]), followed(&history[..2]), Bucket::dir());
    copy(&cold, &forked).run().ok();
    for store in [&cold, &forked] {
        archive_wal(&history[3].bucket(), store).run().ok();
    }
    back_up(&history[3..4], &cold);
    for target in [&own, &forked] {
        let before = target.contents();
        copy(&cold, target).arg("--auto-accept").run().fails(2).says("another chain");
        assert_eq!(target.contents(), before);
    }
}

#[test]
fn a_damaged_chunk_is_not_copied_and_a_lost_one_is_put_back() {
    let (cold, vault) = (followed(&fixture::history()[..3]), Bucket::dir());
    let sound = cold.get(&chunk_key(2));
    cold.edit(&chunk_key(2), |bytes| bytes[100] ^= 1);
    copy(&cold, &vault).run().exits(3).says("chunk 2");
    assert!(!vault.has(&chunk_key(2)) && vault.has(&chunk_key(3)));
    cold.put(&chunk_key(2), sound);
    copy(&cold, &vault).run().ok();
    assert_eq!(wal_of(&vault), wal_of(&cold));
}

#[test]
fn a_chunk_that_neither_store_has_fails_the_copy_until_verify_marks_it() {
    let (cold, vault) = (followed(&fixture::history()[..3]), Bucket::dir());
    cold.delete(&chunk_key(2));
    copy(&cold, &vault).run().exits(3).says("chunk 2");
    verify_all(&cold).run().exits(3);
    copy(&cold, &vault).run().ok();
}

#[test]
fn a_dry_run_plans_the_prune_with_the_wal_that_it_would_copy() {
    let (cold, vault) = (Bucket::dir(), Bucket::dir());
    archive_aged(&cold, 0..2);
    copy(&cold, &vault).run().ok();
    archive_aged(&cold, 2..8);
    let pruned = |flags: &[&str]| {
        let report = copy(&cold, &vault).arg("--window-days=5").args(flags).run().ok().json();
        ["kept", "deleted", "walObjectsDeleted", "warnings"]
            .map(|it| report["retention"][it].clone())
    };
    let planned = pruned(&["--dry-run"]);
    assert_eq!(planned[2], 2);
    assert_eq!(planned, pruned(&[]));
}
