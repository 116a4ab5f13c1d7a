//! SIGKILL during WAL archiving: at a window's base, in a chunk, at a compaction, while packing.

use std::ops::Range;

use crate::{
    check::{RestoreChecker, rows},
    kill_point::{KillPoint, record_requests},
    rounds::*,
    scenario::{self, archive_wal, follow, windows},
    support::{fixture::State, peer::Writer, *},
};

/// Kills the pass that archives one of `states[killed]`. The next passes go on to the state after.
fn kill_followers(states: &[State], killed: Range<usize>) {
    // Before each killed pass: the secondary, and how many requests the pass makes to it.
    let cold = s3::bucket();
    follow(&states[..killed.start], &cold);
    let rehearsed = |state: &State| {
        (
            on_s3(&cold),
            record_requests(|via| archive_wal(&state.bucket(), &cold.with_endpoint(via))),
        )
    };
    let passes: Vec<_> = states[killed.clone()].iter().map(rehearsed).collect();

    each_round(|rng, _| {
        let at = rng.usize(killed.clone());
        let (start, requests) = &passes[at - killed.start];
        let cold = on_s3(start);
        let mut checker = RestoreChecker::new(&cold, states);
        println!("archiving commit {}", states[at].commit.seq);
        // A kill among the first reads leaves nothing behind.
        let first_write = requests.iter().position(|request| !request.is_read()).unwrap();
        KillPoint::among(rng, first_write..requests.len())
            .kill(|via| archive_wal(&states[at].bucket(), &cold.with_endpoint(via)));
        checker.assert_every_entry_restores();

        follow(&states[at..at + 2], &cold);
        assert_eq!(windows(&cold), [(states[0].commit.seq, states[at + 1].commit.seq)]);
        checker.assert_holds_only([&states[0].commit]);
        archiver(["verify"]).secondary(&cold).run().ok();
        let (wanted, datadir) = (&states[at + rng.usize(..2)].commit, Datadir::new());
        restore(&cold, &datadir).args(["--seq", &wanted.seq.to_string()]).run().ok();
        assert_eq!(rows(&datadir), wanted.digest);
        wipe(&cold);
    });
}

#[test]
fn a_killed_follower_leaves_no_gap() {
    kill_followers(&scenario::scenario(), 0..scenario::LARGE + 1);
}

#[test]
fn a_follower_killed_while_it_packs_loses_no_chunk() {
    // The pass that writes the 33rd chunk packs the 32 before it.
    let states = fixture::cached("34-commits", "", |bucket, capture| {
        let mut writer = Writer::open(bucket);
        (0..34).for_each(|_| capture(writer.commit()));
    });
    kill_followers(&states, 32..33);
}
