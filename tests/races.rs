//! Archivers that race each other, and a writer that compacts under them.

mod support;

use std::collections::BTreeSet;

use serde_json::Value;
use support::http::Request;
use support::proxy::Proxy;
use support::*;

/// Starts every backup before waiting for any. All must succeed, in whichever order of generations.
fn race(primaries: &[Bucket], cold: &Bucket, args: &[&str]) -> Vec<Value> {
    let running: Vec<_> = (primaries.iter())
        .map(|primary| backup(primary, cold).arg("--auto-accept").args(args).spawn())
        .collect();
    running.into_iter().map(|r| r.wait().ok().json()).collect()
}

fn eight_commits() -> Vec<Bucket> {
    let mut states = fixture::history();
    states.push(fixture::second_generation());
    assert_eq!(states.len(), 8);
    states.iter().map(fixture::State::bucket).collect()
}

fn assert_one_commit_is_stored_once(state: &fixture::State, cold: &Bucket) {
    let results = race(&vec![state.bucket(); 8], cold, &[]);
    let [entry] = cold.entries().try_into().unwrap();
    for result in &results {
        assert_eq!(key(&result["backup"]), key(&entry));
    }
    cold.assert_consistent();
    Datadir::restored(cold);
}

fn assert_no_append_is_lost(cold: &Bucket) {
    let results = race(&eight_commits(), cold, &[]);
    let reported: BTreeSet<_> = results.iter().map(|r| key(&r["backup"])).collect();
    assert_eq!(reported.len(), 8);
    assert_eq!(Vec::from_iter(reported), cold.archives());
    cold.assert_consistent();
}

fn assert_racing_prunes_leave_a_whole_store(cold: &Bucket) {
    let (mut primaries, keep) = (eight_commits(), ["--keep-last", "2"]);
    primaries[7] = primaries[6].clone();
    race(&primaries, cold, &keep);
    for entry in cold.entries() {
        assert_eq!(entry["sha256"], sha256(&cold.get(key(&entry))));
    }

    let last = backup(&primaries[7], cold).args(keep).run().ok().json();
    assert_eq!(cold.entries().len(), 2);
    cold.assert_consistent();
    let restored = restore(cold, Datadir::new().path()).run().ok().json();
    assert_eq!(key(&restored["backup"]), key(&last["backup"]));
}

#[test]
fn eight_archivers_store_one_commit_once_in_a_directory() {
    assert_one_commit_is_stored_once(&fixture::small(), &Bucket::dir());
}

#[test]
fn eight_archivers_store_one_commit_once_on_s3() {
    assert_one_commit_is_stored_once(&fixture::small(), &s3::bucket());
}

#[test]
fn eight_archivers_store_one_commit_once_on_s3_when_it_takes_several_parts() {
    assert_one_commit_is_stored_once(&fixture::plain_tar(), &s3::bucket());
}

#[test]
fn eight_archivers_lose_no_append_in_a_directory() {
    assert_no_append_is_lost(&Bucket::dir());
}

#[test]
fn eight_archivers_lose_no_append_on_s3() {
    assert_no_append_is_lost(&s3::bucket());
}

#[test]
fn eight_archivers_that_prune_leave_a_whole_directory() {
    assert_racing_prunes_leave_a_whole_store(&Bucket::dir());
}

#[test]
fn eight_archivers_that_prune_leave_a_whole_bucket() {
    assert_racing_prunes_leave_a_whole_store(&s3::bucket());
}

fn writes_index(request: &Request) -> bool {
    request.is("PUT", INDEX)
}

#[test]
fn a_slow_backup_of_an_earlier_commit_that_finishes_last_is_not_the_newest() {
    let (history, cold) = (fixture::history(), s3::bucket());
    let (proxy, gate) = Proxy::gated(s3::endpoint(), writes_index);
    let primary = history[0].copy();
    let slow = backup(&primary, &cold.via(&proxy)).spawn();
    gate.wait_until_reached();
    primary.mirror(&history[1].bucket());
    let later = backup(&primary, &cold).run().outcome("created");
    gate.open();

    assert_eq!([slow.wait().outcome("created"), later], *cold.entries());
}

#[test]
fn a_prune_that_loses_the_index_to_a_backup_decides_afresh() {
    let (entries, cold) = (index::daily(3, index::days_ago(400)), s3::bucket());
    index::store(&cold, &entries);
    let (proxy, gate) = Proxy::gated(s3::endpoint(), writes_index);
    let pruning = prune(&cold.via(&proxy)).args(["--keep-last", "2"]).spawn();
    gate.wait_until_reached();
    let primary = fixture::small().bucket();
    let added = backup(&primary, &cold).arg("--auto-accept").run().outcome("created");
    gate.open();

    pruning.wait().ok();
    assert_eq!(cold.entries(), [entries[2].clone(), added]);
    cold.assert_consistent();
}

#[test]
fn a_backup_survives_a_writer_that_compacts_before_its_segments_or_snapshot_are_read() {
    let primary = fixture::small().copy_to_s3();
    let mut writer = peer::Writer::open(&primary);
    for (held, method) in [("/wal/", "stream"), ("/snapshot-", "datadir")] {
        writer.commit();
        let (snapshot, cold) = (primary.snapshot_key(), Bucket::dir());
        let (proxy, gate) = Proxy::gated(s3::endpoint(), move |r| r.path().contains(held));
        let running = backup(&primary.via(&proxy), &cold).args(["--method", method]).spawn();
        gate.wait_until_reached();
        // A snapshot outlives one compaction.
        writer.compact();
        writer.compact();
        assert!(!primary.has(&snapshot));
        let commit = writer.commit();
        gate.open();

        assert_eq!(running.wait().outcome("created")["commitSeq"], commit.seq);
        assert_eq!(Datadir::restored(&cold).digest(), commit.digest);
        cold.assert_consistent();
    }
    writer.close();
}
