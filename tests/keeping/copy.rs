//! The second store gets every backup once, and loses none but by its own rules.

use serde_json::json;

use crate::{catalog::*, helpers::*, support::*};

#[test]
fn a_copy_needs_no_key_is_a_whole_secondary_and_moves_each_archive_once() {
    let (history, cold, parent, secret) =
        (fixture::history(), Bucket::dir(), Bucket::dir(), Key::new());
    let vault = Bucket::at(parent.path("vault"));
    for state in &history[..2] {
        archive_wal(&state.bucket(), &cold).args(secret.encrypt_to()).run().ok();
    }
    let before = cold.contents();
    assert_eq!(archives_moved(copy(&cold, &vault).arg("--dry-run")), 1);
    assert!(!parent.path("vault").exists());
    assert_eq!(archives_moved(copy(&cold, &vault)), 1);
    assert_eq!(cold.contents(), before);

    let copied = vault.contents();
    assert_eq!(copy(&cold, &vault).run().ok().json()["bytes"], 0);
    assert_eq!(vault.contents(), copied);
    let shown = |store: &Bucket| {
        let listed = list(store).run().ok().json();
        ["windows", "keys", "latest"].map(|field| listed[field].clone())
    };
    assert_eq!(shown(&vault), shown(&cold));
    verify_all(&vault).args(secret.identity()).run().ok();

    // Moving to another provider: the copy goes on as the secondary.
    let pass =
        archive_wal(&history[2].bucket(), &vault).args(secret.encrypt_to()).run().ok().json();
    assert_eq!((&pass["gap"], &pass["base"]), (&json!(null), &json!(null)));
    status(&history[2].bucket(), &vault).run().ok();
    let flags = [&["--latest"][..], &secret.identity()].concat();
    assert_eq!(rows(&vault, &flags), history[2].commit.digest);
}

#[test]
fn no_deletion_is_carried_over() {
    let ((cold, entries), vault) = (three_backups(), Bucket::dir());
    pin(&cold, "audit").args(["--key", key(&entries[0])]).run().ok();
    copy(&cold, &vault).run().ok();
    unpin(&cold, "audit").run().ok();
    forget(&cold, &entries[1]).run().ok();
    keep_one(&cold).run().ok();
    copy(&cold, &vault).run().ok();
    assert_eq!(listed_keys(&vault), index::keys_of(&entries));
    assert_eq!(pins(&vault).len(), 1);

    cold.keys().iter().for_each(|key| cold.delete(key));
    copy(&cold, &vault).arg("--keep-last=1").run().fails(1).says("no backups");
    vault.assert_consistent();
    assert_eq!(vault.entries().len(), 3);
}

#[test]
fn the_copy_has_its_own_retention_and_the_secondarys_settings_do_not_reach_it() {
    let ((cold, entries), dir) = (three_backups(), Bucket::dir());
    let kept = |toml: &str, flags: &[&str]| {
        let vault = Bucket::dir();
        dir.put("archiver.toml", toml);
        let command =
            copy(&cold, &vault).args(flags).env("ARCHIVER_CONFIG", dir.path("archiver.toml"));
        let moved = archives_moved(command.env("ARCHIVER_MAX_AGE_DAYS", "1"));
        assert_eq!(listed_keys(&vault), index::keys_of(&entries[3 - moved..]));
        moved
    };
    assert_eq!(kept("keep-last = 1\nstorage-class = 'GLACIER'\nlock-days = 1", &[]), 3);
    assert_eq!(kept("keep-last = 1\ncopy-keep-last = 2", &[]), 2);
    assert_eq!(kept("copy-keep-last = 2", &["--keep-last", "1"]), 1);
    assert_eq!(kept("", &["--copy-keep-last", "1"]), 1);
    assert_eq!(kept("", &["--keep-daily", "1"]), kept("copy-gfs-daily = 1", &[]));
    assert_eq!(kept("copy-keep-last = 1\nno-retention = true", &[]), 3);
}

#[test]
fn what_the_copy_has_pruned_stays_away_until_it_is_pinned() {
    let ((cold, entries), vault) = (three_backups(), Bucket::dir());
    copy(&cold, &vault).run().ok();
    keep_one(&vault).run().ok();
    vault.edit_json(INDEX, |index| index["tombstones"] = json!([]));
    assert_eq!(archives_moved(copy(&cold, &vault)), 0);

    pin(&cold, "audit").args(["--key", key(&entries[0])]).run().ok();
    assert_eq!(archives_moved(copy(&cold, &vault).arg("--keep-last=1")), 1);
    assert_eq!(rows(&vault, &["--pin", "audit"]), fixture::history()[0].commit.digest);

    unpin(&vault, "audit").run().ok();
    keep_one(&vault).run().ok();
    assert_eq!(archives_moved(copy(&cold, &vault)), 0);
    assert_eq!((pins(&vault), listed_keys(&vault)), (vec![], vec![key(&entries[2]).into()]));
}

