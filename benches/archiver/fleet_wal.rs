//! One daemon that follows the WAL of a fleet on SeaweedFS, of which a few databases are busy.
//!
//! zeropg writes one run of commits beforehand. Each busy database then gets those very objects,
//! one commit a second, so that no Postgres competes with the daemon for the processor.
//!
//! `FLEET_DATABASES`, `FLEET_BUSY` and `FLEET_COMMITS` make it smaller for a trial.

use std::{
    collections::HashMap,
    fs,
    sync::{Arc, Mutex},
    thread,
    time::{Duration, Instant},
};

use chrono::{TimeDelta, Utc};
use rustix::process::Signal;
use serde_json::Value;

use crate::{
    fleet::for_tenants,
    measure::heading,
    relay::Relay,
    support::{
        fixture::State,
        peer::Writer,
        proxy::{Action, Proxy},
        *,
    },
};

const COMMITS: usize = 60;
const COMPACT_EVERY: usize = 25;
const COMMIT_PAUSE: Duration = Duration::from_secs(1);
/// So many idle databases make one commit each.
const WAKING: usize = 20;
const IDLE_TIME: Duration = Duration::from_secs(20);

/// For each database, the commit that each chunk reached and when the store acknowledged it.
type Stored = Arc<Mutex<HashMap<String, Vec<(u64, Instant)>>>>;

pub fn run() {
    let (total, busy) = (size("FLEET_DATABASES", 1000), size("FLEET_BUSY", 20));
    let mut states = history();
    states.truncate(size("FLEET_COMMITS", COMMITS) + 1);
    let waking = WAKING.min(total - busy);
    let (primary, cold) = archived_fleet(&states[0], total, busy + waking);
    let (stored, proxy) = recording_proxy();
    let relay = Relay::start(s3::endpoint());

    let started = Instant::now();
    let daemon = archiver(["run", "--fleet", "--follow-wal", "--schedule", "@yearly"]);
    let daemon =
        daemon.primary(&primary.with_endpoint(&relay.endpoint)).secondary(&cold.via(&proxy));
    let mut daemon = daemon.args(["--listen", "127.0.0.1:0", "--grace-period", "5m"]).spawn();
    daemon.wait_for_log("no backup was missed");
    wait_until("the monitor has seen every database", || current(&daemon) == Some(total));
    let start_seconds = started.elapsed().as_secs_f64();
    let start_requests: usize = requests(&relay, &proxy).iter().sum();

    let idle_rate = request_rate(&relay, &proxy, || thread::sleep(IDLE_TIME));
    // A database's first commit after a quiet time waits as an idle one's does.
    let idle_lags = lags(&stored, commit_all(&primary, 0..busy + waking, &states[..2]));
    // That wait may have made the busy ones quiet again.
    lags(&stored, commit_all(&primary, 0..busy, &states[1..3]));
    let mut commits = Vec::new();
    let busy_rate =
        request_rate(&relay, &proxy, || commits = commit_all(&primary, 0..busy, &states[2..]));
    let busy_lags = lags(&stored, commits);
    let megabytes = peak_megabytes(daemon.pid());
    let stopping = Instant::now();
    daemon.signal(Signal::TERM);
    let log = daemon.wait().ok().stderr;
    let stop_seconds = stopping.elapsed().as_secs_f64();
    assert!(!log.contains("error") && !log.contains("has a gap"), "{log}");
    assert_restores(&cold, states.last().unwrap());

    heading("Databases | Busy | Peak MB | Start s | Requests to start | Stop s");
    println!(
        "| {total} | {busy} | {megabytes:.0} | {start_seconds:.1} | {start_requests} | \
         {stop_seconds:.1} |"
    );
    heading("Seconds until safe | Commits | Median | Longest");
    for (kind, lags) in [("Busy", busy_lags), ("The first after a quiet time", idle_lags)] {
        let (median, longest) = (lags[lags.len() / 2], lags[lags.len() - 1]);
        println!("| {kind} | {} | {median:.2} | {longest:.2} |", lags.len());
    }
    heading("Requests a second | Reads | Listings | Writes and deletes");
    for (kind, [reads, lists, writes]) in [("All idle", idle_rate), ("With the busy", busy_rate)] {
        println!("| {kind} | {reads:.1} | {lists:.1} | {writes:.1} |");
    }
}

fn size(variable: &str, default: usize) -> usize {
    std::env::var(variable).map_or(default, |text| text.parse().unwrap())
}

fn history() -> Vec<State> {
    fixture::cached("fleet-wal", &format!("{COMMITS} {COMPACT_EVERY}"), |bucket, capture| {
        let mut writer = Writer::open(bucket);
        capture(writer.last());
        for number in 1..=COMMITS {
            capture(if number % COMPACT_EVERY == 0 { writer.compact() } else { writer.commit() });
        }
    })
}

/// Databases at `state`, a day ago, each with its base backup and its first chunk. Only the first
/// `whole` will commit. No snapshot or archive of the others is read, so they have no snapshot, and
/// one byte stands in for the archive.
fn archived_fleet(state: &State, total: usize, whole: usize) -> (Bucket, Bucket) {
    let (source, archived) = (state.copy_at(Utc::now() - TimeDelta::days(1)), Bucket::dir());
    archiver(["archive-wal"]).primary(&source).secondary(&archived).run().ok();
    let (light_source, light_archived) = (Bucket::dir(), Bucket::dir());
    light_source.put(MANIFEST, source.get(MANIFEST));
    light_archived.mirror(&archived);
    let archive = &archived.archives()[0];
    light_archived.put(archive, [0]);
    light_archived.edit_json(&sidecar(archive), |entry| entry["sizeBytes"] = 1.into());
    light_archived.edit_json(INDEX, |index| index["backups"][0]["sizeBytes"] = 1.into());

    let fleet = (s3::bucket(), s3::bucket());
    for (numbers, source, archived) in
        [(0..whole, source, archived), (whole..total, light_source, light_archived)]
    {
        for_tenants(numbers, |tenant| {
            for (from, to) in [(&source, &fleet.0), (&archived, &fleet.1)] {
                from.keys()
                    .iter()
                    .for_each(|key| to.put(&format!("{tenant}/{key}"), from.get(key)));
            }
        });
    }
    fleet
}

