//! `--fleet` and `--shard` on the commands that run once.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::SeqCst},
};

use serde_json::{Value, json};

use crate::{
    helpers::*,
    support::{
        http::Request,
        proxy::{Action, Proxy},
        *,
    },
};

fn verify(cold: &Bucket) -> Archiver {
    archiver(["verify", "--json"]).secondary(cold)
}

/// One field of each database in a fleet's result.
#[track_caller]
pub fn column(run: &Run, field: &str) -> Vec<Value> {
    run.json()["databases"].as_array().unwrap().iter().map(|it| it[field].clone()).collect()
}

pub fn failed(run: &Run) -> Vec<Value> {
    let both = column(run, "name").into_iter().zip(column(run, "error"));
    both.filter(|(_, error)| !error.is_null()).map(|(name, _)| name).collect()
}

/// Databases that look backed up to a run that reads no snapshot and no archive.
fn unchanged_on_s3(size: usize) -> (Bucket, Bucket) {
    let (primary, cold) = (s3::bucket(), s3::bucket());
    let state = fixture::small();
    let manifest = state.bucket().json(MANIFEST);
    let entry = index::entry(state.commit.seq, index::time(&state.commit.committed_at));
    let entry = index::with(entry, json!({"sourceGeneration": manifest["generation"]}));
    for number in 0..size {
        primary.put_json(&format!("t{number}/{MANIFEST}"), &manifest);
        cold.put_json(&format!("t{number}/{INDEX}"), &json!({"version": 1, "backups": [entry]}));
        cold.put(&format!("t{number}/{}", key(&entry)), index::FILLER);
    }
    (primary, cold)
}

#[test]
fn every_database_is_found_at_any_depth_and_its_path_is_mirrored() {
    let (history, names) = (fixture::history(), ["acme", "acme/staging", "eu/müller & co"]);
    let (primary, cold) = (Bucket::dir(), s3::bucket());
    names.iter().zip(&history).for_each(|(name, it)| tenant(&primary, name).mirror(&it.bucket()));
    primary.put("assets/logo.svg", "no database");
    let backed = backup(&primary, &cold).arg("--fleet").run().ok();
    assert_eq!(column(&backed, "name"), names);
    assert_eq!(column(&backed, "outcome"), ["created"; 3]);

    for command in [list(&cold), verify(&cold), prune(&cold), status(&primary, &cold)] {
        assert_eq!(column(&command.arg("--fleet").run().ok(), "name"), names);
    }
    let (bucket, prefix) = cold.url().strip_prefix("s3://").unwrap().split_once('/').unwrap();
    let alone = Bucket::s3(s3::endpoint(), bucket, &format!("{prefix}/acme/staging"));
    let datadir = Datadir::new();
    assert_eq!(restore(&alone, &datadir).run().ok().json()["backup"]["commitSeq"], 2);
    let table = archiver(["list", "--fleet"]).secondary(&cold).run().ok();
    table.prints("eu/müller & co  ok").prints("newest is commit 3").prints("3 databases, 0 failed");
}

#[test]
fn shards_split_the_fleet_the_same_way_for_every_command() {
    let (primary, cold) =
        (fleet_of(&["acme", "d", "eu/tenant-42"], &fixture::small()), Bucket::dir());
    let shares = [vec!["acme", "eu/tenant-42"], vec!["d"]];
    for (number, share) in shares.iter().enumerate() {
        let shard = ["--fleet", "--shard", &format!("{number}/2")];
        let backed = backup(&primary, &cold).args(shard).run().ok();
        assert_eq!(column(&backed, "name"), *share);
    }
    for (number, share) in shares.iter().enumerate() {
        for command in [list(&cold), verify(&cold), prune(&cold), status(&primary, &cold)] {
            let command = command.args(["--fleet", "--shard-count", "2"]);
            let run = command.env("ARCHIVER_SHARD_INDEX", number.to_string()).run().ok();
            assert_eq!(column(&run, "name"), *share);
        }
    }
    let empty = status(&primary, &cold).args(["--fleet", "--shard", "0/1000"]).run().ok();
    assert_eq!(empty.json()["total"], 0);
}

