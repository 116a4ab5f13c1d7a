//! A pinned backup stays until it is unpinned, whatever else happens.

use crate::{
    catalog::*,
    helpers::*,
    support::{proxy::Proxy, *},
};

#[test]
fn a_pin_outlasts_every_rule_and_restores_by_name_until_it_is_removed() {
    let (history, cold) = (fixture::history(), Bucket::dir());
    let pinned =
        backup(&history[0].bucket(), &cold).args(["--pin", "v1.0"]).run().outcome("created");
    let later = back_up(&history[1..3], &cold);

    let pruned = keep_one(&cold).run().ok().json();
    assert_eq!(index::reasons(&pruned, &pinned), ["pinned"]);
    assert_eq!(listed_keys(&cold), [key(&pinned), key(&later[1])]);
    archiver(["list"]).secondary(&cold).run().ok().prints("pinned as v1.0");
    assert_eq!(rows(&cold, &["--pin", "v1.0"]), history[0].commit.digest);
    archiver(["verify", "--pin", "v1.0"]).secondary(&cold).run().ok();
    let refused = plan(&cold, &["--pin", "v1"]).run().fails(1).says("no pin v1;");
    archiver(&refused.hints()[0]).run().ok().prints(key(&pinned));

    unpin(&cold, "v1.0").run().ok();
    unpin(&cold, "v1.0").run().fails(1).says("no pin");
    keep_one(&cold).run().ok();
    assert_eq!(listed_keys(&cold), [key(&later[1])]);
    cold.assert_consistent();
}

#[test]
fn a_pin_chooses_its_backup_and_a_name_is_never_moved() {
    let (cold, entries) = three_backups();
    let seq = |at: usize| entries[at]["commitSeq"].as_u64().unwrap();
    pin(&cold, "a").args(["--seq", &seq(0).to_string()]).run().ok();
    pin(&cold, "b").args(["--key", key(&entries[1])]).run().ok();
    assert_eq!(pin(&cold, "c").run().ok().json()["changed"], true);
    assert_eq!(pin(&cold, "c").run().ok().json()["changed"], false);

    pin(&cold, "a").run().fails(2).says("archiver unpin");
    let newest = fixture::history()[3].bucket();
    let run = backup(&newest, &cold).args(["--pin", "a", "--keep-last", "1"]).run();
    run.fails(2).says("stored, but not pinned");
    pin(&cold, "d").args(["--seq", "999"]).run().fails(1).says("no backup");
    for name in ["", "../x", "a b", "é", &"x".repeat(101)] {
        pin(&cold, name).run().fails(2).says("letter or digit");
    }
    pin(&cold, "e").env("ARCHIVER_DRY_RUN", "true").run().fails(2);
    backup(&newest, &cold).args(["--pin", "f", "--dry-run"]).run().ok();
    assert_eq!(pins(&cold), [("a".into(), seq(0)), ("b".into(), seq(1)), ("c".into(), seq(2))]);
}

#[test]
fn pinning_says_when_it_does_not_hold_the_present_state() {
    let cold = followed(&fixture::history()[..3]);
    let pinned = pin(&cold, "old").run().ok().says("goes on past").json();
    assert_eq!(pinned["newer"]["commitSeq"], fixture::history()[2].commit.seq);
    backup(&Bucket::dir(), &Bucket::dir()).args(["--pin", "x"]).run().fails(1).says("nothing was");
    cold.delete(key(&cold.entries()[0]));
    pin(&cold, "lost").run().fails(3).says("missing");
}

#[test]
fn a_pin_and_an_unpin_both_survive_a_lost_or_older_index() {
    for older in [false, true] {
        let (cold, entries) = three_backups();
        pin(&cold, "dropped").args(["--key", key(&entries[1])]).run().ok();
        let before = cold.get(INDEX);
        pin(&cold, "kept").args(["--key", key(&entries[0])]).run().ok();
        unpin(&cold, "dropped").run().ok();
        if older {
            cold.put(INDEX, before)
        } else {
            cold.delete(INDEX)
        }

        assert_eq!(plan(&cold, &["--pin", "kept"]).run().ok().json()["backup"], entries[0]);
        keep_one(&cold).run().ok();
        assert_eq!(listed_keys(&cold), [key(&entries[0]), key(&entries[2])]);
    }
}