#[test]
fn a_name_that_is_pinned_again_moves_in_the_copy_and_frees_nothing_there() {
    let ((cold, entries), vault) = (three_backups(), Bucket::dir());
    for entry in &entries[..2] {
        pin(&cold, "deploy").args(["--key", key(entry)]).run().ok();
        copy(&cold, &vault).arg("--keep-last=1").run().ok();
        assert_eq!(
            plan(&vault, &["--pin", "deploy"]).run().ok().json()["backup"]["key"],
            key(entry)
        );
        unpin(&cold, "deploy").run().ok();
    }
    assert_eq!((pins(&vault).len(), vault.entries().len()), (2, 3));
}

#[test]
fn a_minimum_storage_duration_counts_from_the_copy() {
    let cold = index::secondary(&index::daily(2, index::days_ago(200)));
    let vault = Bucket::dir();
    copy(&cold, &vault).run().ok();
    let pruned = keep_one(&vault).args(["--min-storage-days", "90"]).run().ok().json();
    assert_eq!(keys(&pruned["blocked"]), listed_keys(&cold)[..1]);
}

#[test]
fn a_damaged_archive_is_not_copied_and_stops_no_other() {
    let ((cold, entries), vault) = (three_backups(), Bucket::dir());
    cold.edit(key(&entries[1]), |bytes| bytes[5000] ^= 1);
    let run = copy(&cold, &vault).run().exits(3).says("SHA-256");
    assert_eq!(keys(&run.json()["failed"]), [key(&entries[1])]);
    assert_eq!(listed_keys(&vault), [key(&entries[0]), key(&entries[2])]);
    vault.assert_consistent();

    verify_all(&cold).run().exits(3);
    copy(&cold, &vault).run().ok().says("not copied");
}

#[test]
fn damage_in_the_secondary_leaves_the_copy_sound_and_damage_in_the_copy_is_mended() {
    let ((cold, entries), vault) = (three_backups(), Bucket::dir());
    copy(&cold, &vault).run().ok();
    cold.edit(key(&entries[0]), |bytes| bytes[5000] ^= 1);
    vault.edit(key(&entries[1]), |bytes| bytes[5000] ^= 1);
    vault.delete(key(&entries[2]));
    verify_all(&cold).run().exits(3);
    verify_all(&vault).run().exits(3);
    assert_eq!(archives_moved(copy(&cold, &vault)), 2);
    verify_all(&vault).run().ok();
    vault.assert_consistent();
    assert_eq!(archives_moved(copy(&cold, &vault)), 0);
}

#[test]
fn a_lost_index_on_either_side_moves_nothing_again() {
    let ((cold, entries), vault) = (three_backups(), Bucket::dir());
    copy(&cold, &vault).run().ok();
    vault.delete(&sidecar(key(&entries[1])));
    for store in [&vault, &cold] {
        store.delete(INDEX);
        assert_eq!(archives_moved(copy(&cold, &vault)), 0);
        assert_eq!(listed_keys(&vault), index::keys_of(&entries));
    }
}

#[test]
fn a_rollback_makes_the_same_backup_the_newest_in_both() {
    let ((cold, entries), vault) = (three_backups(), Bucket::dir());
    copy(&cold, &vault).run().ok();
    forget(&vault, &entries[0]).run().ok();
    for at in [1, 0] {
        backup(&fixture::history()[at].bucket(), &cold).run().outcome("unchanged");
        copy(&cold, &vault).run().ok();
        let latest = plan(&vault, &["--latest"]).run().ok().json();
        assert_eq!(latest["backup"]["sha256"], entries[at]["sha256"]);
    }
}

#[test]
fn a_replaced_database_is_safe_in_the_copy_until_the_secondary_accepts_the_new_one() {
    let ((cold, entries), vault) = (three_backups(), Bucket::dir());
    let new = backup(&fixture::second_generation().bucket(), &cold).run().outcome("created");
    let copy = || copy(&cold, &vault).args(["--keep-last", "1"]);
    assert_eq!(archives_moved(copy()), 4);
    plan(&vault, &["--latest"]).run().fails(2).says("nobody has accepted");

    accept(&cold).run().ok();
    copy().run().ok();
    plan(&vault, &["--latest"]).run().ok();
    assert_eq!(listed_keys(&vault), [key(&entries[2]), key(&new)]);
}

#[test]
fn a_secondary_that_was_wiped_accepts_nothing_for_the_copy() {
    let ((cold, _), vault) = (three_backups(), Bucket::dir());
    let new = fixture::second_generation().copy();
    let copy = || copy(&cold, &vault).args(["--keep-last", "1"]).run().ok();
    backup(&new, &cold).run().ok();
    copy();
    cold.keys().iter().for_each(|key| cold.delete(key));
    let back_up_next = || {
        peer::write(&new, &["--commits", "1"]);
        backup(&new, &cold).run().outcome("created");
    };
    backup(&new, &cold).run().outcome("created");
    copy().says("`archiver accept` is run on the copy");
    back_up_next();
    copy();
    vault.delete(INDEX);
    copy();
    assert_eq!(vault.entries().len(), 4);
    plan(&vault, &["--latest"]).run().fails(2).says("nobody has accepted");

    accept(&vault).run().ok();
    back_up_next();
    assert!(!copy().stderr.contains("accept"));
    assert_eq!(vault.entries().len(), 2);
    archiver(["repair-index"]).secondary(&vault).run().ok();
    plan(&vault, &["--latest"]).run().ok();
}