#[test]
fn a_shard_that_cannot_be_is_refused() {
    let cold = Bucket::dir();
    list(&cold).args(["--fleet", "--shard", "4/4"]).run().fails(2).says("the last of 4 is 3/4");
    list(&cold).args(["--fleet", "--shard", "0/0"]).run().fails(2).says("at least one");
    list(&cold).args(["--fleet", "--shard", "2"]).run().fails(2).says("such as 0/4");
    list(&cold).args(["--shard", "0/4"]).run().fails(2).says("add --fleet");
    list(&cold).args(["--fleet", "--concurrency", "0"]).run().fails(2);
}

#[test]
fn a_broken_database_stops_no_other_and_shows_in_the_summary_and_the_exit_code() {
    let (primary, cold) = (fleet_of(&["a", "b", "c"], &fixture::small()), Bucket::dir());
    let manifest = primary.get("a/manifest.json");
    primary.put("a/manifest.json", "{");
    let text =
        archiver(["backup-once", "--fleet", "--concurrency=1"]).primary(&primary).secondary(&cold);
    text.run().exits(3).prints("a         FAILED").prints("3 databases, 1 failed");
    assert_eq!(failed(&status(&primary, &cold).arg("--fleet").run().exits(3)), ["a"]);
    primary.put("a/manifest.json", manifest);
    let mended = backup(&primary, &cold).arg("--fleet").run().ok();
    assert_eq!(column(&mended, "outcome"), ["created", "unchanged", "unchanged"]);

    tenant(&cold, "b").put(INDEX, "{");
    for command in [list(&cold), prune(&cold), backup(&primary, &cold), status(&primary, &cold)] {
        assert_eq!(failed(&command.arg("--fleet").run().exits(3)), ["b"]);
    }
    let rotten = tenant(&cold, "c");
    rotten.edit(&rotten.archives()[0], |bytes| bytes[100_000] ^= 1);
    assert_eq!(failed(&verify(&cold).arg("--fleet").run().exits(3)), ["b", "c"]);
}

#[test]
fn a_database_that_has_left_the_primary_keeps_its_backups() {
    let (history, cold) = (fixture::history(), Bucket::dir());
    let primary = fleet_of(&["gone", "stays"], &history[0]);
    backup(&primary, &cold).arg("--fleet").run().ok();
    advance(&primary, &["gone", "stays"], &history[1]);
    backup(&primary, &cold).arg("--fleet").run().ok();
    std::fs::remove_dir_all(primary.path("gone")).unwrap();

    let held = || ["gone", "stays"].map(|name| commits(&tenant(&cold, name)));
    backup(&primary, &cold).args(["--fleet", "--keep-last", "1"]).run().exits(3).says("vanished");
    assert_eq!(held(), [vec![1, 2], vec![2]]);
    let checked = status(&primary, &cold).arg("--fleet").run().exits(3);
    assert_eq!(column(&checked, "state"), ["vanished", "current"]);
    status(&primary, &cold).args(["--fleet", "--ignore-vanished"]).run().ok();

    // A prune knows no primary. It applies the rules, under which the newest always stays.
    prune(&cold).args(["--fleet", "--keep-last", "1"]).run().ok();
    assert_eq!(held(), [[2], [2]]);
}

#[test]
fn a_new_tenant_has_max_lag_to_get_its_first_backup_and_an_empty_fleet_is_not_healthy() {
    let (primary, cold) = (fleet_of(&["new"], &fixture::small()), Bucket::dir());
    status(&primary, &cold).args(["--fleet", "--max-lag", "366d"]).run().ok();
    status(&primary, &cold).arg("--fleet").run().exits(3).says("no backup");
    status(&Bucket::dir(), &cold).arg("--fleet").run().exits(3).says("check both URLs");
}

