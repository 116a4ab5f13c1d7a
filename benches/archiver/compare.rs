//! Backup, restore and verify beside zeropg's archiver, restic, and tar with pigz.

use std::{ffi::OsStr, fs, path::Path};

use crate::{
    chart, data,
    measure::{
        COST_COLUMNS, Cost, ROUNDS, heading, time_archiver, time_peer, time_restore, time_verify,
    },
    support::{datadir::walk, tools::repo_path, *},
};

/// The cost of each job that a tool can do, and the bytes that it stored.
type Round = (Vec<(&'static str, Cost)>, u64);
/// Given the primary, the same database as a datadir, and an empty store.
type Tool = fn(&Bucket, &Datadir, &Bucket) -> Round;

const TOOLS: [(&str, Tool); 5] = [
    ("archiver", archiver_round),
    ("archiver, zstd", archiver_zstd),
    ("zeropg", zeropg),
    ("restic", restic),
    ("tar, pigz -1", tar_pigz),
];

pub fn run() {
    for (name, state) in data::compared() {
        let (primary, cold) = (state.bucket(), Bucket::dir());
        backup(&primary, &cold).run().ok();
        assert_eq!(Datadir::restored(&cold).digest(), state.commit.digest);
        let datadir = Datadir::restored(&cold);
        let snapshot = primary.path(&primary.snapshot_key());
        let (mut rounds, mut lower_bounds) = (Vec::new(), Vec::new());
        for _ in 0..ROUNDS {
            rounds.push(TOOLS.map(|(_, tool)| tool(&primary, &datadir, &Bucket::dir())));
            if snapshot.extension().is_some_and(|it| it == "gz") {
                lower_bounds.push(time_peer(&[&"igzip", &"-t", &snapshot]));
            }
        }
        let median = |tool: usize, job: &str| {
            let costs = rounds.iter().flat_map(|round| &round[tool].0).filter(|it| it.0 == job);
            let costs: Vec<_> = costs.map(|it| it.1).collect();
            (!costs.is_empty()).then(|| Cost::median(costs))
        };
        let lower_bound = (!lower_bounds.is_empty()).then(|| Cost::median(lower_bounds));

        println!("\n### {name}");
        heading(&format!("Job | Tool | {COST_COLUMNS} | Stored MB | Wall, to ours"));
        let mut bars = Vec::new();
        for job in ["Backup", "Unchanged", "Restore", "Verify"] {
            let own = median(0, job).unwrap();
            for (at, (tool, _)) in TOOLS.iter().enumerate() {
                let Some(cost) = median(at, job) else { continue };
                let stored =
                    (job == "Backup").then(|| format!("{:.1}", rounds[0][at].1 as f64 / 1e6));
                let stored = stored.unwrap_or_default();
                println!("| {job} | {tool} | {cost} | {stored} | {:.2} |", cost.wall / own.wall);
                bars.push((job, *tool, cost.wall));
            }
            if let Some(lower_bound) = lower_bound.filter(|_| matches!(job, "Backup" | "Verify")) {
                println!(
                    "| {job} | floor: `igzip -t` | {lower_bound} | | {:.2} |",
                    lower_bound.wall / own.wall
                );
            }
        }
        if name == "500 MB" {
            let path = Path::new(env!("CARGO_TARGET_TMPDIR")).join("benchmark.svg");
            bars.retain(|bar| matches!(bar.0, "Backup" | "Restore") && !bar.1.ends_with("zstd"));
            fs::write(&path, chart::bars("Seconds for a 500 MB database", &bars)).unwrap();
            eprintln!("the chart is in {}", path.display());
        }
    }
}

pub fn stored(cold: &Bucket) -> u64 {
    let files = walk(&cold.path("")).into_iter().filter(|name| !name.ends_with('/'));
    files.map(|name| fs::metadata(cold.path(&name)).unwrap().len()).sum()
}

fn archiver_round(primary: &Bucket, _: &Datadir, cold: &Bucket) -> Round {
    let jobs = vec![
        ("Backup", time_archiver(backup(primary, cold)).0),
        ("Unchanged", time_archiver(backup(primary, cold)).0),
        ("Restore", time_restore(cold)),
        ("Verify", time_verify(cold)),
    ];
    (jobs, stored(cold))
}

fn archiver_zstd(primary: &Bucket, _: &Datadir, cold: &Bucket) -> Round {
    let jobs = vec![
        ("Backup", time_archiver(backup(primary, cold).args(["--codec", "zstd"])).0),
        ("Restore", time_restore(cold)),
    ];
    (jobs, stored(cold))
}

fn zeropg(primary: &Bucket, _: &Datadir, cold: &Bucket) -> Round {
    let peer = repo_path("tests/zeropg-peer/peer");
    let back_up = || time_peer(&[&peer, &"backup", &primary.url(), &cold.url()]);
    let (first, again) = (back_up(), back_up());
    let restore = time_peer(&[&peer, &"restore", &cold.url(), &Datadir::new().path()]);
    (vec![("Backup", first), ("Unchanged", again), ("Restore", restore)], stored(cold))
}

pub fn time_restic(repository: &Bucket, args: &[&dyn AsRef<OsStr>]) -> Cost {
    let url = repository.url();
    let start: [&dyn AsRef<OsStr>; 6] =
        [&"env", &"RESTIC_PASSWORD=bench", &"restic", &"--no-cache", &"-r", &url];
    time_peer(&[&start, args].concat())
}

fn restic(_: &Bucket, datadir: &Datadir, cold: &Bucket) -> Round {
    let restic = |args: &[&dyn AsRef<OsStr>]| time_restic(cold, args);
    restic(&[&"init"]);
    let jobs = vec![
        ("Backup", restic(&[&"backup", &datadir.path()])),
        ("Restore", restic(&[&"restore", &"latest", &"--target", &Datadir::new().path()])),
        ("Verify", restic(&[&"check", &"--read-data"])),
    ];
    (jobs, stored(cold))
}

fn tar_pigz(_: &Bucket, datadir: &Datadir, cold: &Bucket) -> Round {
    let (file, target) = (cold.path("backup.tar.gz"), Bucket::dir());
    let jobs = vec![
        (
            "Backup",
            time_peer(&[&"tar", &"-I", &"pigz -1", &"-cf", &file, &"-C", &datadir.path(), &"."]),
        ),
        ("Restore", time_peer(&[&"tar", &"-I", &"pigz", &"-xf", &file, &"-C", &target.url()])),
        ("Verify", time_peer(&[&"pigz", &"-t", &file])),
    ];
    (jobs, stored(cold))
}
