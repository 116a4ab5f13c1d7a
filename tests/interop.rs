//! zeropg's own archiver and ours on one secondary.

mod support;

use serde_json::json;
use support::*;

#[test]
fn zeropg_restores_our_backups_of_either_method() {
    for (state, method) in [
        (fixture::crossing_wal(), "stream"),
        (fixture::plain_tar(), "stream"),
        (fixture::small(), "datadir"),
    ] {
        let (cold, target) = (Bucket::dir(), Datadir::new());
        let run = backup(&state.bucket(), &cold).args(["--method", method]);
        let entry = run.run().outcome("created");
        assert_eq!(peer::restore(&cold, &target), entry);
        assert_eq!(target.digest(), state.commit.digest);
    }
}

#[test]
fn both_append_to_one_index_and_we_restore_and_prune_zeropgs_backups() {
    let (history, cold) = (fixture::history(), Bucket::dir());
    let first = backup(&history[0].bucket(), &cold).run().outcome("created");
    let second = peer::backup(&history[1].bucket(), &cold);
    assert_eq!(Datadir::restored(&cold).digest(), history[1].commit.digest);
    let again = backup(&history[1].bucket(), &cold).run();
    assert_eq!(key(&again.outcome("unchanged")), key(&second));

    let third = backup(&history[2].bucket(), &cold).run().outcome("created");
    assert_eq!(cold.entries(), [first, second, third.clone()]);
    cold.assert_consistent();

    prune(&cold).args(["--keep-last", "1"]).run().ok();
    assert_eq!(cold.archives(), [key(&third)]);
    assert_eq!(peer::restore(&cold, Datadir::new().path()), third);
}

#[test]
fn fields_that_we_do_not_know_survive_an_append_and_a_prune() {
    let mut entries = index::daily(2, index::days_ago(400));
    let extra = json!({"label": "before the move ✓", "nested": {"n": [1, 2.5, null]}});
    entries[1] = index::with(entries[1].clone(), extra.clone());
    let cold = index::secondary(&entries);
    cold.edit_json(INDEX, |index| index["owner"] = extra.clone());

    let run = backup(&fixture::small().bucket(), &cold).args(["--auto-accept", "--keep-last", "2"]);
    let added = run.run().outcome("created");
    assert_eq!(cold.entries(), [entries.remove(1), added]);
    assert_eq!(cold.json(INDEX)["owner"], extra);
}

#[test]
fn a_backup_follows_a_writer_that_was_killed_and_its_successor() {
    let (primary, cold) = (fixture::small().copy(), Bucket::dir());
    let mut writer = peer::Writer::open_with(&primary, &["--lease-ms", "1000"]);
    writer.commit();
    writer.kill();
    backup(&primary, &cold).run().outcome("created");

    let commit = peer::write(&primary, &["--commits", "2"]);
    let entry = backup(&primary, &cold).run().outcome("created");
    assert_eq!(entry["commitSeq"], commit.seq);
    assert_eq!(Datadir::restored(&cold).digest(), commit.digest);
}
