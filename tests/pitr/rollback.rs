//! A rollback uses numbers and LSNs a second time. No restore may mix the two histories up.

use crate::{
    scenario::*,
    support::{fixture::State, peer::Writer, *},
};

/// The scenario's commits 3 and 4 as they were made again, after a rollback to commit 2.
fn again() -> Vec<State> {
    let scenario = scenario();
    fixture::cached("rolled-back", &scenario[1].commit.committed_at, |bucket, capture| {
        bucket.mirror(&scenario[1].bucket());
        let mut writer = Writer::open(bucket);
        (0..2).for_each(|_| capture(writer.commit()));
    })
}

#[test]
fn a_backup_of_an_undone_commit_is_no_base_and_its_number_and_time_are_refused() {
    let (scenario, again) = (scenario(), again());
    let cold = followed(&scenario[..2]);
    let undone = backup(&scenario[2].bucket(), &cold).run().outcome("created");
    follow(&again[1..], &cold);
    let (seq, time) = (scenario[2].commit.seq, &scenario[2].commit.committed_at);
    assert_eq!(again[0].commit.seq, seq);

    plan(&cold, "--seq", seq).run().fails(2).says(key(&undone));
    plan(&cold, "--to-time", time).run().fails(1).says("rollback");
    archiver(["restore", "--dry-run"]).secondary(&cold).run().ok().says("goes on past");
    let wanted = &again[1].commit;
    assert_ne!(plan(&cold, "--seq", wanted.seq).run().ok().json()["backup"], undone);
    assert_eq!(rows_at(&cold, "--seq", wanted.seq), wanted.digest);
    plan(&cold, "--to-time", &again[0].commit.committed_at).run().ok();
}

#[test]
fn a_window_that_starts_at_an_old_commit_does_not_swallow_the_times_that_were_undone() {
    let (scenario, again) = (scenario(), again());
    let cold = followed(&scenario[..3]);
    archive_wal(&scenario[1].bucket(), &cold).run().ok().says("rolled back");
    follow(&again, &cold);
    plan(&cold, "--to-time", &scenario[4].commit.committed_at).run().fails(1).says("rollback");
    let seen = plan(&cold, "--to-time", &scenario[2].commit.committed_at).run().ok().json();
    assert_eq!(seen["stoppedAt"]["commitSeq"], scenario[2].commit.seq);
    plan(&cold, "--seq", scenario[2].commit.seq).run().fails(2).says("--to-time");
}
