//! `run -- COMMAND` as a parent process: exit codes, signals and orphans.

use rustix::process::Signal;

use crate::{
    helpers::*,
    support::{
        fixture::State,
        proxy::{Action, Proxy},
        *,
    },
};

/// Ends a script that waits for signals. A trap interrupts `wait`, and would not interrupt `sleep`.
const IDLE: &str = "echo ready >&2; for _ in $(seq 3000); do sleep 0.1 & wait $!; done";

fn beside(primary: &Bucket, cold: &Bucket, flags: &[&str], script: &str) -> Archiver {
    let command = archiver(["run"]).primary(primary).secondary(cold).args(flags);
    command.args(["--", "sh", "-c", script])
}

fn start(command: Archiver) -> Container {
    let mut container = Container::start(command);
    container.process.wait_for_log("ready");
    container
}

/// A command that brings `primary` to `state`, the manifest last.
fn commit(state: &State, primary: &Bucket) -> String {
    let (from, to) = (state.bucket().url().to_owned(), primary.url());
    format!(
        "cp -rn {from}/generations {to}; cp {from}/{MANIFEST} {to}/new; mv {to}/new {to}/{MANIFEST}"
    )
}

#[test]
fn an_app_that_ends_by_itself_has_its_last_commit_backed_up_and_gives_its_exit_code() {
    let (history, flags) = (fixture::history(), ["--grace-period", "5m"]);
    let (primary, cold) = (history[0].copy(), backed_up(&history[0]));
    // A crashed app leaves its lease, which is no reason to wait.
    primary.put("lease.json", "{}");
    let script = format!("{}; echo \"out $1\"; exit 7", commit(&history[1], &primary));
    let crashed = beside(&primary, &cold, &flags, &script).args(["sh", "--json"]).run();
    assert_eq!((crashed.exits(7).stdout, commits(&cold)), ("out --json\n".into(), vec![1, 2]));
    beside(&primary, &cold, &flags, "kill -KILL $$").run().exits(137);
    beside(&primary, &cold, &flags, "true").run().ok();

    let missing = archiver(["run"]).primary(&primary).secondary(&cold).args(["--", "no-such-app"]);
    missing.run().fails(2).says("cannot start the app no-such-app");
}

#[test]
fn signals_reach_the_app_and_one_that_comes_twice_at_once_reaches_it_once() {
    let (primary, cold) = (Bucket::dir(), Bucket::dir());
    let traps =
        "for s in HUP USR1 USR2 INT; do trap \"echo got $s >&2\" $s; done; trap 'exit 5' QUIT";
    let mut container = start(beside(&primary, &cold, &[], &format!("{traps}; {IDLE}")));
    container.signal(Signal::INT);
    container.process.wait_for_log("SIGINT: waiting for the app");
    container.signal(Signal::INT);
    for (signal, name) in [(Signal::HUP, "HUP"), (Signal::USR1, "USR1"), (Signal::USR2, "USR2")] {
        container.signal(signal);
        container.process.wait_for_log(&format!("got {name}"));
    }
    container.signal(Signal::QUIT);
    let log = container.process.wait().exits(5).stderr;
    // Only a stall of a second between the two lets the second through, and the log dates that.
    let passed_on = log.lines().filter(|line| line.contains("SIGINT: waiting"));
    let time = |line: &str| chrono::DateTime::parse_from_rfc3339(&line[..24]).unwrap();
    let times = Vec::from_iter(passed_on.map(time));
    assert!(times.windows(2).all(|it| (it[1] - it[0]).num_milliseconds() > 500), "{log}");
    assert_eq!(log.matches("got INT").count(), times.len(), "{log}");
}

#[test]
fn an_app_that_outlasts_the_grace_period_is_not_killed() {
    let (primary, cold) = (Bucket::dir(), Bucket::dir());
    let script = format!("trap 'sleep 1; exit 4' TERM; {IDLE}");
    let container = start(beside(&primary, &cold, &["--grace-period", "200ms"], &script));
    container.signal(Signal::TERM);
    container.process.wait().exits(4);
}

#[test]
fn an_app_under_a_shell_that_passes_no_signal_on_still_gets_to_commit() {
    let history = fixture::history();
    let (primary, cold) = (history[0].copy(), backed_up(&history[0]));
    primary.put("lease.json", "{}");
    let flush = commit(&history[1], &primary);
    let script = format!("(trap 'sleep 1; {flush}; exit' TERM; {IDLE}); true");
    let container = start(beside(&primary, &cold, &["--grace-period", "5m"], &script));
    container.signal(Signal::TERM);
    container.process.wait().exits(143).says("left running");
    assert_eq!(commits(&cold), [1, 2]);
}

