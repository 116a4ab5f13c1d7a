//! The routes, the metrics and the heartbeat.

use std::{collections::BTreeSet, fs, net::TcpListener};

use crate::{
    helpers::*,
    support::{proxy::Proxy, server::refusing_endpoint, tools::repo_path, *},
};

#[test]
fn a_port_alone_listens_in_every_version_of_ip_that_the_host_has() {
    let (primary, cold) = (Bucket::dir(), Bucket::dir());
    let daemon = Daemon::start_on(run(&primary, &cold, &yearly()), ":0");
    let probe = |host| http::send("GET", &format!("http://{host}:{}/healthz", daemon.port), b"");
    assert_eq!(probe("127.0.0.1").unwrap().status, 200);
    assert_eq!(probe("[::1]").is_ok(), TcpListener::bind("[::1]:0").is_ok());

    let second = run(&primary, &cold, &yearly()).args(["--listen", &format!(":{}", daemon.port)]);
    second.run().fails(1).says("choose another --listen");
}

#[test]
fn nothing_listens_unless_asked() {
    let (primary, cold) = (Bucket::dir(), Bucket::dir());
    let listens = |process: &Running| {
        let links = fs::read_dir(format!("/proc/{}/fd", process.pid())).unwrap().flatten();
        let links: Vec<_> = links.filter_map(|fd| fs::read_link(fd.path()).ok()).collect();
        let tables = ["tcp", "tcp6"].map(|name| fs::read_to_string(format!("/proc/net/{name}")));
        tables.iter().flatten().flat_map(|table| table.lines()).any(|line| {
            let inode = line.split_whitespace().nth(9).unwrap();
            links.contains(&format!("socket:[{inode}]").into())
        })
    };
    let mut quiet = run(&primary, &cold, &yearly()).spawn();
    quiet.wait_for_log("nothing for a backup yet");
    assert!(!listens(&quiet));
    assert!(listens(&Daemon::start(run(&primary, &cold, &yearly())).process));
}

#[test]
fn no_route_changes_anything_or_reaches_a_store() {
    let (cold, proxy) = (s3::bucket(), Proxy::logging(s3::endpoint()));
    let primary = fixture::small().bucket();
    backup(&primary, &cold).run().outcome("created");
    let command = run(&primary, &cold.via(&proxy), &yearly()).args(["--poll-interval", "1h"]);
    let mut daemon = Daemon::start(command);
    daemon.process.wait_for_log("no backup was missed");
    daemon.wait_for_value(&databases("current"), 1);
    proxy.clear_log();
    for path in ["/healthz", "/readyz", "/metrics"] {
        let statuses = ["GET", "HEAD", "POST", "DELETE"].map(|it| daemon.request(it, path).status);
        assert_eq!(statuses, [200, 200, 405, 405]);
    }
    assert_eq!(daemon.request("POST", "/backup").status, 404);
    assert_eq!(proxy.requests().len(), 0);
}

#[test]
fn the_series_that_alerts_need_start_at_zero() {
    let (primary, cold) = (Bucket::dir(), Bucket::dir());
    let flags = ["--follow-wal", "--verify-schedule", "@yearly"];
    let daemon = Daemon::start(run(&primary, &cold, &yearly()).args(flags));
    let mut series = vec![databases("vanished"), databases("damaged")];
    series.extend([UNARCHIVED, FAILURES, "wal_lag_seconds", "wal_gaps_total"].map(Into::into));
    for task in ["backup", "verify", "wal"] {
        series.extend([
            failures(task, "damaged"),
            format!("consecutive_failures{{task=\"{task}\"}}"),
        ]);
    }
    series.iter().for_each(|series| assert_eq!(daemon.metric(series), 0.0, "{series}"));
}

