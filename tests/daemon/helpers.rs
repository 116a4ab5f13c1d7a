//! Starting a daemon, and watching it from outside.

use std::{
    fs,
    process::Command,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    time::{Duration, Instant},
};

use chrono::{Datelike, TimeDelta, Utc};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use crate::support::{
    fixture::State,
    http::Response,
    proxy::{Action, Proxy},
    server::refusing_endpoint,
    *,
};

pub const EVERY_SECOND: &str = "@every 1s";
pub const FAST_POLL: [&str; 2] = ["--poll-interval", "50ms"];

pub const SUCCESSES: &str = "runs_total{task=\"backup\",result=\"success\"}";
pub const FAILURES: &str = "runs_total{task=\"backup\",result=\"failure\"}";
pub const UNARCHIVED: &str = "unarchived_seconds";

pub fn databases(state: &str) -> String {
    format!("databases{{state=\"{state}\"}}")
}

pub fn failures(task: &str, kind: &str) -> String {
    format!("failures_total{{task=\"{task}\",kind=\"{kind}\"}}")
}

pub fn store_up(store: &str) -> String {
    format!("store_up{{store=\"{store}\"}}")
}

/// A yearly schedule that is months away, so that a test sees only the runs that it causes.
pub fn yearly() -> String {
    format!("0 0 1 {} *", (Utc::now() + TimeDelta::days(180)).month())
}

/// `run --schedule`
pub fn run(primary: &Bucket, secondary: &Bucket, schedule: &str) -> Archiver {
    archiver(["run", "--schedule", schedule]).primary(primary).secondary(secondary)
}

/// `status --json`
pub fn status(primary: &Bucket, secondary: &Bucket) -> Archiver {
    archiver(["status", "--json"]).primary(primary).secondary(secondary)
}

/// A running daemon that listens.
pub struct Daemon {
    pub process: Running,
    pub port: u16,
}

impl Daemon {
    #[track_caller]
    pub fn start(command: Archiver) -> Daemon {
        Daemon::start_on(command, "127.0.0.1:0")
    }

    #[track_caller]
    pub fn start_on(command: Archiver, address: &str) -> Daemon {
        let mut process = command.args(["--listen", address]).spawn();
        process.wait_for_log("next runs:");
        let log = process.stderr();
        let line = log.lines().find(|line| line.contains("listening on")).unwrap();
        Daemon { process, port: line.rsplit(':').next().unwrap().parse().unwrap() }
    }

    pub fn request(&self, method: &str, path: &str) -> Response {
        http::send(method, &format!("http://127.0.0.1:{}{path}", self.port), b"").unwrap()
    }

    pub fn metrics(&self) -> String {
        self.request("GET", "/metrics").text()
    }

    /// One series, named without `archiver_`.
    pub fn find(&self, series: &str) -> Option<f64> {
        let (metrics, name) = (self.metrics(), format!("archiver_{series} "));
        metrics.lines().find_map(|line| line.strip_prefix(&name)?.parse().ok())
    }

    #[track_caller]
    pub fn metric(&self, series: &str) -> f64 {
        self.find(series).unwrap_or_else(|| panic!("no {series} in:\n{}", self.metrics()))
    }

    #[track_caller]
    pub fn wait_for_metric(&self, series: &str, holds: impl Fn(f64) -> bool) {
        let start = Instant::now();
        wait_until(series, || {
            let value = self.find(series);
            let is_stuck = start.elapsed() > Duration::from_secs(180);
            assert!(!is_stuck, "{series} stays at {value:?}\n{}", self.process.stderr());
            value.is_some_and(&holds)
        });
    }

    #[track_caller]
    pub fn wait_for_value(&self, series: &str, wanted: u32) {
        self.wait_for_metric(series, |value| value == f64::from(wanted));
    }

    #[track_caller]
    pub fn stop(self) -> Run {
        stop(self.process)
    }
}

#[track_caller]
pub fn stop(process: Running) -> Run {
    process.signal(Signal::TERM);
    process.wait()
}

/// The commits that a secondary lists.
pub fn commits(secondary: &Bucket) -> Vec<u64> {
    secondary.entries().iter().map(|entry| entry["commitSeq"].as_u64().unwrap()).collect()
}

