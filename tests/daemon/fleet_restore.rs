//! `restore --fleet`: one command for a lost bucket, which can be run again.

use std::fs;

use serde_json::json;

use crate::{
    fleet::{column, failed},
    helpers::*,
    support::{fixture::State, peer::Writer, *},
};

/// `archive-wal --fleet --json`
pub fn archive_wal(primary: &Bucket, cold: &Bucket) -> Archiver {
    archiver(["archive-wal", "--fleet", "--json"]).primary(primary).secondary(cold)
}

/// For each database a backup of the first state, and the WAL up to the last.
pub fn archived(names: &[&str], states: &[&State]) -> (Bucket, Bucket) {
    let (primary, cold) = (Bucket::dir(), Bucket::dir());
    for state in states {
        advance(&primary, names, state);
        archive_wal(&primary, &cold).run().ok();
    }
    (primary, cold)
}

fn restore_fleet(cold: &Bucket, flag: &str, root: &Bucket) -> Archiver {
    let command = archiver(["restore", "--fleet", "--json", flag, root.url()]).secondary(cold);
    root.env()
        .into_iter()
        .fold(command, |it, (name, value)| it.env(format!("PRIMARY_{name}"), value))
}

fn seed(cold: &Bucket, root: &Bucket) -> Archiver {
    restore_fleet(cold, "--into-primary", root).arg("--latest")
}

fn unpack(cold: &Bucket, root: &Bucket) -> Archiver {
    restore_fleet(cold, "--into", root).arg("--latest")
}

#[test]
fn a_lost_bucket_comes_back_and_a_second_run_does_only_what_the_first_could_not() {
    let history = fixture::history();
    let (_, cold) = archived(&["a", "a/staging", "eu/b"], &[&history[0], &history[3]]);
    let (parent, broken) = (Bucket::dir(), tenant(&cold, "a"));
    let (new, archive) = (tenant(&parent, "new"), broken.entries()[0].clone());
    let bytes = broken.get(key(&archive));
    broken.delete(key(&archive));
    let planned = seed(&cold, &new).arg("--dry-run").run().exits(3);
    assert_eq!((failed(&planned), parent.path("new").exists()), (vec![json!("a")], false));

    let first = seed(&cold, &new).arg("--concurrency=1").run().exits(3);
    assert_eq!(column(&first, "outcome"), [json!(null), json!("restored"), json!("restored")]);
    let mut app = Writer::open(&tenant(&new, "eu/b"));
    assert_eq!(app.last().digest, history[3].commit.digest);
    app.commit();
    app.close();

    broken.put(key(&archive), bytes);
    let before = tenant(&new, "eu").contents();
    let second = seed(&cold, &new).run().ok();
    assert_eq!(column(&second, "outcome"), ["restored", "unchanged", "unchanged"]);
    assert_eq!(tenant(&new, "eu").contents(), before);

    // Once they are backed up again, the restored databases are the ones that the secondary knows.
    backup(&new, &cold).arg("--fleet").run().ok();
    assert_eq!(column(&seed(&cold, &new).run().ok(), "outcome"), ["present"; 3]);
}

#[test]
fn a_primary_that_holds_anything_but_the_database_is_a_failure_and_is_left_alone() {
    let (history, names) = (fixture::history(), ["behind", "hollow", "kept", "lost", "other"]);
    let (primary, cold) = archived(&names, &[&history[2]]);
    advance(&primary, &["behind"], &history[1]);
    advance(&primary, &["kept"], &history[3]);
    advance(&primary, &["other"], &fixture::second_generation());
    fs::remove_dir_all(primary.path("lost")).unwrap();
    let hollow = tenant(&primary, "hollow");
    hollow.delete(&hollow.snapshot_key());
    let before = primary.contents();

    let run = seed(&cold, &primary).run().exits(3);
    assert_eq!(failed(&run), ["behind", "hollow", "other"]);
    assert_eq!(column(&run, "outcome")[2..], [json!("present"), json!("restored"), json!(null)]);
    run.says("at commit 2, and not at commit 3").says("is missing").says("another database");
    let mut after = primary.contents();
    after.retain(|key, _| !key.starts_with("lost/"));
    assert_eq!(after, before);

    let lenient = seed(&cold, &primary).arg("--if-absent").run().ok();
    assert_eq!(column(&lenient, "outcome"), ["present"; 5]);
}

