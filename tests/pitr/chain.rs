//! A broken chain is found and never crossed.

use crate::{scenario::*, support::*};

/// Spoils the chunk with the given key.
type Flaw<'a> = &'a dyn Fn(&Bucket, &str);

#[test]
fn a_missing_damaged_or_foreign_chunk_is_exit_3_and_names_the_last_good_point() {
    let scenario = scenario();
    let other = followed(&fixture::history()[..5]);
    let flaws: [Flaw; 4] = [
        &|cold, key| cold.delete(key),
        &|cold, key| cold.edit(key, |bytes| bytes[900] ^= 1),
        &|cold, key| cold.edit(key, |bytes| bytes.truncate(100)),
        &|cold, key| cold.put(key, other.get(key)),
    ];
    let whole = followed(&scenario[..5]);
    let (last_good, wanted) = (&scenario[1].commit, &scenario[4].commit);
    for flaw in flaws {
        let (cold, datadir) = (Bucket::dir(), Datadir::new());
        cold.mirror(&whole);
        flaw(&cold, &wal_keys(&cold)[2]);
        let run = restore(&cold, &datadir).args(["--to-time", &wanted.committed_at]).run();
        run.fails(3)
            .says("chunk 3")
            .says(&format!("commit {} ({}", last_good.seq, last_good.committed_at));
        assert!(!datadir.path().exists());
        archiver(["verify"]).secondary(&cold).run().exits(3);
        plan(&cold, "--to-time", &last_good.committed_at).run().ok();
        plan(&cold, "--seq", last_good.seq).run().ok();
    }
}

#[test]
fn a_damaged_or_foreign_last_chunk_is_reported_and_the_follower_starts_anew() {
    let scenario = scenario();
    let other = followed(&fixture::history()[..3]);
    for is_foreign in [false, true] {
        let cold = followed(&scenario[..3]);
        let last = wal_keys(&cold).pop().unwrap();
        cold.put(&last, if is_foreign { other.get(&last) } else { b"junk".to_vec() });
        plan(&cold, "--seq", scenario[2].commit.seq)
            .run()
            .fails(3)
            .says(&scenario[1].commit.committed_at);
        Datadir::restored(&cold);

        assert!(archive_wal(&scenario[3].bucket(), &cold).run().ok().json()["gap"].is_string());
        follow(&scenario[4..5], &cold);
        plan(&cold, "--seq", scenario[4].commit.seq).run().ok();
    }
}

#[test]
fn a_flaw_before_the_base_does_not_stop_a_restore() {
    let scenario = scenario();
    let cold = followed(&scenario[..=COMPACTION + 1]);
    backup(&scenario[COMPACTION + 1].bucket(), &cold).run().ok();
    follow(&scenario[NEW_LIFE..=NEW_LIFE], &cold);
    cold.delete(&wal_keys(&cold)[1]);
    assert_eq!(
        rows_at(&cold, "--seq", scenario[NEW_LIFE].commit.seq),
        scenario[NEW_LIFE].commit.digest
    );
}

#[test]
fn a_flaw_inside_the_window_makes_the_follower_start_a_new_one() {
    let scenario = scenario();
    for is_missing in [true, false] {
        let cold = followed(&scenario[..5]);
        let spoilt = wal_keys(&cold).remove(1);
        if is_missing {
            cold.delete(&spoilt);
        } else {
            cold.put(&spoilt, "junk");
            archiver(["verify"]).secondary(&cold).run().exits(3);
        }
        list(&cold).run().ok().says("chunk 2");
        archive_wal(&scenario[4].bucket(), &cold).run().ok().says("gap").says("chunk 2");
        follow(&scenario[NEW_LIFE..=NEW_LIFE], &cold);
        for commit in [4, NEW_LIFE].map(|at| &scenario[at].commit) {
            plan(&cold, "--to-time", &commit.committed_at).run().ok();
        }
    }
}

#[test]
fn a_base_that_is_gone_is_replaced_and_a_damaged_backup_is_restored_from_the_wal() {
    let scenario = scenario();
    let cold = followed(&scenario[..2]);
    let lose = |entry: &serde_json::Value| {
        cold.delete(key(entry));
        archiver(["verify", "--all"]).secondary(&cold).run().exits(3);
    };
    let first = cold.entries().remove(0);
    lose(&backup(&scenario[1].bucket(), &cold).run().outcome("created"));
    assert_eq!(
        plan(&cold, "--seq", scenario[1].commit.seq).run().ok().json()["backup"]["key"],
        first["key"]
    );

    lose(&first);
    plan(&cold, "--to-time", &scenario[1].commit.committed_at).run().fails(3).says("damaged");
    archive_wal(&scenario[2].bucket(), &cold).run().ok().says("no base");
    follow(&scenario[3..4], &cold);
    plan(&cold, "--seq", scenario[3].commit.seq).run().ok();
}

#[test]
fn a_lost_index_makes_no_gap() {
    let scenario = scenario();
    let cold = followed(&scenario[..1]);
    cold.delete(INDEX);
    follow(&scenario[2..3], &cold);
    assert_eq!(windows(&cold), [(scenario[0].commit.seq, scenario[2].commit.seq)]);
}
