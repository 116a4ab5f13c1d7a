//! Ten times the data: time should grow tenfold, and memory not at all.

use crate::{
    data,
    measure::{COST_COLUMNS, Cost, heading, time_archiver, time_peer, time_restore},
    support::*,
};

pub fn run() {
    let (small, large) = (jobs(&data::large().bucket()), jobs(&data::tenfold()));
    heading(&format!("Job | 500 MB: {COST_COLUMNS} | 5 GB: {COST_COLUMNS} | Growth in time"));
    for ((job, small), (_, large)) in small.into_iter().zip(large) {
        println!("| {job} | {small} | {large} | {:.1} |", large.wall / small.wall);
    }
}

fn jobs(primary: &Bucket) -> [(&'static str, Cost); 4] {
    let cold = Bucket::dir();
    [
        (
            "Floor: `igzip -t`",
            time_peer(&[&"igzip", &"-t", &primary.path(&primary.snapshot_key())]),
        ),
        ("Backup", time_archiver(backup(primary, &cold)).0),
        ("Verify", time_archiver(archiver(["verify", "--json"]).secondary(&cold)).0),
        ("Restore", time_restore(&cold)),
    ]
}
