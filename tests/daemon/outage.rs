//! Stores that fail, hang or come back.

use crate::{
    helpers::*,
    support::{
        proxy::{Action, Proxy},
        *,
    },
};

#[test]
fn an_outage_of_the_secondary_shows_in_the_metrics_fails_no_probe_and_is_made_up_for() {
    let (history, cold, link) = (fixture::history(), s3::bucket(), FaultyLink::new());
    let (primary, receiver) = (history[0].copy(), HeartbeatServer::answering(200));
    let command = run(&primary, &cold.via(&link.proxy), EVERY_SECOND).arg(receiver.flag());
    let daemon = Daemon::start(command.args(FAST_POLL).arg("--stall-timeout=3s"));
    daemon.wait_for_value(&databases("current"), 1);

    link.disconnect();
    daemon.wait_for_metric(&failures("backup", "unavailable"), |count| count > 0.0);
    let heartbeats = receiver.heartbeats();
    primary.mirror(&history[1].bucket());
    daemon.wait_for_value(&store_up("secondary"), 0);
    daemon.wait_for_value(&databases("waiting"), 1);
    let waited = daemon.metric(UNARCHIVED);
    daemon.wait_for_metric(UNARCHIVED, |now| now > waited);
    daemon.wait_for_metric("consecutive_failures{task=\"backup\"}", |count| count > 1.0);
    assert_eq!(["/healthz", "/readyz"].map(|path| daemon.request("GET", path).status), [200; 2]);
    assert_eq!((daemon.metric(&store_up("primary")), receiver.heartbeats()), (1.0, heartbeats));

    link.reconnect();
    daemon.wait_for_value(UNARCHIVED, 0);
    daemon.wait_for_value(&store_up("secondary"), 1);
    daemon.wait_for_value("consecutive_failures{task=\"backup\"}", 0);
    wait_until("a heartbeat", || receiver.heartbeats() > heartbeats);
    daemon.stop().ok().says("the backup failed").says("trying again in");
    assert_eq!(commits(&cold), [1, 2]);
    cold.assert_consistent();
}

#[test]
fn a_primary_that_is_down_at_the_start_is_tried_again_before_the_next_scheduled_run() {
    let (primary, cold, link) = (fixture::small().copy_to_s3(), Bucket::dir(), FaultyLink::new());
    link.disconnect();
    let daemon = Daemon::start(run(&primary.via(&link.proxy), &cold, &yearly()));
    daemon.wait_for_metric(FAILURES, |count| count > 0.0);
    daemon.wait_for_value(&store_up("primary"), 0);
    daemon.wait_for_value(&databases("unknown"), 1);
    link.reconnect();
    daemon.wait_for_value(&databases("current"), 1);
    daemon.wait_for_value(&store_up("primary"), 1);
    assert_eq!(commits(&cold), [4]);
}

#[test]
fn a_run_that_hangs_holds_the_next_back_until_its_deadline_and_no_longer() {
    let (primary, cold) = (fixture::small().copy_to_s3(), backed_up(&fixture::small()));
    // Without --listen only runs read the primary, so two open requests would be two runs.
    let (proxy, gate) = Proxy::gated(s3::endpoint(), |request| request.is("GET", MANIFEST));
    let command = run(&primary.via(&proxy), &cold, EVERY_SECOND);
    let mut process = command.args(["--deadline", "3s", "--stall-timeout", "1h"]).spawn();
    gate.wait_until_reached();
    process.wait_for_log("abandoned at its deadline of 3s");
    let requests = proxy.count(|request| request.is("GET", MANIFEST));
    assert!(requests <= process.stderr().matches("its deadline").count() + 1);
    gate.open();
    process.wait_for_log("the current commit is already backed up");
    stop(process).ok();
}

#[test]
fn a_refusal_and_a_deadline_are_counted_as_what_they_are() {
    let primary = fixture::small().copy_to_s3();
    let proxy = Proxy::start(s3::endpoint(), |request| match request.path().contains(".tar") {
        true => Action::Hang,
        false => Action::Pass,
    });
    let cold = s3::bucket().with_credentials(s3::READER);
    let refused = Daemon::start(run(&primary, &cold, &yearly()));
    let scratch = Bucket::dir();
    let hung =
        Daemon::start(run(&primary.via(&proxy), &scratch, EVERY_SECOND).args(["--deadline", "1s"]));
    refused.wait_for_metric(&failures("backup", "refused"), |count| count > 0.0);
    hung.wait_for_metric(&failures("backup", "deadline"), |count| count > 0.0);
    refused.wait_for_value(&databases("unprotected"), 1);
}

#[test]
fn a_primary_that_vanishes_fails_the_run_and_keeps_its_backups() {
    let (primary, cold) = (fixture::small().copy(), backed_up(&fixture::small()));
    let (before, receiver) = (cold.contents(), HeartbeatServer::answering(200));
    primary.delete(MANIFEST);
    let daemon =
        Daemon::start(run(&primary, &cold, EVERY_SECOND).arg(receiver.flag()).arg("--keep-last=1"));
    daemon.wait_for_metric(&failures("backup", "vanished"), |count| count > 0.0);
    daemon.wait_for_value(&databases("vanished"), 1);
    daemon.stop().ok().says("has vanished");
    assert_eq!((cold.contents(), receiver.heartbeats()), (before, 0));
}

#[test]
fn a_state_that_is_unknown_counts_as_a_wait_also_for_a_fleet_that_cannot_be_searched() {
    let refusing = Proxy::start(s3::endpoint(), |_| Action::s3_error(403, "AccessDenied"));
    let (down, local) = (s3::bucket().via(&refusing), fixture::small().bucket());
    let cold = backed_up(&fixture::small());
    for (primary, cold, flags) in
        [(&down, &cold, &[][..]), (&local, &down, &[]), (&down, &Bucket::dir(), &["--fleet"])]
    {
        let daemon = Daemon::start(run(primary, cold, &yearly()).args(flags));
        daemon.wait_for_metric(UNARCHIVED, |seconds| seconds > 0.0);
        assert_eq!(daemon.metric(&databases("unknown")), 1.0);
    }
}
