//! What a signal does.

use rustix::process::Signal;

use crate::{
    helpers::*,
    support::{
        http::Request,
        proxy::{Action, Proxy},
        *,
    },
};

fn is_part(request: &Request) -> bool {
    request.method == "PUT" && request.query().contains("partNumber")
}

fn is_archive(request: &Request) -> bool {
    request.is("PUT", ".tar.gz")
}

#[test]
fn sigterm_in_the_middle_of_an_upload_aborts_it_and_leaves_the_index_whole_also_as_pid_1() {
    let (primary, cold) = (fixture::small().bucket(), s3::bucket());
    backup(&fixture::history()[0].bucket(), &cold).run().outcome("created");
    let before = cold.contents();
    let hang = |request: &mut _| if is_part(request) { Action::Hang } else { Action::Pass };
    let proxy = Proxy::start(s3::endpoint(), hang);
    let flags = ["--codec", "none", "--stall-timeout", "1h", "--grace-period", "10s"];
    let command = run(&primary, &cold.via(&proxy), EVERY_SECOND).args(flags);
    let container = Container::start(command);
    wait_until("a part is on its way", || proxy.count(is_part) > 0);

    container.signal(Signal::TERM);
    container.process.wait().ok().says("abandoned the run under way");
    assert_eq!(proxy.count(|it| it.method == "DELETE" && it.query().contains("uploadId")), 1);
    assert_eq!(cold.contents(), before);
}

#[test]
fn a_run_that_can_finish_within_the_grace_period_does() {
    let (cold, (proxy, gate)) = (s3::bucket(), Proxy::gated(s3::endpoint(), is_archive));
    let command = run(&fixture::small().bucket(), &cold.via(&proxy), &yearly());
    let mut process = command.args(["--grace-period", "5m"]).spawn();
    gate.wait_until_reached();
    process.signal(Signal::INT);
    process.wait_for_log("SIGINT: stopping within 5m");
    gate.open();
    process.wait().ok();
    assert_eq!(commits(&cold), [4]);
    cold.assert_consistent();
}

#[test]
fn a_second_signal_ends_it_at_once() {
    let (cold, (proxy, gate)) = (s3::bucket(), Proxy::gated(s3::endpoint(), is_archive));
    let command = run(&fixture::small().bucket(), &cold.via(&proxy), &yearly());
    let mut process = command.args(["--grace-period", "1h", "--stall-timeout", "1h"]).spawn();
    gate.wait_until_reached();
    process.signal(Signal::TERM);
    process.wait_for_log("stopping within");
    stop(process).fails(1).says("a second signal");
    assert_eq!(cold.entries().len(), 0);
    gate.open();
}

#[test]
fn only_backup_on_exit_takes_a_last_backup() {
    let history = fixture::history();
    let (primary, cold) = (history[1].bucket(), backed_up(&history[0]));
    Daemon::start(run(&primary, &cold, &yearly())).stop().ok();
    assert_eq!(commits(&cold), [1]);
    let last = ["--backup-on-exit", "--keep-last", "1", "--grace-period", "5m"];
    Daemon::start(run(&primary, &cold, &yearly()).args(last)).stop().ok();
    assert_eq!(commits(&cold), [2]);
}

#[test]
fn a_last_backup_that_cannot_be_taken_is_a_failure_even_if_the_store_hangs() {
    let (cold, proxy) = (s3::bucket(), Proxy::start(s3::endpoint(), |_| Action::Hang));
    let command = run(&fixture::small().bucket(), &cold.via(&proxy), &yearly());
    let flags = ["--backup-on-exit", "--grace-period", "1s", "--stall-timeout", "1h"];
    let stopped = Daemon::start(command.args(flags)).stop();
    stopped.fails(1).says("the last backup did not succeed").says("--grace-period");
}

#[test]
fn a_writer_is_waited_for_until_near_the_deadline_and_giving_up_is_a_warning() {
    let history = fixture::history();
    let (primary, cold) = (history[0].copy(), backed_up(&history[0]));
    primary.put("lease.json", "{}");
    let flags = ["--backup-on-exit", "--grace-period", "6s"];
    let log = Daemon::start(run(&primary, &cold, &yearly()).args(flags)).stop().ok().stderr;
    let time_of = |text: &str| {
        let line = log.lines().find(|line| line.contains(text)).unwrap_or_else(|| panic!("{log}"));
        chrono::DateTime::parse_from_rfc3339(&line[..24]).unwrap()
    };
    let waited = time_of("warning: gave up waiting for the writer") - time_of("stopping within");
    assert!(waited.num_milliseconds() > 5000, "{log}");
}

#[test]
fn a_backup_on_exit_that_a_kill_prevented_is_taken_at_the_next_start() {
    let history = fixture::history();
    let (primary, cold) = (history[1].bucket(), backed_up(&history[0]));
    let mut process = run(&primary, &cold, &yearly()).arg("--backup-on-exit").spawn();
    process.wait_for_log("next run: ");
    assert_eq!(commits(&cold), [1, 2]);
}
