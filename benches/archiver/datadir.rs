//! A datadir as the primary, beside restic on the same directory.

use crate::{
    compare::{stored, time_restic},
    data,
    measure::{COST_COLUMNS, heading, rounds, time_archiver},
    support::*,
};

pub fn run() {
    let (state, source) = (data::large(), Bucket::dir());
    backup(&state.bucket(), &source).run().ok();
    // It has not been shut down, so every page is checked for a torn write as well.
    let datadir = Datadir::restored(&source);
    let (primary, mut sizes) = (Bucket::at(datadir.path()), [0; 2]);
    let costs = rounds(|| {
        let (cold, repository) = (Bucket::dir(), Bucket::dir());
        time_restic(&repository, &[&"init"]);
        let ours = || time_archiver(backup(&primary, &cold)).0;
        let theirs = || time_restic(&repository, &[&"backup", &datadir.path()]);
        let costs = [ours(), theirs(), ours(), theirs()];
        sizes = [&cold, &repository].map(stored);
        costs
    });
    let cold = Bucket::dir();
    backup(&primary, &cold).run().ok();
    assert_eq!(Datadir::restored(&cold).digest(), state.commit.digest);

    heading(&format!("500 MB datadir | Tool | {COST_COLUMNS} | Stored MB | Wall, to ours"));
    for (at, cost) in costs.iter().enumerate() {
        let (job, tool) = (["Backup", "Unchanged"][at / 2], ["archiver", "restic"][at % 2]);
        let size =
            sizes.get(at).map(|bytes| format!("{:.1}", *bytes as f64 / 1e6)).unwrap_or_default();
        println!(
            "| {job} | {tool} | {cost} | {size} | {:.2} |",
            cost.wall / costs[at / 2 * 2].wall
        );
    }
}
