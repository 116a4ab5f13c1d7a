//! `--latest` is everything that was archived, and no other target is older in silence.

use chrono::{TimeDelta, Utc};

use crate::{
    helpers::*,
    support::{archive::edit_snapshot, fixture::State, peer::Writer, *},
};

#[test]
fn the_default_restore_names_what_it_leaves_out_and_its_hint_brings_that_back() {
    let history = fixture::history();
    let (cold, last, place) = (followed(&history[1..6]), &history[5].commit, Bucket::dir());
    let new = place.path("new").to_str().unwrap().to_owned();
    let run = archiver(["restore", "--json", "--into-primary", &new]).secondary(&cold).run().ok();
    assert_eq!(run.json()["backup"]["commitSeq"], history[1].commit.seq);
    assert_eq!(run.json()["newer"]["commitSeq"], last.seq);

    let hint = run.says("left out").hints().remove(0);
    archiver(&hint).run().ok();
    let target = hint.iter().skip_while(|word| *word != "--into-primary").nth(1).unwrap();
    assert_eq!(rows_in_primary(target), last.digest);
}

#[test]
fn every_spelling_of_latest_gives_the_last_commit_from_the_wal_or_from_a_later_backup() {
    let history = fixture::history();
    let cold = followed(&history[..3]);
    let spellings =
        [&["--latest"][..], &["--to-time", "now"], &["--to-time", "latest"], &["--seq", "latest"]];
    for target in spellings {
        assert_eq!(plan(&cold, target).run().ok().json()["stoppedAt"]["commitSeq"], 3);
    }
    backup(&history[5].bucket(), &cold).run().outcome("created");
    assert_eq!(rows(&cold, &["--latest"]), history[5].commit.digest);
    assert!(plan(&cold, &[]).run().ok().json()["newer"].is_null());
}

#[test]
fn a_terminal_is_asked_which_state_it_wants() {
    const ANSWER: &str = "
import os, pty, sys
pid, terminal = pty.fork()
if pid == 0:
    os.execv(sys.argv[2], sys.argv[2:])
seen = b''
while b'Which one?' not in seen:
    seen += os.read(terminal, 4096)
os.write(terminal, sys.argv[1].encode() + b'\\n')
try:
    while os.read(terminal, 4096):
        pass
except OSError:
    pass
sys.exit(os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
";
    let history = fixture::history();
    let cold = followed(&history[..3]);
    for (answer, wanted) in [("", &history[2]), ("2", &history[0])] {
        let datadir = Datadir::new();
        restore(&cold, &datadir).under(["python3", "-c", ANSWER, answer]).run().ok();
        assert_eq!(datadir.digest(), wanted.commit.digest);
    }
}

#[test]
fn a_time_after_the_last_commit_restores_it_and_says_how_far_that_is_known_to_hold() {
    let (history, cold) = (fixture::history(), Bucket::dir());
    for (state, minutes) in [(&history[0], 70), (&history[1], 60)] {
        archive_wal(&state.copy_at(Utc::now() - TimeDelta::minutes(minutes)), &cold).run().ok();
    }
    // The follower has just seen the primary at that commit.
    let datadir = Datadir::new();
    let proven = restore(&cold, &datadir).args(["--to-time", "15m ago"]).run().ok();
    assert_eq!((proven.json().get("completeUntil"), &*proven.stderr), (None, ""));
    assert_eq!(datadir.digest(), history[1].commit.digest);

    let unproven = plan(&cold, &["--to-time", "0s ago"]).run().ok().says("complete up to");
    let until = index::time(unproven.json()["completeUntil"].as_str().unwrap());
    assert!(Utc::now() - until < TimeDelta::minutes(10));
    let tomorrow = index::stamp(index::days_ago(-1));
    plan(&cold, &["--to-time", &tomorrow]).run().fails(1).says("future");
}

/// A first commit, a compaction, and a `TRUNCATE`.
fn truncation() -> Vec<State> {
    fixture::cached("truncation", "", |bucket, capture| {
        let mut writer = Writer::open(bucket);
        capture(writer.commit());
        capture(writer.compact());
        capture(writer.sql("TRUNCATE ledger"));
    })
}

/// The primary at `before`, had its snapshot been tarred only after the app made `after`.
fn with_snapshot_ahead(before: &State, after: &State) -> Bucket {
    let cold = Bucket::dir();
    backup(&before.bucket(), &cold).run().ok();
    let path = peer::query(Datadir::restored(&cold), "SELECT pg_relation_filepath('ledger') AS it");
    backup(&after.bucket(), &cold).run().ok();
    let (later, primary) = (Datadir::restored(&cold), before.copy());
    edit_snapshot(&primary, |tar| {
        tar.data(path[0]["it"].as_str().unwrap()).clear();
        for name in tar.wal_files().iter().filter(|name| later.join(name).exists()) {
            *tar.data(name) = std::fs::read(later.join(name)).unwrap();
        }
    });
    primary
}

#[test]
fn a_backup_whose_files_are_ahead_of_its_commit_is_no_base_for_the_moment_before() {
    let states = truncation();
    let (compacted, truncated) = (&states[1].commit, &states[2].commit);
    let ahead = with_snapshot_ahead(&states[1], &states[2]);
    let cold = followed(&states[..2]);
    let entry = backup(&ahead, &cold).run().outcome("created");
    archive_wal(&states[2].bucket(), &cold).run().ok();

    let just_before = entry["endLsn"].as_str().unwrap();
    assert_eq!(rows(&cold, &["--to-lsn", just_before]), compacted.digest);
    assert_eq!(rows(&cold, &["--seq", &compacted.seq.to_string()]), compacted.digest);
    assert_eq!(plan(&cold, &["--latest"]).run().ok().json()["backup"], entry);
    assert_eq!(rows(&cold, &["--latest"]), truncated.digest);

    // With no earlier base, the window starts only at the next commit.
    let alone = Bucket::dir();
    archive_wal(&ahead, &alone).run().ok();
    archive_wal(&states[2].bucket(), &alone).run().ok();
    assert_eq!(windows(&alone), [(truncated.seq, truncated.seq)]);
    plan(&alone, &["--to-lsn", just_before]).run().fails(1);
}