#[test]
fn a_pin_holds_an_archive_that_repair_index_knows_by_its_name_alone() {
    let (cold, entries) = three_backups();
    pin(&cold, "kept").args(["--key", key(&entries[0])]).run().ok();
    cold.delete(INDEX);
    entries.iter().for_each(|entry| cold.delete(&sidecar(key(entry))));
    archiver(["repair-index"]).secondary(&cold).run().ok();
    assert_eq!(index::reasons(&keep_one(&cold).run().ok().json(), &entries[0]), ["pinned"]);
}

#[test]
fn a_pin_passes_to_the_backup_that_replaces_a_damaged_one() {
    let (history, cold) = (fixture::history(), Bucket::dir());
    let damaged = backup(&history[0].bucket(), &cold).args(["--pin", "a"]).run().outcome("created");
    cold.delete(key(&damaged));
    let fresh = back_up(&history[..2], &cold).remove(0);
    assert_eq!(index::reasons(&keep_one(&cold).run().ok().json(), &fresh), ["pinned"]);
    assert_eq!(plan(&cold, &["--pin", "a"]).run().ok().json()["backup"]["key"], fresh["key"]);
}

#[test]
fn a_pin_that_cannot_be_read_stops_every_delete_and_no_backup() {
    let (cold, entries) = three_backups();
    pin(&cold, "a").args(["--key", key(&entries[0])]).run().ok();
    cold.put("backups/pins/a.pin", "{\"na");
    keep_one(&cold).run().fails(3).says("unpin a");
    forget(&cold, &entries[0]).run().fails(3);
    list(&cold).run().ok().says("a.pin is broken");
    backup(&fixture::history()[3].bucket(), &cold).arg("--keep-last=1").run().exits(3);
    assert_eq!(cold.entries().len(), 4);
    unpin(&cold, "a").run().ok();
    keep_one(&cold).run().ok();
}

#[test]
fn a_pin_that_comes_while_a_prune_or_forget_decides_is_honoured() {
    let (local, entries) = three_backups();
    for forgets in [false, true] {
        let cold = s3::bucket();
        cold.mirror(&local);
        let (proxy, gate) = Proxy::gated(s3::endpoint(), |request| request.is("PUT", INDEX));
        let via = cold.via(&proxy);
        let deleter = if forgets { forget(&via, &entries[0]) } else { keep_one(&via) }.spawn();
        gate.wait_until_reached();
        pin(&cold, "late").args(["--key", key(&entries[0])]).run().ok();
        gate.open();
        deleter.wait().exits(if forgets { 2 } else { 0 });
        assert_eq!(cold.entries()[0], entries[0]);
        cold.assert_consistent();
    }
}

#[test]
fn a_pin_that_comes_too_late_fails_and_leaves_nothing() {
    let ((local, entries), cold) = (three_backups(), s3::bucket());
    cold.mirror(&local);
    let (proxy, gate) = Proxy::gated(s3::endpoint(), |request| request.is("PUT", ".pin"));
    let pinning = pin(&cold.via(&proxy), "late").args(["--key", key(&entries[0])]).spawn();
    gate.wait_until_reached();
    keep_one(&cold).run().ok();
    gate.open();
    pinning.wait().fails(1).says("pruned meanwhile");
    assert_eq!(pins(&cold), []);
}

#[test]
fn the_history_page_shows_a_pin() {
    let (cold, dir) = (followed(&fixture::history()[..2]), Bucket::dir());
    pin(&cold, "audit-2026").run().ok();
    archiver(["history", "--html"]).arg(dir.path("page.html")).secondary(&cold).run().ok();
    assert!(String::from_utf8(dir.get("page.html")).unwrap().contains("audit-2026"));
}

#[test]
fn verify_and_prune_name_a_pin_whose_backup_is_gone() {
    let (cold, entries) = three_backups();
    pin(&cold, "audit").args(["--key", key(&entries[0])]).run().ok();
    // As zeropg's prune, which knows no pins, leaves it.
    cold.delete(key(&entries[0]));
    cold.delete(&sidecar(key(&entries[0])));
    cold.edit_json(INDEX, |index| drop(index["backups"].as_array_mut().unwrap().remove(0)));

    let lost = "the pin audit keeps nothing";
    archiver(["verify"]).secondary(&cold).run().ok().says(lost);
    let report = verify_all(&cold).run().exits(3).says(lost).json();
    assert_eq!(report["lostPins"].as_array().unwrap().len(), 1);
    keep_one(&cold).run().ok().says(lost);
    unpin(&cold, "audit").run().ok();
    verify_all(&cold).run().ok();
}