#[test]
fn an_acceptance_reaches_the_copy_after_the_secondary_has_pruned_the_earlier_database() {
    let ((cold, _), vault) = (three_backups(), Bucket::dir());
    backup(&fixture::second_generation().bucket(), &cold).run().ok();
    copy(&cold, &vault).run().ok();
    accept(&cold).run().ok();
    keep_one(&cold).arg("--keep-generations=1").run().ok();
    assert_eq!(cold.entries().len(), 1);
    copy(&cold, &vault).run().ok();
    plan(&vault, &["--latest"]).run().ok();
}

#[test]
fn a_place_that_is_not_this_databases_copy_is_refused() {
    let ((cold, _), other, primary) = (three_backups(), Bucket::dir(), fixture::small().copy());
    backup(&fixture::second_generation().bucket(), &other).run().ok();
    for (target, named) in [(&other, "another database"), (&cold, "itself"), (&primary, "zeropg's")]
    {
        let before = target.contents();
        copy(&cold, target).run().fails(2).says(named);
        assert_eq!(target.contents(), before);
    }
    archiver(["copy"]).secondary(&cold).run().fails(2).says("--copy-to");
    assert_eq!(archives_moved(copy(&cold, &other).arg("--auto-accept")), 3);
}

#[test]
fn a_fleet_is_copied_to_the_same_paths() {
    let ((cold, _), root, vault) = (three_backups(), Bucket::dir(), Bucket::dir());
    for name in ["a", "eu/b"] {
        Bucket::at(root.path(name)).mirror(&cold);
    }
    copy(&root, &Bucket::at(root.path("vault"))).arg("--fleet").run().fails(2).says("inside");
    assert_eq!(copy(&root, &vault).arg("--fleet").run().ok().json()["total"], 2);
    assert_eq!(vault.archives(), root.archives());
}

#[test]
fn the_copy_is_not_pruned_for_a_backup_with_no_hash_or_of_another_database() {
    let ((cold, _), vault, other) = (three_backups(), Bucket::dir(), Bucket::dir());
    cold.edit_json(INDEX, |index| {
        index["backups"][2].as_object_mut().unwrap().remove("sha256");
    });
    copy(&cold, &vault).run().ok();
    copy(&cold, &vault).arg("--keep-last=1").run().ok().says("not pruned");

    backup(&fixture::second_generation().bucket(), &other).run().ok();
    copy(&other, &vault).arg("--keep-last=1").env("ARCHIVER_AUTO_ACCEPT", "true").run().fails(2);
    assert_eq!(vault.entries().len(), 3);
}

#[test]
fn a_pin_keeps_the_copy_of_a_backup_that_the_secondary_has_lost() {
    let ((cold, entries), vault) = (three_backups(), Bucket::dir());
    copy(&cold, &vault).run().ok();
    pin(&cold, "launch").args(["--key", key(&entries[0])]).run().ok();
    cold.edit_json(INDEX, |index| drop(index["backups"].as_array_mut().unwrap().remove(0)));
    cold.delete(key(&entries[0]));
    cold.delete(&format!("{}.json", key(&entries[0])));
    copy(&cold, &vault).arg("--keep-last=1").run().ok();
    assert_eq!(listed_keys(&vault), [key(&entries[0]), key(&entries[2])]);
}

#[test]
fn a_dry_run_shows_what_the_copy_would_prune() {
    let ((cold, entries), vault) = (three_backups(), Bucket::dir());
    copy(&cold, &vault).run().ok();
    back_up(&fixture::history()[3..4], &cold);
    pin(&cold, "new").args(["--key", key(&entries[1])]).run().ok();
    let before = vault.contents();
    let run = || archiver(["copy", "--keep-last=1"]).secondary(&cold).copy_to(&vault);
    run().arg("--dry-run").run().ok().prints("would keep 2 backups").prints(key(&entries[2]));
    let planned = run().args(["--dry-run", "--json"]).run().ok().json();
    assert_eq!(vault.contents(), before);
    assert_eq!(keys(&planned["retention"]["deleted"]), [key(&entries[0]), key(&entries[2])]);
    let done = run().arg("--json").run().ok().json();
    assert_eq!(planned["retention"]["deleted"], done["retention"]["deleted"]);

    let new = Bucket::at(vault.path("not-yet"));
    let planned = copy(&cold, &new).args(["--keep-last=1", "--dry-run"]).run().ok().json();
    assert_eq!(keys(&planned["retention"]["kept"]).len(), 2);
}

#[test]
fn a_copy_inside_the_secondary_gets_a_warning_and_one_among_its_backups_is_refused() {
    let (cold, _) = three_backups();
    copy(&cold, &Bucket::at(cold.path("copy"))).run().ok().says("one inside the other");
    copy(&cold, &Bucket::at(cold.path("backups/copy"))).run().fails(2).says("backups/");
}