#[test]
fn a_dry_run_writes_nothing() {
    let (primary, cold) = (fleet_of(&["a"], &fixture::small()), Bucket::dir());
    let planned = backup(&primary, &cold).args(["--fleet", "--dry-run"]).run().ok();
    assert_eq!(column(&planned, "outcome"), ["skipped"]);
    assert_eq!(datadir::walk(&cold.path("")), [""; 0]);
}

#[test]
fn a_search_passes_over_the_secondary_and_loops_and_refuses_paths_that_would_clash() {
    let primary = fleet_of(&["a", "a/wal"], &fixture::small());
    let cold = tenant(&primary, "cold");
    cold.put("stray/manifest.json", "not the primary's");
    std::os::unix::fs::symlink(primary.url(), primary.path("loop")).unwrap();
    let run = backup(&primary, &cold).arg("--fleet").run().exits(1).says("would lie among");
    assert_eq!(
        (column(&run, "name"), failed(&run)),
        (vec![json!("a"), json!("a/wal")], vec![json!("a/wal")])
    );
}

#[test]
fn a_numbered_manifest_wins_over_a_plain_one_that_is_already_backed_up() {
    let (history, cold) = (fixture::history(), Bucket::dir());
    let primary = fleet_of(&["a"], &history[0]);
    backup(&primary, &cold).arg("--fleet").run().ok();
    tenant(&primary, "a").mirror(&history[1].bucket());
    primary.put(&format!("a/manifest/{:020}.json", 2), history[1].bucket().get(MANIFEST));
    primary.put("a/manifest.json", history[0].bucket().get(MANIFEST));
    backup(&primary, &cold).arg("--fleet").run().ok();
    assert_eq!(commits(&tenant(&cold, "a")), [1, 2]);
}

#[test]
fn an_unchanged_database_costs_four_requests_and_three_more_to_prune() {
    let ((primary, cold), proxy) = (unchanged_on_s3(10), Proxy::logging(s3::endpoint()));
    for (rules, each) in [("--no-retention", 4), ("--keep-last=3", 7)] {
        proxy.clear_log();
        let run = backup(&primary.via(&proxy), &cold.via(&proxy)).args(["--fleet", rules]).run();
        assert_eq!(column(&run.ok(), "outcome"), ["unchanged"; 10]);
        // One listing of each store finds the databases, and those that have vanished.
        assert_eq!(proxy.requests().len(), 2 + 10 * each, "{rules}");
    }
}

/// A proxy that holds the requests that match until `wanted` are open at once, and then a little
/// longer, and the most that ever were.
fn concurrency_probe(wanted: usize, matches: fn(&Request) -> bool) -> (Proxy, Arc<AtomicUsize>) {
    let (open, peak) = (AtomicUsize::new(0), Arc::new(AtomicUsize::new(0)));
    let seen = peak.clone();
    let proxy = Proxy::start(s3::endpoint(), move |request| {
        if matches(request) {
            seen.fetch_max(open.fetch_add(1, SeqCst) + 1, SeqCst);
            wait_until("enough requests are open", || seen.load(SeqCst) >= wanted);
            std::thread::sleep(std::time::Duration::from_millis(100));
            open.fetch_sub(1, SeqCst);
        }
        Action::Pass
    });
    (proxy, peak)
}

#[test]
fn concurrency_bounds_the_databases_at_work_and_transfers_those_that_move_archives() {
    let (primary, cold) = unchanged_on_s3(8);
    let (proxy, peak) = concurrency_probe(3, |request| request.is("GET", INDEX));
    backup(&primary, &cold.via(&proxy)).args(["--fleet", "--concurrency", "3"]).run().ok();
    assert_eq!(peak.load(SeqCst), 3);

    let (primary, cold) = (fleet_of(&["a", "b", "c", "d"], &fixture::small()), s3::bucket());
    let (proxy, peak) = concurrency_probe(2, |request| request.is("PUT", ".tar.gz"));
    backup(&primary, &cold.via(&proxy)).args(["--fleet", "--stall-timeout", "5m"]).run().ok();
    assert_eq!(peak.load(SeqCst), 2);
}