#[test]
fn a_restore_of_an_earlier_state_does_not_pass_for_the_latest() {
    let history = fixture::history();
    let (_, cold) = archived(&["a"], &[&history[0], &history[3]]);
    for (flag, root) in [("--into-primary", s3::bucket()), ("--into", Bucket::dir())] {
        let newest = restore_fleet(&cold, flag, &root).run().ok();
        assert_eq!(column(&newest, "newer")[0]["commitSeq"], 4);
        let newest = newest.says("with --latest into a new root");
        assert!(!newest.stderr.contains("a-latest"), "{}", newest.stderr);
        let latest = restore_fleet(&cold, flag, &root).arg("--latest").run().exits(1);
        latest.says("a restore of commit 1 of").says("not of commit 4 of");
    }
}

#[test]
fn apps_that_started_on_the_wiped_bucket_do_not_get_their_empty_databases_back() {
    let (state, names) = (fixture::small(), ["a", "b", "quiet"]);
    let (primary, cold) = archived(&names, &[&state]);
    advance(&primary, &["a", "b"], &fixture::second_generation());
    backup(&primary, &cold).arg("--fleet").run().ok();
    let in_place = restore_fleet(&cold, "--into-primary", &primary).run().exits(1);
    assert_eq!(failed(&in_place), ["a", "b"]);

    let new = Bucket::dir();
    let asked = seed(&cold, &new).args(["--transfers", "3"]).run().exits(2);
    assert_eq!(failed(&asked), ["a", "b"]);
    let refusal = column(&asked, "error")[0].as_str().unwrap().to_owned();
    let hint = refusal.split('`').find_map(|it| it.strip_prefix("archiver restore ")).unwrap();
    archiver(["restore"]).args(shlex::split(hint).unwrap()).run().ok();
    assert_eq!(failed(&seed(&cold, &new).run().exits(2)), ["b"]);

    let rest = seed(&cold, &new).arg("--before-replacement").run().ok();
    assert_eq!(column(&rest, "outcome"), ["unchanged", "restored", "unchanged"]);
    let fresh = fixture::second_generation();
    let (left_out, passed) =
        (&fresh.bucket().json(MANIFEST)["generation"], column(&rest, "passedOver"));
    assert_eq!((&passed[1][0]["generation"], &passed[2]), (left_out, &json!(null)));
    assert_eq!(passed[1][0]["commitSeq"], fresh.commit.seq);
    let (left_out, flags) = (left_out.as_str().unwrap(), ["--latest", "--before-replacement"]);
    let named = format!("passed over generation {left_out}, which ends with commit");
    let table = archiver(["restore", "--fleet", "--into-primary", new.url()]).secondary(&cold);
    table.args(flags).run().ok().prints(&named).says(&named);
    let generation = &state.bucket().json(MANIFEST)["generation"];
    for name in names {
        let manifest = tenant(&new, name).json(MANIFEST);
        assert_eq!(&manifest["restored"]["from"]["generation"], generation, "{name}");
    }
}

#[test]
fn datadirs_are_restored_from_the_outside_in_and_are_known_again_after_they_have_run() {
    let history = fixture::history();
    let (_, cold) = archived(&["a", "a/pg_tblspc", "a/staging", "b"], &[&history[0], &history[3]]);
    let root = Bucket::dir();
    root.put("a/notes.txt", "in the way");
    root.put("b/PG_VERSION", "17");
    let first = unpack(&cold, &root).run().exits(1).says("which is not restored");
    assert_eq!(first.says("holds a database").json()["failed"], 4);
    assert_eq!(root.keys(), ["a/notes.txt", "b/PG_VERSION"]);

    root.keys().iter().for_each(|key| root.delete(key));
    let second = unpack(&cold, &root).run().exits(1).says("Postgres's own files");
    assert_eq!(failed(&second), ["a/pg_tblspc"]);
    assert_eq!(peer::digest(root.path("a")), history[3].commit.digest);
    fs::remove_dir_all(cold.path("a/pg_tblspc")).unwrap();
    assert_eq!(column(&unpack(&cold, &root).run().ok(), "outcome"), ["unchanged"; 3]);
    unpack(&cold, &tenant(&root, "b")).run().fails(2).says("a directory of its own");

    fs::remove_dir_all(root.path("b/base")).unwrap();
    root.delete("a/staging/global/pg_control");
    let hollow = unpack(&cold, &root).run().exits(1).says("has since lost its base");
    assert_eq!(failed(&hollow), ["a/staging", "b"]);
}

