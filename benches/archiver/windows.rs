//! Ten times the WAL windows: `list` should take about ten times as long, at most.

use crate::{
    measure::{COST_COLUMNS, heading, rounds, time_archiver},
    support::*,
};

pub fn run() {
    let stores = [100, 1000].map(|count| {
        let cold = Bucket::dir();
        wal::many_windows(&cold, count);
        cold
    });
    let [few, many] = rounds(|| stores.each_ref().map(|cold| time_archiver(list(cold)).0));
    heading(&format!("`list` | {COST_COLUMNS} | Wall, to 100"));
    println!("| 100 windows | {few} | 1.0 |");
    println!("| 1,000 windows | {many} | {:.1} |", many.wall / few.wall);
}