#[test]
fn orphans_are_reaped_and_a_drill_still_gets_its_own_childs_result() {
    let (primary, cold) = (fixture::small().bucket(), backed_up(&fixture::small()));
    let engine = tools::tool("engine");
    let flags = ["--drill-schedule", EVERY_SECOND, "--engine-dir", engine.to_str().unwrap()];
    // A zombie still takes signals, so the loop ends only when the orphan has been reaped.
    let orphan = "pid=$(setsid sh -c 'sleep 0.2 >&2 & echo $!'); \
                  while kill -0 $pid 2>/dev/null; do sleep 0.05; done";
    let script = format!("while :; do {orphan}; echo ready >&2; done");
    let mut container = start(beside(&primary, &cold, &flags, &script));
    container.process.wait_for_log("the drill ");
    container.signal(Signal::TERM);
    container.process.wait().exits(143).says("the drill succeeded");
}

#[test]
fn a_secondary_that_refuses_or_hangs_neither_holds_up_the_app_nor_changes_its_exit_code() {
    let refusing = Proxy::start(s3::endpoint(), |_| Action::s3_error(403, "AccessDenied"));
    let hanging = Proxy::start(s3::endpoint(), |_| Action::Hang);
    for (proxy, logged) in [(&refusing, "cannot archive the WAL"), (&hanging, "following the WAL")]
    {
        let (primary, cold) = (fixture::small().copy(), s3::bucket().via(proxy));
        let flags = ["--restore-if-absent", "--follow-wal", "--grace-period", "1s"];
        let script = format!("trap 'exit 0' TERM; {IDLE}");
        let mut container = start(beside(&primary, &cold, &flags, &script));
        container.process.wait_for_log(logged);
        container.signal(Signal::TERM);
        container.process.wait().ok().says("the last WAL was not archived");
    }
}

#[test]
fn a_failing_secondary_does_not_keep_a_crashed_app_down_for_the_grace_period() {
    let refusing = Proxy::start(s3::endpoint(), |_| Action::s3_error(403, "AccessDenied"));
    let hanging = Proxy::start(s3::endpoint(), |_| Action::Hang);
    for (proxy, mode) in
        [(&refusing, "--follow-wal"), (&refusing, "--backup-on-exit"), (&hanging, "--follow-wal")]
    {
        let (primary, cold) = (fixture::small().bucket(), s3::bucket().via(proxy));
        let flags = [mode, "--grace-period", "24h", "--stall-timeout", "1h"];
        beside(&primary, &cold, &flags, "exit 7").run().exits(7).says("the next start archives");
    }
}

#[test]
fn the_app_does_not_get_the_daemons_own_secrets() {
    let (empty, url) = (Bucket::dir(), server::refusing_endpoint());
    let identity = tools::repo_path("tests/formats/identity.txt");
    let run = beside(&empty, &Bucket::dir(), &[], "env")
        .env("ARCHIVER_NOTIFY", &url)
        .env("ARCHIVER_heartbeat_url", &url)
        .env("ARCHIVER_IDENTITY", identity)
        .env("ARCHIVER_KEEP_LAST", "3")
        .run()
        .ok();
    let ours = Vec::from_iter(run.stdout.lines().filter(|line| line.starts_with("ARCHIVER_")));
    assert_eq!(ours, ["ARCHIVER_KEEP_LAST=3"]);
}

#[test]
fn the_app_is_not_started_on_an_empty_bucket_unless_that_is_known_to_be_right() {
    let refusing = Proxy::start(s3::endpoint(), |_| Action::s3_error(403, "AccessDenied"));
    let start = |cold: &Bucket, flags: &[&str]| {
        let flags = [&["--restore-if-absent"], flags].concat();
        beside(&Bucket::dir(), cold, &flags, "echo started").run()
    };
    start(&Bucket::dir(), &[]).ok().prints("started").says("warning: starting with a new database");
    start(&Bucket::dir(), &["--require-primary"]).fails(3).says("has no backup");
    start(&backed_up(&fixture::small()), &["--require-primary"]).ok().prints("started");
    start(&s3::bucket().via(&refusing), &[]).fails(1).says("the app was not started");

    let cold = backed_up(&fixture::small());
    backup(&fixture::second_generation().bucket(), &cold).run().outcome("created");
    assert_eq!(start(&cold, &[]).fails(2).says("nobody has accepted").hints().len(), 2);
    start(&cold, &["--fleet"]).fails(2).says("cannot be used with --fleet");
    let identity = std::fs::read_to_string(tools::repo_path("tests/formats/identity.txt")).unwrap();
    let recipient = identity.split_whitespace().find(|word| word.starts_with("age1")).unwrap();
    start(&cold, &["--encrypt-to", recipient]).fails(2).says("give --identity");
}