#[test]
fn a_database_that_has_lost_its_backups_and_kept_its_wal_is_a_failure() {
    let history = fixture::history();
    let (primary, cold) = archived(&["a", "eu/b"], &[&history[0], &history[1]]);
    fs::remove_dir_all(cold.path("eu/b/backups")).unwrap();
    let (new, verify) = (Bucket::dir(), archiver(["verify", "--fleet", "--json"]).secondary(&cold));
    for command in [seed(&cold, &new), verify] {
        assert_eq!(failed(&command.run().exits(3).says("WAL and no backups")), ["eu/b"]);
    }
    let absent = seed(&cold, &new).arg("--if-absent").run();
    assert_eq!(failed(&absent), ["eu/b"]);
    let rest = seed(&cold, &new).arg("--skip=eu/b").run().ok();
    assert_eq!(column(&rest, "outcome"), ["unchanged", "skipped"]);
    prune(&cold).arg("--fleet").run().ok();
    backup(&primary, &cold).arg("--fleet").run().ok();
}

#[test]
fn a_restore_of_all_that_is_left_of_a_damaged_database_ends_the_reruns() {
    let history = fixture::history();
    let (_, cold) = archived(&["a"], &[&history[0], &history[1], &history[2], &history[3]]);
    cold.delete(&format!("a/wal/{:020}.chunk", 3));
    let (new, early) = (Bucket::dir(), Bucket::dir());
    let refusal = column(&seed(&cold, &new).run().exits(3), "error")[0].to_string();
    let hint = refusal.split('`').find_map(|it| it.strip_prefix("archiver restore ")).unwrap();
    archiver(["restore"]).args(shlex::split(hint).unwrap()).run().ok();
    let rerun = seed(&cold, &new).run().ok().says("nothing later can be restored");
    assert_eq!(column(&rerun, "outcome"), ["unchanged"]);
    assert!(column(&rerun, "shortfall")[0].is_string());

    // The backup alone is less than can be had.
    restore_fleet(&cold, "--into-primary", &early).run().ok();
    seed(&cold, &early).run().exits(3);
}

#[test]
fn only_a_typed_skip_leaves_out_a_database_that_is_younger_than_the_time() {
    let (_, cold) = archived(&["young"], &[&fixture::small()]);
    let new = Bucket::dir();
    let restore = || restore_fleet(&cold, "--into", &new).arg("--to-time=2020-01-01T00:00:00Z");
    restore().env("ARCHIVER_SKIP", "young").run().exits(1);
    restore().arg("--skip=yung").run().fails(2).says("no database of the fleet");
    assert_eq!(column(&restore().arg("--skip=young").run().ok(), "outcome"), ["skipped"]);
}

#[test]
fn shards_restore_their_own_part_and_say_so() {
    let (_, cold) = archived(&["acme", "d"], &[&fixture::small()]);
    let new = Bucket::dir();
    let part = seed(&cold, &new).args(["--shard", "1/2"]).run().ok().says("only shard 1/2");
    assert_eq!((column(&part, "name"), new.path("acme").exists()), (vec![json!("d")], false));
    assert_eq!(seed(&cold, &new).args(["--shard", "0/1000"]).run().ok().json()["total"], 0);
    let whole = seed(&cold, &new).env("ARCHIVER_SHARD", "1/2").run().ok();
    assert_eq!(column(&whole, "outcome"), ["restored", "unchanged"]);
}

#[test]
fn what_cannot_be_meant_for_a_fleet_is_refused() {
    let (primary, cold) = archived(&["a"], &[&fixture::small()]);
    let new = Bucket::dir();
    for target in ["--seq=4", "--generation=g", "--key=backups/a.tar", "--to-lsn=0/1", "--before=7"]
    {
        restore_fleet(&cold, "--into", &new).arg(target).run().fails(2).says("one database's");
    }
    seed(&cold, &cold).run().fails(2).says("same place");
    seed(&primary, &new).run().fails(2).says("swapped");
    archiver(["restore", "--fleet", "--file=a.tar", "--into", new.url()]).run().fails(2);
    restore(&cold, new.url()).run().fails(1).says("--fleet for all");
    assert_eq!(new.keys(), [""; 0]);
}