/// A secondary that holds a backup of `state`.
pub fn backed_up(state: &State) -> Bucket {
    let cold = Bucket::dir();
    backup(&state.bucket(), &cold).run().outcome("created");
    cold
}

/// Makes every backup look as if it had been taken so many days ago.
pub fn backdate(secondary: &Bucket, days: i64) {
    secondary.edit_json(INDEX, |listing| {
        for entry in listing["backups"].as_array_mut().unwrap() {
            let then = Value::from(index::stamp(index::days_ago(days)));
            (entry["createdAt"], entry["observedAt"]) = (then.clone(), then);
        }
    });
}

/// The database of this name in a fleet of directories.
pub fn tenant(fleet: &Bucket, name: &str) -> Bucket {
    Bucket::at(fleet.path(name))
}

/// A fleet whose databases are all copies of `state`.
pub fn fleet_of(names: &[&str], state: &State) -> Bucket {
    let fleet = Bucket::dir();
    advance(&fleet, names, state);
    fleet
}

pub fn advance(fleet: &Bucket, names: &[&str], state: &State) {
    names.iter().for_each(|name| tenant(fleet, name).mirror(&state.bucket()));
}

/// A connection to S3 that can be cut.
pub struct FaultyLink {
    pub proxy: Proxy,
    is_cut: Arc<AtomicBool>,
}

impl FaultyLink {
    pub fn new() -> FaultyLink {
        let is_cut = Arc::new(AtomicBool::new(false));
        let cut = is_cut.clone();
        let rule =
            move |_: &mut _| if cut.load(SeqCst) { Action::DropRequest } else { Action::Pass };
        FaultyLink { proxy: Proxy::start(s3::endpoint(), rule), is_cut }
    }

    pub fn disconnect(&self) {
        self.is_cut.store(true, SeqCst);
    }

    pub fn reconnect(&self) {
        self.is_cut.store(false, SeqCst);
    }
}

/// A dead-man's-switch service that answers every request with one status.
pub struct HeartbeatServer(pub Proxy);

impl HeartbeatServer {
    pub const SECRET: &str = "5ec2e7-70ken";

    pub fn answering(status: u16) -> HeartbeatServer {
        let answer = move |_: &mut _| Action::Answer(Response::new(status, ""));
        HeartbeatServer(Proxy::start(&refusing_endpoint(), answer))
    }

    pub fn flag(&self) -> String {
        format!("--heartbeat-url={0}/ping/{1}?key={1}", self.0.endpoint(), Self::SECRET)
    }

    pub fn heartbeats(&self) -> usize {
        self.0.count(|request| request.is("GET", Self::SECRET))
    }
}

/// The daemon as PID 1, or as an ordinary process where this user may make no PID namespace.
pub struct Container {
    pub process: Running,
    is_init: bool,
}

impl Container {
    pub fn start(command: Archiver) -> Container {
        let is_init = may_unshare("-rpf", &["true"]);
        let wrapper = ["unshare", "-rpf", "--kill-child"].iter().filter(|_| is_init);
        Container { process: command.under(wrapper).spawn(), is_init }
    }

    pub fn signal(&self, signal: Signal) {
        let pid = if self.is_init { child_of(self.process.pid()) } else { self.process.pid() };
        assert!(!self.is_init || process_field(pid, "NSpid").unwrap().ends_with("\t1"));
        kill_process(Pid::from_raw(pid as i32).unwrap(), signal).unwrap();
    }
}

fn child_of(parent: u32) -> u32 {
    let pids = fs::read_dir("/proc").unwrap().flatten();
    let mut pids = pids.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    pids.find(|pid| process_field(*pid, "PPid") == Some(parent.to_string())).unwrap()
}

/// Whether this user may run `command` in the namespaces that `flags` name.
pub fn may_unshare(flags: &str, command: &[&str]) -> bool {
    let probe = Command::new("unshare").arg(flags).args(command).output();
    probe.is_ok_and(|probe| probe.status.success())
}

/// A field of `/proc/PID/status`, without its unit.
pub fn process_field(pid: u32, name: &str) -> Option<String> {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    let value = status.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))?;
    Some(value.trim().trim_end_matches(" kB").into())
}
