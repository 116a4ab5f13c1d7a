//! Times a command, ours or a peer's, in the same way.

use std::{ffi::OsStr, fs::File, io, process::Command};

use crate::support::{Archiver, Bucket, Datadir, archiver, restore};

pub const ROUNDS: usize = 3;

/// Adds the CPU time and peak memory, then the start and end, to the command's standard error.
const TIMED: [&str; 4] = [
    "bash",
    "-c",
    r#"LC_ALL=C; s=$EPOCHREALTIME; /usr/bin/time -f '\n%U %S %M' "$@" && echo "$s $EPOCHREALTIME" >&2"#,
    "timed",
];

#[derive(Clone, Copy)]
pub struct Cost {
    pub wall: f64,
    pub cpu: f64,
    pub megabytes: f64,
}

impl Cost {
    fn parse(stderr: &str) -> Self {
        let numbers = stderr.split_whitespace().rev().take(5).map(|word| word.parse().unwrap());
        let [end, start, kib, system, user]: [f64; 5] = Vec::from_iter(numbers).try_into().unwrap();
        Self { wall: end - start, cpu: user + system, megabytes: kib * 1024.0 / 1e6 }
    }

    /// The run with the median wall time, and the highest peak of memory.
    pub fn median(mut runs: Vec<Self>) -> Self {
        runs.sort_by(|a, b| a.wall.total_cmp(&b.wall));
        let megabytes = runs.iter().map(|run| run.megabytes).fold(0.0, f64::max);
        Self { megabytes, ..runs[runs.len() / 2] }
    }
}

impl std::fmt::Display for Cost {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let decimals = if self.wall < 0.1 { 3 } else { 2 };
        write!(f, "{:.decimals$} | {:.2} | {:.0}", self.wall, self.cpu, self.megabytes)
    }
}

pub const COST_COLUMNS: &str = "Wall s | CPU s | Peak MB";

/// No run pays for what an earlier one left unwritten.
fn sync_disks() {
    rustix::fs::sync();
}

/// The cost, and what it printed.
pub fn time_archiver(command: Archiver) -> (Cost, serde_json::Value) {
    sync_disks();
    let run = command.under(TIMED).run().ok();
    (Cost::parse(&run.stderr), run.json())
}

/// Our backup leaves nothing in the page cache, and the peers' do.
pub fn warm_up(cold: &Bucket) {
    for key in cold.keys() {
        io::copy(&mut File::open(cold.path(&key)).unwrap(), &mut io::sink()).unwrap();
    }
}

pub fn time_verify(cold: &Bucket) -> Cost {
    warm_up(cold);
    time_archiver(archiver(["verify", "--json"]).secondary(cold)).0
}

pub fn time_restore(cold: &Bucket) -> Cost {
    warm_up(cold);
    let target = Datadir::new();
    time_archiver(restore(cold, &target)).0
}

pub fn time_peer(words: &[&dyn AsRef<OsStr>]) -> Cost {
    sync_disks();
    let output = Command::new(TIMED[0]).args(&TIMED[1..]).args(words).output().unwrap();
    let stderr = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{:?} failed: {stderr}", words[0].as_ref());
    Cost::parse(&stderr)
}

/// Runs every contender in turn, [`ROUNDS`] times, so that a noisy moment hits them alike.
pub fn rounds<const N: usize>(mut round: impl FnMut() -> [Cost; N]) -> [Cost; N] {
    let runs: Vec<_> = (0..ROUNDS).map(|_| round()).collect();
    std::array::from_fn(|at| Cost::median(runs.iter().map(|run| run[at]).collect()))
}

/// Starts a Markdown table.
pub fn heading(columns: &str) {
    println!("\n| {columns} |\n|{}", "---|".repeat(columns.split('|').count()));
}
