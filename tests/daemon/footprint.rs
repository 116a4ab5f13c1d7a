//! What the daemon needs of its host.

use std::{thread::sleep, time::Duration};

use crate::{
    helpers::*,
    support::{
        proxy::{Action, Proxy},
        *,
    },
};

/// The lowest limit that the chart sets, in KiB.
const CHART_LIMIT: u64 = 192 << 10;

/// Leaves only the directory `$1` writable, and goes on as a user that has no name.
const CONFINED: &str = r#"
mount --bind "$1" "$1" && mount -o remount,bind,ro / || exit 99
shift
exec unshare --map-user=54321 --map-group=54321 "$@"
"#;

/// Where this user may make no namespaces, only the lack of a home and of `/tmp` is tried.
#[test]
fn it_runs_as_any_user_with_no_home_and_a_read_only_root() {
    let (primary, cold) = (fixture::small().copy_to_s3(), Bucket::dir());
    let confined = ["sh", "-c", CONFINED, "sh", cold.url()];
    let may_confine = may_unshare("-rm", &[&confined[..], &["true"]].concat());
    let command = run(&primary, &cold, &yearly())
        .args(["--follow-wal", "--window-days=14", "--verify-schedule", &yearly()])
        .env_remove("HOME")
        .env("TMPDIR", "/nowhere")
        .under(["unshare", "-rm"].iter().chain(&confined).filter(|_| may_confine));
    let daemon = Daemon::start(command);
    daemon.wait_for_value("runs_total{task=\"verify\",result=\"success\"}", 1);
    let log = daemon.stop().ok().stderr;
    assert!(log.lines().all(|line| line.contains(" info: ")), "{log}");
    assert_eq!(commits(&cold), [4]);
}

#[test]
fn memory_stays_flat_over_fifty_backups_to_a_slow_store() {
    let slow = Proxy::start(s3::endpoint(), |request| {
        if request.is("PUT", ".tar.gz") {
            sleep(Duration::from_millis(30));
        }
        Action::Pass
    });
    let (primary, cold) = (fixture::small().copy(), s3::bucket());
    let snapshot = primary.path(&primary.snapshot_key());
    let flags = ["--after-compaction", "--after-compaction-interval=0s", "--poll-interval=20ms"];
    let daemon =
        Daemon::start(run(&primary, &cold.via(&slow), &yearly()).args(flags).arg("--keep-last=2"));
    let memory =
        |field| process_field(daemon.process.pid(), field).unwrap().parse::<u64>().unwrap();

    let mut after_runs = Vec::new();
    for seq in 5..55_u32 {
        daemon.wait_for_metric(SUCCESSES, |count| count >= f64::from(seq - 4));
        after_runs.push(memory("RssAnon"));
        // The same snapshot under a later name is a compaction.
        let key = format!("snapshot-{seq}-t1.tar.gz");
        std::fs::hard_link(&snapshot, primary.path(&key)).unwrap();
        primary
            .edit_json(MANIFEST, |it| (it["snapshot"], it["commitSeq"]) = (key.into(), seq.into()));
    }
    // A sample may fall inside a run, so the lowest of ten stands for the time between runs.
    let least = |runs: &[u64]| *runs.iter().min().unwrap();
    let (early, late) = (least(&after_runs[5..15]), least(&after_runs[40..]));
    assert!(late < early + (16 << 10), "KiB after each run: {after_runs:?}");
    assert!(memory("VmHWM") < CHART_LIMIT, "a peak of {} KiB", memory("VmHWM"));
    daemon.stop().ok();
    assert!(commits(&cold).contains(&53));
}
