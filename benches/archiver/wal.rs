//! How soon a commit is safe, and what laying WAL adds to a restore.

use std::sync::{Arc, Mutex};

use chrono::{DateTime, Utc};
use serde_json::Value;

use crate::{
    data,
    measure::{COST_COLUMNS, heading, rounds, time_archiver, time_restore},
    support::{
        proxy::{Action, Proxy},
        *,
    },
};

pub fn run() {
    lag();
    replay();
}

/// A chunk's header, and when the store acknowledged the chunk.
type Stored = (Value, DateTime<Utc>);

fn lag() {
    let (primary, cold) = (data::medium().copy_to_s3(), s3::bucket());
    let stored = Arc::new(Mutex::new(Vec::<Stored>::new()));
    let log = stored.clone();
    let proxy = Proxy::start(s3::endpoint(), move |request| {
        if !request.is("PUT", ".chunk") {
            return Action::Pass;
        }
        let json = serde_json::Deserializer::from_slice(&request.body[16..]).into_iter().next();
        let (header, log) = (json.unwrap().unwrap(), log.clone());
        Action::edit(move |_| log.lock().unwrap().push((header, Utc::now())))
    });
    let daemon = archiver(["run", "--schedule", "@yearly", "--follow-wal"]);
    let _daemon = daemon.primary(&primary).secondary(&cold.via(&proxy)).spawn();
    wait_until("it follows", || !stored.lock().unwrap().is_empty());
    let write = ["write", primary.url(), "--commits", "300", "--pause-ms", "130"];
    let mut commits = peer::run(&write, &[&primary], "");
    let last = commits.pop().unwrap()["commitSeq"].as_u64();
    let reached = |chunk: &Stored| chunk.0["reached"]["commitSeq"].as_u64();
    wait_until("all is archived", || stored.lock().unwrap().iter().any(|it| reached(it) == last));

    let stored = stored.lock().unwrap().clone();
    let mut lags = [Vec::new(), Vec::new()];
    for commit in commits {
        let at = stored.iter().position(|it| reached(it) >= commit["commitSeq"].as_u64()).unwrap();
        let compacted =
            stored[at].0["source"]["snapshot"] != stored[at - 1].0["source"]["snapshot"];
        let lag = stored[at].1 - index::time(commit["committedAt"].as_str().unwrap());
        lags[usize::from(compacted)].push(lag.as_seconds_f64());
    }
    heading("Seconds until safe, 50 MB database | Commits | Median | 99th percentile | Longest");
    for (kind, mut lags) in ["Ordinary commits", "Copied across a compaction"].into_iter().zip(lags)
    {
        lags.sort_by(f64::total_cmp);
        let [median, p99, max] = [50, 99, 100].map(|it| lags[(lags.len() * it).div_ceil(100) - 1]);
        println!("| {kind} | {} | {median:.2} | {p99:.2} | {max:.2} |", lags.len());
    }
}

fn replay() {
    let (states, cold) = (data::long_wal(), Bucket::dir());
    for state in &states {
        archiver(["archive-wal"]).primary(&state.bucket()).secondary(&cold).run().ok();
    }
    let (target, primary) = (&states[1].commit, states[1].bucket());
    let to_target = |into: &Datadir| restore(&cold, into).args(["--seq", &target.seq.to_string()]);
    let [plain, with_wal] =
        rounds(|| [time_restore(&cold), time_archiver(to_target(&Datadir::new())).0]);
    let datadir = Datadir::new();
    to_target(&datadir).run().ok();
    assert_eq!(datadir.digest(), target.digest);

    let megabytes = primary.get(&primary.segment_keys().pop().unwrap()).len() / 1_000_000;
    heading(&format!("Restore of 500 MB | {COST_COLUMNS} | Wall, to plain"));
    println!("| Plain | {plain} | 1.00 |");
    println!("| With {megabytes} MB of WAL | {with_wal} | {:.2} |", with_wal.wall / plain.wall);
}
