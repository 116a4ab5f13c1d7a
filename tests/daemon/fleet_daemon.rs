//! One daemon for a whole fleet.

use crate::{helpers::*, support::*};

#[test]
fn a_broken_database_is_named_and_retried_alone_and_holds_the_heartbeat_back() {
    let (history, parent, receiver) =
        (fixture::history(), Bucket::dir(), HeartbeatServer::answering(200));
    let (primary, cold) = (fleet_of(&["fine", "o\"dd"], &history[0]), tenant(&parent, "new"));
    let odd = tenant(&primary, "o\"dd");
    odd.delete(&odd.snapshot_key());
    let daemon = Daemon::start(run(&primary, &cold, &yearly()).arg("--fleet").arg(receiver.flag()));
    daemon.wait_for_metric(&failures("backup", "damaged"), |count| count > 0.0);
    daemon.wait_for_value(r#"database_unhealthy{database="o\"dd",state="unprotected"}"#, 1);
    daemon.wait_for_value(&databases("current"), 1);
    daemon.wait_for_value(&store_up("secondary"), 1);
    assert_eq!(receiver.heartbeats(), 0);

    tenant(&primary, "fine").mirror(&history[1].bucket());
    odd.mirror(&history[0].bucket());
    wait_until("a heartbeat", || receiver.heartbeats() == 1);
    daemon.wait_for_value("backups", 2);
    daemon.stop().ok().says("backup of 2 databases: 1 succeeded, 1 failed");
    assert_eq!(["fine", "o\"dd"].map(|name| commits(&tenant(&cold, name))), [[1], [1]]);
}

#[test]
fn tenants_come_and_go_while_it_runs_and_it_can_be_told_to_ignore_those_that_went() {
    let (primary, cold) = (fleet_of(&["first"], &fixture::small()), Bucket::dir());
    let start = |flags: &[&str]| {
        Daemon::start(run(&primary, &cold, EVERY_SECOND).arg("--fleet").args(FAST_POLL).args(flags))
    };
    let lenient = start(&["--ignore-vanished"]);
    lenient.wait_for_value(&databases("current"), 1);
    tenant(&primary, "second").mirror(&fixture::small().bucket());
    lenient.wait_for_value(&databases("current"), 2);
    tenant(&primary, "first").delete(MANIFEST);
    lenient.wait_for_value("backups", 1);
    assert_eq!(lenient.metric(&databases("vanished")), 0.0);
    lenient.stop().ok();

    let strict = start(&[]);
    strict.wait_for_value(r#"database_unhealthy{database="first",state="vanished"}"#, 1);
    strict.wait_for_metric(SUCCESSES, |count| count > 0.0);
    assert_eq!((strict.metric(FAILURES), commits(&tenant(&cold, "first"))), (0.0, vec![4]));
}

#[test]
fn a_shard_backs_up_verifies_and_watches_only_its_own_databases() {
    let (history, cold) = (fixture::history(), Bucket::dir());
    let primary = fleet_of(&["acme", "d"], &history[3]);
    let command = run(&primary, &cold, &yearly())
        .args(["--fleet", "--shard", "1/2", "--verify-schedule", &yearly()])
        .args(["--after-compaction", "--after-compaction-interval", "0s"])
        .args(["--backup-on-exit", "--grace-period", "5m"]);
    let daemon = Daemon::start(command.args(FAST_POLL));
    daemon.wait_for_value("runs_total{task=\"verify\",result=\"success\"}", 1);
    advance(&primary, &["acme", "d"], &history[4]);
    daemon.wait_for_value("backups", 2);
    advance(&primary, &["acme", "d"], &history[5]);
    daemon.wait_for_value(&databases("waiting"), 1);
    daemon.wait_for_metric(r#"database_unarchived_seconds{database="d"}"#, |seconds| seconds > 0.0);
    daemon.stop().ok();
    assert_eq!(["acme", "d"].map(|name| commits(&tenant(&cold, name))), [vec![], vec![4, 5, 6]]);
}
