//! Scheduled verifies and drills.

use crate::{
    helpers::*,
    support::{proxy::Proxy, tools::tool, *},
};

fn runs(task: &str, result: &str) -> String {
    format!("runs_total{{task=\"{task}\",result=\"{result}\"}}")
}

#[test]
fn a_verify_that_was_missed_runs_at_the_start_and_is_recorded_for_the_next() {
    let (primary, cold) = (fixture::small().bucket(), Bucket::dir());
    let start =
        || Daemon::start(run(&primary, &cold, &yearly()).args(["--verify-schedule", &yearly()]));
    let daemon = start();
    daemon.wait_for_value(&runs("verify", "success"), 1);
    daemon.stop().ok();
    assert!(cold.entries()[0]["verifiedAt"].is_string());
    start().process.wait_for_log("no verify was missed");
}

#[test]
fn a_backup_that_verify_finds_rotten_is_reported_and_replaced_at_once() {
    let (primary, cold) = (fixture::small().bucket(), backed_up(&fixture::small()));
    let rotten = cold.archives().remove(0);
    cold.edit(&rotten, |bytes| bytes[100_000] ^= 1);
    let daemon =
        Daemon::start(run(&primary, &cold, &yearly()).args(["--verify-schedule", EVERY_SECOND]));
    daemon.wait_for_metric(&runs("verify", "success"), |count| count > 0.0);
    assert_eq!(daemon.metric(&failures("verify", "damaged")), 1.0);
    daemon.stop().ok().says("is damaged");
    assert!(!cold.has(&rotten));
    cold.assert_consistent();
}

#[test]
fn damaged_wal_is_reported_once_and_not_read_again_before_the_next_scheduled_verify() {
    let (primary, cold) = (fixture::small().bucket(), Bucket::dir());
    archiver(["archive-wal"]).primary(&primary).secondary(&cold).run().ok();
    cold.edit(&cold.keys().pop().unwrap(), |bytes| *bytes.last_mut().unwrap() ^= 1);
    let command = run(&primary, &cold, &yearly()).args(["--verify-schedule", &yearly()]);
    let mut daemon = Daemon::start(command);
    daemon.process.wait_for_log("the verify did not succeed");
    assert_eq!(daemon.metric(&failures("verify", "damaged")), 1.0);
    daemon.stop().ok().says("the archived WAL is damaged").says("did not succeed; next run");
}

#[test]
fn a_signal_does_not_wait_for_a_verify() {
    let (primary, cold) = (fixture::small().bucket(), s3::bucket());
    backup(&primary, &cold).run().outcome("created");
    let (proxy, gate) = Proxy::gated(s3::endpoint(), |request| request.is("GET", ".tar.gz"));
    let flags =
        ["--verify-schedule", EVERY_SECOND, "--grace-period", "1h", "--stall-timeout", "1h"];
    let process = run(&primary, &cold.via(&proxy), &yearly()).args(flags).spawn();
    gate.wait_until_reached();
    stop(process).ok();
    gate.open();
    assert_eq!(cold.entries()[0].get("damaged"), None);
}

#[test]
fn a_scheduled_drill_passes_until_a_backup_fails_its_check() {
    let (history, scratch) = (fixture::history(), Bucket::dir());
    let (primary, cold) = (history[5].bucket(), backed_up(&history[5]));
    let command = run(&primary, &cold, &yearly())
        .args(["--drill-schedule", EVERY_SECOND, "--sql", "SELECT count(*) > 0 FROM ledger"])
        .args(["--scratch-dir", scratch.url(), "--engine-dir"])
        .arg(tool("engine"));
    let daemon = Daemon::start(command);
    // The first drill has chosen its backup once it unpacks one.
    wait_until("a drill restores", || scratch.keys().iter().any(|key| key.contains("base/")));
    backup(&history[6].bucket(), &cold).run().outcome("created");
    daemon.wait_for_metric(&failures("drill", "damaged"), |count| count > 0.0);
    assert!(daemon.metric(&runs("drill", "success")) > 0.0);
    daemon.stop().ok().says("a drill recovered commit 6").says("\"ledger\" does not exist");
    assert_eq!(scratch.keys(), [""; 0]);
}

#[test]
fn a_drill_that_has_no_engine_is_refused_at_the_start() {
    let (primary, cold) = (fixture::small().bucket(), Bucket::dir());
    let refused = run(&primary, &cold, EVERY_SECOND).args(["--drill-schedule", "@yearly"]).run();
    assert_ne!(refused.says("npm install").code, Some(0));
    assert_eq!(cold.keys(), [""; 0]);
}
