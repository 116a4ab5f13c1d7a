//! One daemon that follows the WAL of a whole fleet.

use chrono::{TimeDelta, Utc};
use rustix::process::Signal;

use crate::{
    fleet_restore::archived,
    helpers::*,
    support::{http::Request, peer::Writer, proxy::Proxy, *},
};

/// With this only a signal brings about a second poll of a database.
const NO_POLLS: [&str; 4] = ["--poll-interval", "300d", "--grace-period", "10m"];

fn follow(primary: &Bucket, cold: &Bucket) -> Archiver {
    run(primary, cold, &yearly()).args(["--fleet", "--follow-wal"])
}

/// The last commit that a restore would bring back.
fn latest(cold: &Bucket, name: &str) -> Option<u64> {
    let listed = list(&tenant(cold, name)).run();
    (listed.code == Some(0)).then(|| listed.json()["latest"][0]["commitSeq"].as_u64())?
}

#[track_caller]
fn await_commit(cold: &Bucket, name: &str, seq: u64) {
    wait_until(&format!("commit {seq} of {name} is safe"), || latest(cold, name) == Some(seq));
}

fn failing(name: &str) -> String {
    format!("database_failing{{database=\"{name}\",task=\"wal\",kind=\"damaged\"}}")
}

#[test]
fn it_follows_databases_as_they_come_and_one_that_breaks_is_named_and_stops_no_other() {
    let (history, receiver) = (fixture::history(), HeartbeatServer::answering(200));
    let (primary, cold) = (fleet_of(&["a", "b", "eu/c"], &history[0]), Bucket::dir());
    let command = follow(&primary, &cold).args(FAST_POLL).arg("--transfers=1");
    let daemon = Daemon::start(command.arg(receiver.flag()));
    wait_until("a heartbeat", || receiver.heartbeats() == 1);
    daemon.wait_for_value(&databases("current"), 3);

    // Its next commit names a segment that is not there.
    primary.put("a/manifest.json", history[1].bucket().get(MANIFEST));
    daemon.wait_for_value(&failing("a"), 1);
    daemon.wait_for_metric(r#"database_wal_lag_seconds{database="a"}"#, |lag| lag > 0.0);
    advance(&primary, &["b", "new"], &history[3]);
    await_commit(&cold, "b", 4);
    advance(&primary, &["b"], &history[5]);
    await_commit(&cold, "b", 6);
    await_commit(&cold, "new", 4);
    assert!(daemon.metric("wal_lag_seconds") > 0.0);
    assert!(daemon.metric("consecutive_failures{task=\"wal\"}") > 0.0);

    advance(&primary, &["a"], &history[1]);
    daemon.wait_for_value(&databases("current"), 4);
    daemon.wait_for_value("consecutive_failures{task=\"wal\"}", 0);
    assert_eq!((daemon.find(&failing("a")), daemon.metric("wal_lag_seconds")), (None, 0.0));
    primary.delete("eu/c/manifest.json");
    daemon.wait_for_value(r#"database_unhealthy{database="eu/c",state="vanished"}"#, 1);
    assert_eq!(daemon.metric("wal_gaps_total"), 0.0);
    daemon.stop().ok();

    assert_eq!(commits(&tenant(&cold, "b")), [1]);
    let datadir = Datadir::new();
    restore(&tenant(&cold, "b"), &datadir).arg("--latest").run().ok();
    assert_eq!(datadir.digest(), history[5].commit.digest);
}

#[test]
fn an_idle_database_costs_no_request_until_its_time_and_a_busy_one_costs_one_a_poll() {
    let (state, primary, cold) = (fixture::small(), s3::bucket(), s3::bucket());
    // A commit that is dated ahead counts as just made.
    for (name, age) in [("busy", -1), ("idle", 30)] {
        let copy = state.copy_at(Utc::now() - TimeDelta::days(age));
        copy.keys().iter().for_each(|key| primary.put(&format!("{name}/{key}"), copy.get(key)));
    }
    let proxy = Proxy::logging(s3::endpoint());
    let command = follow(&primary.via(&proxy), &cold.via(&proxy)).args(FAST_POLL);
    let mut daemon = command.args(["--idle-poll-interval", "300d"]).spawn();
    daemon.wait_for_log("no backup was missed");
    proxy.clear_log();
    let is_poll = |request: &Request| request.is("GET", "/busy/manifest.json");
    wait_until("the busy one is polled on", || proxy.count(is_poll) >= 3);
    assert_eq!(proxy.count(|request| !is_poll(request)), 0);
}

#[test]
fn databases_that_wait_for_their_first_backup_delay_no_other() {
    let (history, cold) = (fixture::history(), s3::bucket());
    let primary = fleet_of(&["old"], &history[0]);
    archiver(["archive-wal", "--fleet"]).primary(&primary).secondary(&cold).run().ok();
    advance(&primary, &["a", "b", "c"], &history[0]);
    let (proxy, gate) = Proxy::gated(s3::endpoint(), |request| request.is("PUT", ".tar.gz"));
    let limits = ["--concurrency=2", "--transfers=1", "--stall-timeout=10m"];
    let mut daemon = follow(&primary, &cold.via(&proxy)).args(FAST_POLL).args(limits).spawn();
    gate.wait_until_reached();
    advance(&primary, &["old"], &history[1]);
    wait_until("the commit is safe", || cold.has(&format!("old/wal/{:020}.chunk", 2)));
    assert_eq!(proxy.count(|request| request.is("PUT", ".tar.gz")), 1);
    gate.open();
    daemon.wait_for_log("no backup was missed");
    assert_eq!(cold.archives().len(), 4);
}

#[test]
fn a_database_that_hangs_at_the_start_does_not_hold_up_the_scheduled_backups() {
    let (history, cold) = (fixture::history(), s3::bucket());
    let primary = fleet_of(&["old"], &history[0]);
    archiver(["archive-wal", "--fleet"]).primary(&primary).secondary(&cold).run().ok();
    advance(&primary, &["old", "stuck"], &history[1]);
    let (proxy, gate) =
        Proxy::gated(s3::endpoint(), |request| request.is("GET", "/stuck/backups/index.json"));
    let command = run(&primary, &cold.via(&proxy), EVERY_SECOND).args(["--fleet", "--follow-wal"]);
    let _daemon = command.args(["--stall-timeout=1h", "--deadline=2h"]).spawn();
    gate.wait_until_reached();
    wait_until("the other one is backed up", || cold.archives().len() == 2);
    assert!(cold.archives().iter().all(|key| key.starts_with("old/")));
    gate.open();
}

#[test]
fn at_a_signal_the_last_commit_of_every_database_of_the_shard_is_archived() {
    let history = fixture::history();
    let (primary, cold) = archived(&["acme", "d"], &[&history[0]]);
    let mut daemon = follow(&primary, &cold).args(NO_POLLS).args(["--shard", "0/2"]).spawn();
    daemon.wait_for_log("no backup was missed");
    advance(&primary, &["acme", "d", "eu/tenant-42"], &history[2]);
    stop(daemon).ok();
    let names = ["acme", "d", "eu/tenant-42"];
    assert_eq!(names.map(|name| latest(&cold, name)), [Some(3), Some(1), Some(3)]);
}

#[test]
fn it_waits_for_an_app_that_is_stopping_too_and_fails_for_a_commit_that_it_could_not_archive() {
    let history = fixture::history();
    let (primary, cold) = archived(&["broken"], &[&history[0]]);
    advance(&primary, &["app"], &history[0]);
    let mut writer = Writer::open(&tenant(&primary, "app"));
    let mut daemon = follow(&primary, &cold).args(NO_POLLS).spawn();
    daemon.wait_for_log("no backup was missed");
    primary.put("broken/manifest.json", history[1].bucket().get(MANIFEST));
    daemon.signal(Signal::TERM);
    daemon.wait_for_log("waiting for the writer");
    let last = writer.commit();
    writer.close();
    daemon.wait().exits(3).says("1 of 2 databases").says("broken");
    assert_eq!(latest(&cold, "app"), Some(last.seq));
}
