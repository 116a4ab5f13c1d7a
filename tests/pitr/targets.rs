//! A restore stops exactly where it was told to, or refuses.

use chrono::TimeDelta;

use crate::{
    scenario::*,
    support::{index::time, *},
};

#[test]
fn commits_times_and_lsns_restore_across_compactions_restarts_and_a_killed_writer() {
    let scenario = scenario();
    let cold = followed(&scenario[..LOST]);
    assert_eq!(windows(&cold), [(scenario[0].commit.seq, scenario[LOST - 1].commit.seq)]);
    assert_eq!(cold.entries().len(), 1, "one base serves them all");

    for state in &scenario[1..LOST] {
        let commit = &state.commit;
        let by_seq = plan(&cold, "--seq", commit.seq).run().ok().json()["stoppedAt"].take();
        let by_time =
            plan(&cold, "--to-time", &commit.committed_at).run().ok().json()["stoppedAt"].take();
        assert_eq!(
            (&by_seq["commitSeq"], &by_time["commitSeq"]),
            (&commit.seq.into(), &commit.seq.into())
        );
        assert_eq!(by_seq["time"], by_time["time"]);
    }
    for commit in [COMPACTION, LARGE, RAGGED].map(|at| &scenario[at].commit) {
        assert_eq!(rows_at(&cold, "--seq", commit.seq), commit.digest, "commit {}", commit.seq);
    }
    for commit in [NEW_LIFE, RAGGED + 1].map(|at| &scenario[at].commit) {
        assert_eq!(rows_at(&cold, "--to-time", &commit.committed_at), commit.digest);
    }

    // One byte short of the large commit's end leaves all 20 MB of it out.
    let large = plan(&cold, "--to-time", &scenario[LARGE].commit.committed_at).run().ok().json();
    let end = lsn(&large["stoppedAt"]["lsn"]);
    assert_eq!(rows_at(&cold, "--to-lsn", show_lsn(end - 1)), scenario[LARGE - 1].commit.digest);
}

#[test]
fn a_dropped_table_is_whole_just_before_even_in_a_new_primary() {
    let scenario = scenario();
    let cold = followed(&scenario[RAGGED..LOST]);
    let before = &scenario[DROP - 1].commit;
    let planned = plan(&cold, "--seq", before.seq).run().ok().json();
    assert_eq!(planned["next"]["commitSeq"], scenario[DROP].commit.seq);
    let just_before = time(planned["next"]["time"].as_str().unwrap()) - TimeDelta::milliseconds(1);
    let as_psql =
        (just_before + TimeDelta::hours(2)).format("%Y-%m-%d %H:%M:%S%.3f+02").to_string();

    archiver(["drill", "--to-time", &as_psql, "--sql", "SELECT count(*) > 0 FROM ledger"])
        .secondary(&cold)
        .env("ARCHIVER_ENGINE_DIR", tools::tool("engine"))
        .run()
        .ok();
    let primary = Bucket::dir();
    archiver(["restore", "--to-time", &as_psql, "--into-primary", primary.url()])
        .secondary(&cold)
        .run()
        .ok()
        .prints(&format!("commit {}", before.seq));
    assert_eq!(peer::write(&primary, &["--commits", "0"]).digest, before.digest);
}

#[test]
fn a_later_base_is_used_and_a_plain_restore_says_that_the_wal_goes_further() {
    let scenario = scenario();
    let cold = followed(&scenario[..=NEW_LIFE]);
    let later = backup(&scenario[NEW_LIFE].bucket(), &cold).run().outcome("created");
    follow(&scenario[LARGE..=RAGGED], &cold);
    let (datadir, wanted) = (Datadir::new(), &scenario[RAGGED].commit);
    let run = restore(&cold, &datadir).args(["--seq", &wanted.seq.to_string()]).run().ok();
    assert_eq!(run.json()["backup"], later);
    assert_eq!(datadir.digest(), wanted.digest);
    let newest = Datadir::new();
    restore(&cold, &newest).run().ok().says(&format!("--seq {}", wanted.seq));
}

#[test]
fn a_target_before_the_wal_or_in_a_gap_is_refused_with_the_ranges() {
    let scenario = scenario();
    let cold = followed(&scenario[DROP..LOST]);
    let pass = archive_wal(&scenario[LOST].bucket(), &cold).run().ok().says("gap").json();
    assert_eq!(pass["base"]["commitSeq"], scenario[LOST].commit.seq);
    follow(&scenario[LOST + 1..], &cold);
    let seq = |at: usize| scenario[at].commit.seq;
    assert_eq!(windows(&cold), [(seq(DROP), seq(LOST - 1)), (seq(LOST), seq(LOST + 1))]);
    archiver(["list"]).secondary(&cold).run().ok().prints("gap: the primary no longer holds");

    let shifted = |at: usize, ms| {
        (time(&scenario[at].commit.committed_at) + TimeDelta::milliseconds(ms)).to_rfc3339()
    };
    for target in [shifted(DROP, -1), shifted(LOST - 1, 1)] {
        let datadir = Datadir::new();
        let run = restore(&cold, &datadir).args(["--to-time", &target]).run().fails(1);
        run.says(&scenario[DROP].commit.committed_at).says(&scenario[LOST + 1].commit.committed_at);
        assert!(!datadir.path().exists());
    }
    plan(&cold, "--to-time", shifted(LOST + 1, 1)).run().ok();
    assert_eq!(rows_at(&cold, "--seq", seq(LOST + 1)), scenario[LOST + 1].commit.digest);
}

#[test]
fn a_commit_whose_end_was_not_seen_is_refused_by_number_and_restores_by_time() {
    let scenario = scenario();
    let cold = followed(&[scenario[0].clone(), scenario[COMPACTION + 1].clone()]);
    let unseen = &scenario[2].commit;
    plan(&cold, "--seq", unseen.seq).run().fails(1).says("--to-time");
    assert_eq!(rows_at(&cold, "--to-time", &unseen.committed_at), unseen.digest);
}

#[test]
fn a_doubtful_target_is_a_usage_error_and_never_the_latest_backup() {
    let cold = followed(&scenario()[..2]);
    for target in ["2026-06-13 14:32:00", "2026-06-13 14:32:00 EDT", "yesterday"] {
        plan(&cold, "--to-time", target).run().fails(2).says("2026-06-13T14:32:00Z");
    }
    plan(&cold, "--to-lsn", "16EDB38").run().fails(2).says("0/16EDB38");
    plan(&cold, "--to-time", "1s ago").args(["--seq", "1"]).run().fails(2);
    plan(&cold, "--to-time", "1s ago").args(["--to-lsn", "0/1"]).run().fails(2);
}
