//! The follower keeps one chain, whatever happens to it or to the primary.

use serde_json::Value;

use crate::{
    scenario::*,
    support::{
        proxy::{Action, Proxy},
        *,
    },
};

#[test]
fn racing_followers_and_lost_replies_make_one_chain() {
    let (scenario, cold) = (scenario(), s3::bucket());
    let is_chunk = |request: &http::Request| request.is("PUT", "2.chunk");
    let proxy = Proxy::once(s3::endpoint(), is_chunk, || Action::DropReply);
    for state in &scenario[COMPACTION - 1..=LARGE] {
        let followers = [(); 3].map(|()| archive_wal(&state.bucket(), &cold.via(&proxy)).spawn());
        for follower in followers {
            assert_eq!(follower.wait().ok().json()["gap"], Value::Null);
        }
    }
    assert_eq!(windows(&cold), [(scenario[COMPACTION - 1].commit.seq, scenario[LARGE].commit.seq)]);
    archiver(["verify", "--all"]).secondary(&cold).run().ok();
    assert_eq!(rows_at(&cold, "--seq", scenario[LARGE].commit.seq), scenario[LARGE].commit.digest);
}

#[test]
fn a_pass_with_nothing_new_writes_nothing() {
    let scenario = scenario();
    let cold = followed(&scenario[..2]);
    let before = cold.contents();
    assert_eq!(archive_wal(&scenario[1].bucket(), &cold).run().ok().json()["chunks"], 0);
    archive_wal(&Bucket::dir(), &cold).run().exits(3).prints("no manifest");
    assert_eq!(cold.contents(), before);
}

#[test]
fn a_primary_that_was_rolled_back_and_overtook_the_chain_starts_a_new_window() {
    let scenario = scenario();
    let cold = followed(&scenario[..3]);
    let primary = scenario[0].copy();
    let other = peer::write(&primary, &["--commits", "4"]);
    assert!(other.seq > scenario[2].commit.seq);
    assert!(archive_wal(&primary, &cold).run().ok().json()["gap"].is_string());
    assert_eq!(
        windows(&cold),
        [(scenario[0].commit.seq, scenario[2].commit.seq), (other.seq, other.seq)]
    );
    assert_eq!(
        rows_at(&cold, "--to-time", &scenario[2].commit.committed_at),
        scenario[2].commit.digest
    );
}

#[test]
fn a_new_generation_starts_a_new_window_and_a_shared_number_is_refused() {
    let (scenario, other) = (scenario(), fixture::second_generation());
    let cold = followed(&scenario[..3]);
    archive_wal(&other.bucket(), &cold).run().ok().says("generation");
    plan(&cold, "--seq", other.commit.seq).run().fails(2).says("--generation");
    let generation = cold.entries()[0]["sourceGeneration"].as_str().unwrap().to_owned();
    plan(&cold, "--seq", other.commit.seq).args(["--generation", &generation]).run().ok();
}

#[test]
fn zeropgs_backup_is_no_base_so_its_commit_is_stored_again() {
    let (scenario, cold) = (scenario(), Bucket::dir());
    let theirs = peer::backup(&scenario[0].bucket(), &cold);
    follow(&scenario[..2], &cold);
    assert_eq!(cold.entries().len(), 2);
    let base = plan(&cold, "--seq", scenario[1].commit.seq).run().ok().json()["backup"].take();
    assert_ne!(base["key"], theirs["key"]);
}

#[test]
fn a_base_with_a_bad_page_is_exit_3_and_the_wal_is_still_archived() {
    let (primary, cold) = (fixture::small().copy(), Bucket::dir());
    archive::damage_page(&primary, 0);
    archive_wal(&primary, &cold).run().exits(3).says("block 0");
    assert_eq!(windows(&cold).len(), 1);
}

#[test]
fn chunks_are_encrypted_when_backups_are() {
    use age::secrecy::ExposeSecret;
    let (scenario, cold, keys) = (scenario(), Bucket::dir(), Bucket::dir());
    let key = age::pq::Identity::generate();
    keys.put("key", key.to_string().expose_secret());
    for state in &scenario[..3] {
        let recipient = key.to_public().to_string();
        archive_wal(&state.bucket(), &cold).args(["--encrypt-to", &recipient]).run().ok();
    }
    archive_wal(&scenario[3].bucket(), &cold).run().fails(2).says("--encrypt-to");
    assert_eq!(windows(&cold).len(), 1, "headers need no key");
    let seq = scenario[2].commit.seq.to_string();
    plan(&cold, "--seq", &seq).run().fails(1).says("--identity");
    let datadir = Datadir::new();
    restore(&cold, &datadir).args(["--seq", &seq, "--identity"]).arg(keys.path("key")).run().ok();
    assert_eq!(datadir.digest(), scenario[2].commit.digest);
}

#[test]
fn small_chunks_are_packed_and_every_commit_still_restores() {
    let (primary, cold) = (Bucket::dir(), Bucket::dir());
    let mut writer = peer::Writer::open(&primary);
    let mut commits = Vec::new();
    for _ in 0..70 {
        commits.push(writer.commit());
        archive_wal(&primary, &cold).run().ok();
    }
    let keys = wal_keys(&cold);
    assert_eq!((keys.iter().filter(|key| key.ends_with(".pack")).count(), keys.len()), (2, 8));
    assert_eq!(windows(&cold), [(commits[0].seq, commits[69].seq)]);
    assert_eq!(rows_at(&cold, "--seq", commits[40].seq), commits[40].digest);

    // Damage inside a pack costs the chunks from there on, and none before.
    cold.edit(&keys[1], |pack| {
        let middle = pack.len() / 2;
        pack[middle] ^= 1;
    });
    plan(&cold, "--seq", commits[33].seq).run().ok();
    plan(&cold, "--seq", commits[69].seq).run().fails(3).says("SHA-256");
}