fn recording_proxy() -> (Stored, Proxy) {
    let stored = Stored::default();
    let log = stored.clone();
    let proxy = Proxy::start(s3::endpoint(), move |request| {
        if !request.is("PUT", ".chunk") {
            return Action::Pass;
        }
        let json = serde_json::Deserializer::from_slice(&request.body[16..]).into_iter().next();
        let header: Value = json.unwrap().unwrap();
        let Some(seq) = header["reached"]["commitSeq"].as_u64() else { return Action::Pass };
        let (tenant, log) = (request.path().rsplit('/').nth(2).unwrap().to_owned(), log.clone());
        Action::edit(move |_| {
            log.lock().unwrap().entry(tenant).or_default().push((seq, Instant::now()));
        })
    });
    (stored, proxy)
}

/// A database, its commit's number, and when the write of that manifest began.
type Committed = (String, u64, Instant);

/// Takes each of these databases from the first of `states` through the others, in zeropg's order:
/// the new objects, the manifest, and then the deletes. All compact at the same moment.
fn commit_all(
    primary: &Bucket,
    numbers: std::ops::Range<usize>,
    states: &[State],
) -> Vec<Committed> {
    let start = Instant::now();
    let write = |tenant: String| {
        let step = |(number, pair): (usize, &[State])| {
            let due = start + COMMIT_PAUSE * number as u32;
            thread::sleep(due.saturating_duration_since(Instant::now()));
            let (had, next) = (pair[0].bucket().keys(), pair[1].bucket());
            let (wanted, path) = (next.keys(), |key: &str| format!("{tenant}/{key}"));
            let new = wanted.iter().filter(|key| !had.contains(key));
            new.for_each(|key| primary.put(&path(key), next.get(key)));
            let at = Instant::now();
            primary.put(&path(MANIFEST), next.get(MANIFEST));
            had.iter()
                .filter(|key| !wanted.contains(key))
                .for_each(|key| primary.delete(&path(key)));
            (tenant.clone(), pair[1].commit.seq, at)
        };
        Vec::from_iter(states.windows(2).enumerate().map(step))
    };
    thread::scope(|scope| {
        let spawn = |number| scope.spawn(move || write(format!("tenant-{number:05}")));
        let writers = Vec::from_iter(numbers.map(spawn));
        writers.into_iter().flat_map(|writer| writer.join().unwrap()).collect()
    })
}

/// Waits until all the commits are safe. The seconds that each took are sorted.
fn lags(stored: &Stored, commits: Vec<Committed>) -> Vec<f64> {
    let lag = |(tenant, seq, at): Committed| {
        let safe_at =
            || Some(stored.lock().unwrap().get(&tenant)?.iter().find(|it| it.0 >= seq)?.1);
        wait_until("a commit is safe", || safe_at().is_some());
        (safe_at().unwrap() - at).as_secs_f64()
    };
    let mut lags = Vec::from_iter(commits.into_iter().map(lag));
    lags.sort_by(f64::total_cmp);
    lags
}

/// The daemon's reads, listings and other requests so far, to both stores.
fn requests(primary: &Relay, secondary: &Proxy) -> [usize; 3] {
    let (all, primary) = (secondary.requests(), primary.request_lines());
    let lines = all.iter().filter(|it| it.is_read()).map(|it| &it.target).chain(&primary);
    let (lists, reads): (Vec<_>, Vec<_>) = lines.partition(|line| line.contains("list-type"));
    [reads.len(), lists.len(), all.iter().filter(|it| !it.is_read()).count()]
}

/// The same for each second of `during`.
fn request_rate(primary: &Relay, secondary: &Proxy, during: impl FnOnce()) -> [f64; 3] {
    let (before, start) = (requests(primary, secondary), Instant::now());
    during();
    let (seconds, after) = (start.elapsed().as_secs_f64(), requests(primary, secondary));
    std::array::from_fn(|kind| (after[kind] - before[kind]) as f64 / seconds)
}

/// How many databases the daemon's metrics call current.
fn current(daemon: &Running) -> Option<usize> {
    let log = daemon.stderr();
    let port = log.lines().find(|line| line.contains("listening on"))?.rsplit(':').next()?;
    let page = http::send("GET", &format!("http://127.0.0.1:{port}/metrics"), b"").ok()?.text();
    let series = "archiver_databases{state=\"current\"} ";
    page.lines().find_map(|line| line.strip_prefix(series)?.parse().ok().map(|it: f64| it as usize))
}

fn peak_megabytes(pid: u32) -> f64 {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let kib = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    kib.trim().trim_end_matches(" kB").parse::<f64>().unwrap() * 1024.0 / 1e6
}

fn assert_restores(cold: &Bucket, last: &State) {
    let (bucket, prefix) = cold.url().strip_prefix("s3://").unwrap().split_once('/').unwrap();
    let first = Bucket::s3(s3::endpoint(), bucket, &format!("{prefix}/tenant-00000"));
    let datadir = Datadir::new();
    restore(&first, &datadir).arg("--latest").run().ok();
    assert_eq!(datadir.digest(), last.commit.digest);
}