#[test]
fn the_manual_lists_exactly_the_metrics_that_are_served() {
    let (fleet, cold) = (fleet_of(&["a"], &fixture::small()), Bucket::dir());
    let lone = Daemon::start(run(&tenant(&fleet, "a"), &cold, &yearly()).arg("--follow-wal"));
    // Neither backed up nor readable, so that it is named in all metrics that name databases.
    let (broken, empty) = (fleet_of(&["a"], &fixture::small()), Bucket::dir());
    broken.delete(&format!("a/{}", tenant(&broken, "a").snapshot_key()));
    // Its next commit names a segment that is not there, so it waits for the follower.
    let (history, stuck) = (fixture::history(), tenant(&broken, "b"));
    stuck.mirror(&history[0].bucket());
    archiver(["archive-wal"]).primary(&stuck).secondary(&tenant(&empty, "b")).run().ok();
    stuck.put(MANIFEST, history[1].bucket().get(MANIFEST));
    let many = Daemon::start(run(&broken, &empty, &yearly()).args(["--fleet", "--follow-wal"]));
    many.wait_for_value(&databases("unprotected"), 1);
    many.wait_for_value(r#"databases_failing{task="backup"}"#, 1);
    many.wait_for_metric(r#"database_wal_lag_seconds{database="b"}"#, |seconds| seconds > 0.0);

    let metrics = lone.metrics() + &many.metrics();
    let served = metrics.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next());
    let manual = fs::read_to_string(repo_path("docs/running.md")).unwrap();
    let rows = manual.lines().filter(|line| line.starts_with("| `archiver_"));
    let listed = rows.filter_map(|line| line.split(['`', '{']).nth(1));
    assert_eq!(BTreeSet::from_iter(served), BTreeSet::from_iter(listed));
}

#[test]
fn the_metrics_say_what_is_held_and_what_is_blocked() {
    let history = fixture::history();
    let (primary, cold) = (history[1].bucket(), backed_up(&history[0]));
    let rules = ["--keep-last", "1", "--min-storage-days", "30"];
    let daemon = Daemon::start(run(&primary, &cold, EVERY_SECOND).args(rules));
    daemon.wait_for_value("backups", 2);
    daemon.wait_for_value("backups_blocked", 1);
    let sizes: Vec<_> = cold.entries().iter().map(|it| it["sizeBytes"].as_f64().unwrap()).collect();
    daemon.wait_for_metric("backups_bytes", |bytes| bytes == sizes[0] + sizes[1]);
    assert_eq!(daemon.metric("stored_bytes_total{task=\"backup\"}"), sizes[1]);
    daemon.wait_for_metric("run_duration_seconds_sum{task=\"backup\"}", |seconds| seconds > 0.0);
}

#[test]
fn every_success_sends_a_heartbeat_also_on_an_idle_database() {
    let (primary, cold, receiver) =
        (fixture::small().bucket(), Bucket::dir(), HeartbeatServer::answering(200));
    let process = run(&primary, &cold, EVERY_SECOND).arg(receiver.flag()).arg("-v").spawn();
    wait_until("two heartbeats", || receiver.heartbeats() >= 2);
    let log = stop(process).ok().stderr;
    let successes =
        log.matches("the backup succeeded").count() + log.matches("the current commit is").count();
    assert_eq!((receiver.heartbeats(), commits(&cold)), (successes, vec![4]));
    assert!(!log.contains(HeartbeatServer::SECRET), "{log}");
}

#[test]
fn a_heartbeat_that_is_lost_fails_no_backup_and_its_url_reaches_no_log() {
    let (primary, secret) = (fixture::small().bucket(), HeartbeatServer::SECRET);
    let cold = backed_up(&fixture::small());
    backdate(&cold, 400);
    let (broken, down) = (HeartbeatServer::answering(500), refusing_endpoint());
    let with_password = down.replace("//", &format!("//user:{secret}@"));
    let flags = [broken.flag(), format!("--heartbeat-url={with_password}/{secret}")];
    for daemon in
        flags.map(|flag| Daemon::start(run(&primary, &cold, &yearly()).args([&flag, "-v"])))
    {
        daemon.wait_for_value("heartbeat_failures_total", 1);
        assert_eq!((daemon.metric(SUCCESSES), daemon.metric(FAILURES)), (1.0, 0.0));
        let metrics = daemon.metrics();
        let stopped = daemon.stop().ok().says("cannot send the heartbeat to 127.0.0.1");
        assert!(!(metrics + &stopped.stderr).contains(secret), "{stopped}");
    }
    let wrong =
        run(&primary, &cold, EVERY_SECOND).env("ARCHIVER_HEARTBEAT_URL", format!("host/{secret}"));
    assert!(!wrong.run().fails(2).says("--heartbeat-url").stderr.contains(secret));
}
