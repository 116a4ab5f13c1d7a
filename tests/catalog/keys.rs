//! A change of keys never leaves a state that `list` shows without a key that opens it.

use serde_json::json;

use crate::{helpers::*, support::*};

#[test]
fn new_recipients_take_a_new_backup_and_window_so_that_the_old_key_can_go() {
    let (history, cold, old, new) = (fixture::history(), Bucket::dir(), Key::new(), Key::new());
    let commits = Vec::from_iter(history[..4].iter().map(|state| days_ago(state, 30)));
    for primary in &commits[..2] {
        archive_wal(primary, &cold).args(old.encrypt_to()).run().ok();
    }
    backup(&commits[1], &cold).args(old.encrypt_to()).run().outcome("created");
    backup(&commits[1], &cold).args(new.encrypt_to()).run().outcome("created");
    for primary in &commits[1..] {
        assert!(
            archive_wal(primary, &cold).args(new.encrypt_to()).run().ok().json()["gap"].is_null()
        );
    }
    assert_eq!(windows(&cold), [(1, 2), (2, 4)]);
    assert_eq!(list(&cold).run().ok().json()["gaps"], json!([]));
    archiver(["list"]).secondary(&cold).run().ok().prints(&old.public).prints(&new.public);
    let latest = [&["--latest"][..], &new.identity()].concat();
    assert_eq!(rows(&cold, &latest), history[3].commit.digest);
    verify_all(&cold).args(old.identity()).args(new.identity()).run().ok();
    archiver(["verify"]).secondary(&cold).args(new.identity()).run().exits(1).says(&old.public);

    backdate(&cold);
    prune(&cold).args(["--window-days", "7"]).run().ok();
    let needed = json!([{"recipients": [new.public], "backups": 1, "windows": 1}]);
    assert_eq!(list(&cold).run().ok().json()["keys"], needed);
    verify_all(&cold).args(new.identity()).run().ok();
    assert_eq!(rows(&cold, &latest), history[3].commit.digest);
}

#[test]
fn a_follower_that_meets_new_recipients_and_new_commits_at_once_loses_none() {
    let (history, cold, old, new) = (fixture::history(), Bucket::dir(), Key::new(), Key::new());
    archive_wal(&history[0].bucket(), &cold).args(old.encrypt_to()).run().ok();
    archive_wal(&history[2].bucket(), &cold).args(new.encrypt_to()).run().ok();
    assert_eq!(windows(&cold), [(1, 3), (3, 3)]);
    plan(&cold, &["--seq", "2"]).args(old.identity()).args(new.identity()).run().ok();
    plan(&cold, &["--latest"]).args(new.identity()).run().ok();
}

#[test]
fn going_back_to_an_earlier_key_keeps_that_keys_copy() {
    let (primary, cold, first, second) =
        (fixture::small().bucket(), Bucket::dir(), Key::new(), Key::new());
    for key in [&first, &second] {
        backup(&primary, &cold).args(key.encrypt_to()).run().outcome("created");
    }
    backup(&primary, &cold)
        .args(first.encrypt_to())
        .arg("--keep-last=1")
        .run()
        .outcome("unchanged");
    verify_all(&cold).args(first.identity()).run().ok();
}

#[test]
fn leaving_encryption_out_is_refused_unless_it_is_meant() {
    let (history, cold, key) = (fixture::history(), Bucket::dir(), Key::new());
    backup(&history[0].bucket(), &cold).args(key.encrypt_to()).run().ok();
    let plain = || backup(&history[1].bucket(), &cold).env("ARCHIVER_ENCRYPT_TO", "");
    plain().run().fails(2).says("--allow-unencrypted");
    cold.delete(INDEX);
    plain().run().fails(2).says("--allow-unencrypted");
    assert_eq!(cold.archives().len(), 1);
    assert!(
        crate::support::key(&plain().arg("--allow-unencrypted").run().outcome("created"))
            .ends_with(".gz")
    );
}

#[test]
fn the_chunk_that_a_prune_keeps_for_its_number_needs_no_key() {
    let (history, cold, old, new) = (fixture::history(), Bucket::dir(), Key::new(), Key::new());
    for state in &history[..2] {
        archive_wal(&days_ago(state, 40), &cold).args(old.encrypt_to()).run().ok();
    }
    backup(&days_ago(&history[3], 30), &cold).args(new.encrypt_to()).run().ok();
    backdate(&cold);
    prune(&cold).args(["--window-days", "14"]).run().ok();
    assert_eq!((windows(&cold), cold.has(&wal::chunk_key(2))), (vec![], true));
    verify_all(&cold).args(new.identity()).run().ok();
}
