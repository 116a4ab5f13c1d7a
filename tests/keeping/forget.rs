//! `forget` deletes one backup, and says what goes with it.

use serde_json::json;

use crate::{
    catalog::*,
    clouds::{OnClouds, moto},
    helpers::*,
    support::*,
};

#[test]
fn it_deletes_that_backup_for_good_and_no_other() {
    let (cold, entries) = three_backups();
    let before = cold.contents();
    forget(&cold, &entries[1]).arg("--dry-run").run().ok();
    archiver(["forget"]).secondary(&cold).env("ARCHIVER_KEY", key(&entries[1])).run().fails(2);
    assert_eq!(cold.contents(), before);

    let forgotten = forget(&cold, &entries[1]).run().ok().json();
    assert_eq!((&forgotten["lost"], &forgotten["commitRemains"]), (&json!([]), &json!(false)));
    assert_eq!(cold.json(INDEX)["tombstones"][0]["key"], key(&entries[1]));
    forget(&cold, &entries[1]).run().ok();
    cold.delete(INDEX);
    archiver(["repair-index"]).secondary(&cold).run().ok();
    assert_eq!(listed_keys(&cold), [key(&entries[0]), key(&entries[2])]);
}

#[test]
fn it_refuses_the_newest_a_pinned_and_an_unknown_backup() {
    let (cold, entries) = three_backups();
    pin(&cold, "audit").args(["--key", key(&entries[0])]).run().ok();
    forget(&cold, &entries[2]).run().fails(2).says("newest");
    forget(&cold, &entries[0]).run().fails(2).says("unpin audit");
    for other in [INDEX, "backups/none.tar.gz", "../x"] {
        forget(&cold, &json!({"key": other})).run().fails(1).says("no backup");
    }
    backup(&fixture::second_generation().bucket(), &cold).run().ok();
    forget(&cold, &entries[2]).run().fails(2).says("accept");
    assert_eq!(cold.entries().len(), 4);
    cold.assert_consistent();
}

#[test]
fn it_refuses_a_locked_backup() {
    let (history, cold) = (fixture::history(), moto::lockable_bucket());
    for state in &history[..2] {
        let run = archiver(["backup-once", "--lock-days", "1"]).primary(&state.bucket());
        run.secondary_on(&cold).run().ok();
    }
    let oldest = cold.entries().remove(0);
    let run = archiver(["forget", "--key", key(&oldest)]).secondary_on(&cold).run();
    run.fails(2).says("locked until");
    assert_eq!(cold.entries().len(), 2);
}

#[test]
fn it_names_the_wal_that_loses_its_base() {
    let history = fixture::history();
    let seq = |at: usize| history[at].commit.seq;
    let cold = followed(&history[..2]);
    let middle = back_up(&history[1..2], &cold).remove(0);
    archive_wal(&history[2].bucket(), &cold).run().ok();
    back_up(&history[2..3], &cold);
    let first = cold.entries().remove(0);

    let planned = forget(&cold, &middle).arg("--dry-run").run().ok().json();
    assert_eq!((&planned["lost"], &planned["commitRemains"]), (&json!([]), &json!(true)));
    let run = archiver(["forget", "--key", key(&first)]).secondary(&cold).run().ok();
    run.prints(&format!("from commit {}", seq(0))).prints(&format!("before commit {}", seq(1)));
    assert_eq!(windows(&cold), [(seq(1), seq(2))]);
    verify_all(&cold).run().ok();
}

#[test]
fn it_refuses_the_newest_sound_backup() {
    let (cold, entries) = three_backups();
    cold.put(key(&entries[2]), "cut short");
    forget(&cold, &entries[1]).run().fails(2).says("newest backup that is sound");
    forget(&cold, &entries[0]).run().ok();
}
