//! Ten times the data: time should grow tenfold, and memory not at all.

use crate::{
    data,
    measure::{
        COST_COLUMNS, Cost, heading, rounds, time_archiver, time_peer, time_restore, time_verify,
    },
    support::*,
};

const JOBS: [&str; 4] = ["Floor: `igzip -t`", "Backup", "Verify", "Restore"];

pub fn run() {
    let primaries = [data::large().bucket(), data::tenfold()];
    let costs: [Cost; 8] = rounds(|| {
        let both = primaries.each_ref().map(jobs);
        std::array::from_fn(|at| both.as_flattened()[at])
    });
    heading(&format!("Job | 500 MB: {COST_COLUMNS} | 5 GB: {COST_COLUMNS} | Growth in time"));
    for ((job, small), large) in JOBS.iter().zip(&costs).zip(&costs[JOBS.len()..]) {
        println!("| {job} | {small} | {large} | {:.1} |", large.wall / small.wall);
    }
}

fn jobs(primary: &Bucket) -> [Cost; 4] {
    let cold = Bucket::dir();
    [
        time_peer(&[&"igzip", &"-t", &primary.path(&primary.snapshot_key())]),
        time_archiver(backup(primary, &cold)).0,
        time_verify(&cold),
        time_restore(&cold),
    ]
}
