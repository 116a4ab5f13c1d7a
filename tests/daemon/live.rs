//! Beside a real zeropg writer, and following its WAL.

use rustix::process::Signal;

use crate::{
    helpers::*,
    support::{peer::Writer, proxy::Proxy, *},
};

const WAL_LAG: &str = "wal_lag_seconds";
const WAL_RUNS: &str = "runs_total{task=\"wal\",result=\"success\"}";

fn await_wal(primary: &Bucket, cold: &Bucket, seq: u64) {
    let is_there = || status(primary, cold).run().json()["wal"]["commitSeq"] == seq;
    wait_until("the WAL is archived", is_there);
}

#[test]
fn a_sidecar_follows_its_app_from_the_first_commit_to_the_last_one_after_the_signal() {
    let (primary, cold) = (Bucket::dir(), Bucket::dir());
    let flags = ["--follow-wal", "--after-compaction", "--backup-on-exit", "--grace-period", "10m"];
    let mut daemon = Daemon::start(run(&primary, &cold, &yearly()).args(flags).args(FAST_POLL));
    let mut writer = Writer::open(&primary);
    await_wal(&primary, &cold, writer.last().seq);
    let early = writer.commit();
    await_wal(&primary, &cold, early.seq);
    assert!(!commits(&cold).contains(&early.seq), "only the WAL is to hold this commit");

    let compacted = writer.compact();
    wait_until("the snapshot is backed up", || commits(&cold).contains(&compacted.seq));
    await_wal(&primary, &cold, writer.commit().seq);
    daemon.wait_for_value(UNARCHIVED, 0);
    daemon.wait_for_value(WAL_LAG, 0);
    assert_eq!((daemon.metric("wal_gaps_total"), daemon.metric(FAILURES)), (0.0, 0.0));

    daemon.process.signal(Signal::TERM);
    daemon.process.wait_for_log("waiting for the writer");
    let last = writer.commit();
    writer.close();
    daemon.process.wait().ok();

    let report = status(&primary, &cold).run().ok().json();
    assert_eq!([&report["backup"]["commitSeq"], &report["wal"]["commitSeq"]], [last.seq; 2]);
    assert_eq!(Datadir::restored(&cold).digest(), last.digest);
    let datadir = Datadir::new();
    restore(&cold, &datadir).args(["--seq", &early.seq.to_string()]).run().ok();
    assert_eq!(datadir.digest(), early.digest);
    cold.assert_consistent();
}

#[test]
fn the_first_backup_is_uploaded_once_and_an_idle_follower_asks_one_question_a_poll() {
    let (primary, cold) = (fixture::small().copy_to_s3(), s3::bucket());
    let [near, far] = [(); 2].map(|()| Proxy::logging(s3::endpoint()));
    let receiver = HeartbeatServer::answering(200);
    let command = run(&primary.via(&near), &cold.via(&far), &yearly()).arg(receiver.flag());
    let mut process = command.arg("--follow-wal").args(FAST_POLL).spawn();
    process.wait_for_log("no backup was missed");
    assert_eq!((far.count(|request| request.is("PUT", ".tar.gz")), receiver.heartbeats()), (1, 1));

    near.clear_log();
    far.clear_log();
    wait_until("five polls", || near.requests().len() >= 5);
    for request in near.requests() {
        assert!(request.is("GET", MANIFEST) && request.headers.get("if-none-match").is_some());
    }
    assert_eq!(far.requests().len(), 0);
    stop(process).ok();
}

#[test]
fn the_lag_of_a_follower_grows_through_an_outage_and_it_catches_up_with_no_gap() {
    let (history, cold, link) = (fixture::history(), s3::bucket(), FaultyLink::new());
    let primary = history[0].copy();
    let command = run(&primary, &cold.via(&link.proxy), &yearly()).arg("--follow-wal");
    let daemon = Daemon::start(command.args(FAST_POLL).arg("--stall-timeout=3s"));
    daemon.wait_for_value(WAL_RUNS, 1);
    daemon.wait_for_value(&databases("current"), 1);

    link.disconnect();
    primary.mirror(&history[2].bucket());
    daemon.wait_for_metric(&failures("wal", "unavailable"), |count| count > 0.0);
    daemon.wait_for_metric(WAL_LAG, |lag| lag > 0.0);
    daemon.wait_for_value(&store_up("secondary"), 0);
    // A backup makes the commits safe, and does not hide that the follower is behind.
    backup(&primary, &cold).run().outcome("created");
    assert!(status(&primary, &cold).run().ok().json()["walLagSeconds"].as_f64() > Some(0.0));

    link.reconnect();
    daemon.wait_for_value(WAL_LAG, 0);
    daemon.wait_for_value("consecutive_failures{task=\"wal\"}", 0);
    daemon.stop().ok().says("the WAL is being archived again");
    assert_eq!(status(&primary, &cold).run().ok().json()["walLagSeconds"], 0.0);
    assert_eq!(list(&cold).run().json()["windows"].as_array().unwrap().len(), 1);
}

#[test]
fn a_wiped_primary_is_a_gap_that_the_metrics_count_and_list_draws() {
    let (primary, cold) = (fixture::small().copy(), Bucket::dir());
    let daemon = Daemon::start(run(&primary, &cold, &yearly()).arg("--follow-wal").args(FAST_POLL));
    daemon.wait_for_value(WAL_RUNS, 1);
    primary.mirror(&fixture::second_generation().bucket());
    daemon.wait_for_value("wal_gaps_total", 1);
    daemon.wait_for_value("backups", 2);
    daemon.wait_for_value(&databases("replaced"), 1);
    daemon.stop().ok().says("the WAL has a gap");
    let listed = archiver(["list"]).secondary(&cold).run().ok().stdout;
    let edges: String = listed.chars().filter(|c| "┌└╳".contains(*c)).collect();
    assert_eq!(edges, "┌└╳┌└", "{listed}");

    archiver(["accept"]).secondary(&cold).run().ok();
    let later = index::stamp(index::days_ago(-30));
    let plan = archiver(["prune", "--window-days", "1", "--dry-run", "--now", &later]);
    plan.secondary(&cold).run().ok().prints("and 1 WAL object (");
}

#[test]
fn a_follower_that_a_second_one_outruns_shows_no_lag() {
    let (history, cold) = (fixture::history(), Bucket::dir());
    let (ours, theirs) = (history[0].copy(), history[1].bucket());
    let daemon = Daemon::start(run(&ours, &cold, &yearly()).arg("--follow-wal").args(FAST_POLL));
    daemon.wait_for_value(WAL_RUNS, 1);
    daemon.wait_for_value(&databases("current"), 1);
    archiver(["archive-wal"]).primary(&theirs).secondary(&cold).run().ok();
    ours.mirror(&theirs);
    // Two polls later, the first has certainly seen the new commit.
    let polled = "last_success_timestamp_seconds{task=\"wal\"}";
    for _ in 0..2 {
        let last = daemon.metric(polled);
        daemon.wait_for_metric(polled, |at| at > last);
    }
    daemon.wait_for_value(WAL_LAG, 0);
    assert_eq!(daemon.metric(WAL_RUNS), 1.0);
}
