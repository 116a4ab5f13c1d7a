//! What people type when they mean something else: it is understood, or the right way is named.

mod support;

use age::secrecy::ExposeSecret;
use chrono::{FixedOffset, TimeDelta};
use support::{
    index::{daily, days_ago},
    *,
};

/// Runs the binary in `dir`, which is its home too.
fn inside(dir: &Bucket, command: Archiver) -> Run {
    command.under(["env", "-C", dir.url()]).env("HOME", dir.url()).run()
}

fn backed_up() -> Bucket {
    let cold = Bucket::dir();
    backup(&fixture::small().bucket(), &cold).run().outcome("created");
    cold
}

#[test]
fn what_is_plainly_no_relative_path_makes_no_directory() {
    let (primary, cold, here) = (fixture::small().bucket(), backed_up(), Bucket::dir());
    for (typed, named) in [
        ("b2:bucket", "s3://"),
        ("r2:2026-backups/db", "s3://"),
        ("S3:bucket", "s3://"),
        ("s3//bucket", "s3://"),
        ("me@nas:/backups", "remote"),
        ("127.0.0.10:9000/bucket", "remote"),
        ("arn:aws:s3:::bucket", "remote"),
        ("bucket.s3.amazonaws.com", "remote"),
        ("bucket.s3.amazonaws.com/db", "remote"),
        ("s3.example.com", "remote"),
        ("minio.internal/cold", "remote"),
        ("10.0.0.5/cold", "remote"),
        ("localhost:9000/cold", "remote"),
        ("nas:/backups", "remote"),
        ("C:\\backups", "Windows"),
        ("$HOME/cold", "not filled in"),
        ("${COLD}", "not filled in"),
        ("undefined", "JavaScript"),
        ("\"cold\"", "quote"),
        (" /mnt/cold", "blank"),
        ("~app/cold", "shell"),
    ] {
        inside(&here, backup(&primary, &Bucket::at(typed))).fails(2).says(named);
        inside(&here, restore(&cold, typed)).fails(2).says(named).says("--into");
    }
    for (typed, named) in [
        ("https://cold.example/db", "endpoint"),
        ("gcs://cold", "gs://"),
        ("b2://cold", "s3://"),
        ("\"s3://cold\"", "quote"),
    ] {
        inside(&here, backup(&primary, &Bucket::at(typed))).fails(2).says(named);
    }
    assert_eq!(datadir::walk(here.url().as_ref()), [""; 0]);
}

#[test]
fn a_name_that_may_be_a_path_is_one_and_as_a_new_store_gets_a_warning() {
    let (primary, cold, here) = (fixture::small().bucket(), backed_up(), Bucket::dir());
    inside(&here, restore(&cold, "db:restored")).ok();
    assert!(here.has("db:restored/PG_VERSION"));
    for name in ["db:cold", "shop.example.com"] {
        let run = || inside(&here, backup(&primary, &Bucket::at(name)));
        run().says("a directory on this machine").outcome("created");
        assert!(!run().ok().stderr.contains("a directory on this machine"));
    }
}

#[test]
fn a_store_that_has_such_a_name_keeps_working() {
    let (primary, here) = (fixture::small().bucket(), Bucket::dir());
    std::fs::create_dir(here.path("~")).unwrap();
    for name in ["b2:bucket", "~/cold"] {
        inside(&here, backup(&primary, &Bucket::at(format!("./{name}")))).outcome("created");
        inside(&here, backup(&primary, &Bucket::at(name))).outcome("unchanged");
    }
}

#[test]
fn a_tilde_is_the_home_directory_in_flags_variables_and_the_file() {
    let (primary, home) = (fixture::small().bucket(), Bucket::dir());
    home.put("archiver.toml", "secondary = '~/cold'");
    let run = |command: Archiver| command.env("HOME", home.url()).run().ok();
    run(archiver(["backup-once", "--config=~/archiver.toml"]).primary(&primary));
    run(archiver(["restore", "--into=~/pgdata"]).env("ARCHIVER_SECONDARY", "~/cold"));
    assert!(home.has("cold/backups/index.json") && home.has("pgdata/PG_VERSION"));
}

#[test]
fn swapped_stores_are_exit_2_and_stay_as_they_are() {
    let (primary, cold) = (fixture::small().copy(), backed_up());
    let before = (primary.contents(), cold.contents());
    for command in ["backup-once", "archive-wal", "status"] {
        archiver([command]).primary(&cold).secondary(&primary).run().fails(2).says("swapped");
    }
    for command in ["backup-once", "archive-wal"] {
        let run = archiver([command]).primary(&cold).secondary(&Bucket::dir()).run();
        run.fails(2).says("holds backups");
    }
    let daemon = || archiver(["run", "--schedule", "@daily"]).primary(&cold);
    daemon().secondary(&primary).run().fails(2).says("swapped");
    daemon().secondary(&Bucket::dir()).run().fails(2).says("holds backups");
    assert_eq!((primary.contents(), cold.contents()), before);
}

#[test]
fn a_url_that_is_one_directory_off_says_what_is_there() {
    let (primary, cold) = (fixture::small().copy_to_s3(), backed_up());
    let (within, datadir) = (Bucket::at(cold.path("backups")), Datadir::restored(&cold));
    for line in ["list", "prune", "verify", "accept", "repair-index", "restore --dry-run"] {
        let run = |store: &Bucket| archiver(line.split(' ')).secondary(store).run().fails(2);
        run(&primary).says("zeropg's own database");
        run(&within).says("the directory above");
        run(&Bucket::at(datadir.path())).says("data directory");
    }
    backup(&primary, &within).run().fails(2).says("the directory above");

    let (apps, colds, empty) = (Bucket::dir(), Bucket::dir(), Bucket::dir());
    Bucket::at(apps.path("shop")).mirror(&primary);
    Bucket::at(colds.path("shop")).mirror(&cold);
    list(&colds).run().fails(2).says("/shop").says("--fleet");
    backup(&apps, &empty).run().fails(2).says("/shop").says("--fleet");
    backup(&colds, &apps).arg("--fleet").run().fails(2).says("swapped");
    list(&apps).arg("--fleet").run().fails(2).says("swapped");
    list(&apps).run().fails(2).says("swapped");
    prune(&apps).arg("--keep-last=1").run().fails(2).says("swapped");
    prune(&colds).arg("--keep-last=1").run().fails(2).says("--fleet");
    let daemon = archiver(["run", "--fleet", "--schedule", "@daily"]);
    daemon.primary(&colds).secondary(&apps).run().fails(2).says("swapped");
}

#[test]
fn other_files_do_not_make_an_empty_store_a_mistake() {
    let (primary, cold) = (s3::bucket(), Bucket::dir());
    for store in [&primary, &cold] {
        store.put("site/manifest.json", "{}");
        store.put("backups/photos.tar.gz.txt", "");
    }
    cold.put("manifest.json", "{}");
    backup(&primary, &cold).run().outcome("skipped");
    list(&cold).run().ok();
}

#[test]
fn the_spellings_of_other_tools_mean_the_same_as_ours() {
    let (cold, dir) = (index::secondary(&daily(40, days_ago(1))), Bucket::dir());
    let plan = || prune(&cold).arg("--dry-run");
    let kept = |command: Archiver| command.run().ok().json()["kept"].take();
    for (theirs, ours) in [
        (["--keep-daily", "7"], ["--gfs-daily", "7"]),
        (["--keep-weekly", "3"], ["--gfs-weekly", "3"]),
        (["--window-days", "14d"], ["--window-days", "14"]),
        (["--max-age-days", "2 weeks"], ["--max-age-days", "14"]),
    ] {
        assert_eq!(kept(plan().args(theirs)), kept(plan().args(ours)), "{theirs:?}");
    }
    dir.put("archiver.toml", "keep_daily = 7");
    let wanted = kept(plan().arg("--gfs-daily=7"));
    assert_eq!(kept(plan().arg("--config").arg(dir.path("archiver.toml"))), wanted);
    let by_variable = plan().arg("--keep-last=1").env("ARCHIVER_KEEP_DAILY", "7").run().ok();
    let by_variable = by_variable.says("set ARCHIVER_GFS_DAILY").json()["kept"].take();
    assert_eq!(by_variable, kept(plan().arg("--keep-last=1")));
}

#[test]
fn a_spelling_that_we_lack_is_answered_with_ours() {
    for (line, named) in [
        ("restore --secondary b --primary a", "'--into-primary'"),
        ("restore --secondary b --target=c", "'--into'"),
        ("restore --secondary b --into c --target-time now", "'--to-time'"),
        ("list --repo b", "'--secondary'"),
        ("prune --secondary b --keep-within 14d", "'--window-days'"),
        ("prune --secondary b --keep-last 7d", "--window-days"),
        ("prune --secondary b --window-days 1m", "14d or 2w"),
        ("prune --secondary b --window-days 36h", "whole number of days"),
        ("run --primary a --secondary b --cron x", "'--schedule'"),
        ("run --primary a --secondary b --schedule 01:30", "\"30 1 * * *\""),
        ("run --primary a --secondary b --schedule nightly", "@daily"),
        ("run --primary a --secondary b --schedule 1M", "ambiguous"),
        ("snapshots", "'list'"),
        ("check", "'verify'"),
        ("restore --secondary b --dry-run --to-time 1Mago", "ambiguous"),
    ] {
        archiver(line.split(' ')).run().fails(2).says(named);
    }
}

#[test]
fn a_schedule_may_be_a_word_or_an_interval_and_an_idle_flag_is_named() {
    for (schedule, logged) in [
        ("daily", "00:00:00 UTC"),
        ("every 2h", ":00:00"),
        ("6h", ":00:00"),
        ("@every 1M", "read as minutes"),
    ] {
        let (primary, cold) = (Bucket::dir(), Bucket::dir());
        let daemon = archiver(["run", "--schedule", schedule, "--sql", "SELECT 1"]);
        let mut daemon = daemon.primary(&primary).secondary(&cold).spawn();
        daemon.wait_for_log("next runs");
        daemon.kill().says(logged).says("--sql has no effect without --drill-schedule");
    }
    let run = backup(&Bucket::dir(), &Bucket::dir()).args(["--lock-mode", "compliance"]).run();
    run.ok().says("no effect without --lock-days");
    let quiet = list(&Bucket::dir()).env("ARCHIVER_SQL", "SELECT 1").run().ok();
    assert_eq!(quiet.stderr, "");
}

#[test]
fn a_time_from_javascript_restores_that_state() {
    let (history, cold, start) = (fixture::history(), Bucket::dir(), days_ago(1));
    let made: Vec<_> = (0..3).map(|hours| start + TimeDelta::hours(hours)).collect();
    for (state, time) in history.iter().zip(&made) {
        backup(&state.copy_at(*time), &cold).run().outcome("created");
    }
    let time = made[2] + TimeDelta::minutes(1);
    let local = time.with_timezone(&FixedOffset::west_opt(4 * 3600).unwrap());
    let plan = |text: &str| {
        archiver(["restore", "--dry-run", "--json", "--to-time", text]).secondary(&cold).run()
    };
    for text in [
        local.format("%a %b %d %Y %H:%M:%S GMT%z (Eastern Daylight Time)").to_string(),
        time.timestamp().to_string(),
        time.timestamp_millis().to_string(),
    ] {
        assert_eq!(plan(&text).ok().json()["backup"]["commitSeq"], history[2].commit.seq);
    }
    plan("1M ago").fails(2).says("1 month ago");
}

#[test]
#[expect(deprecated, reason = "`age-keygen` makes X25519 keys unless it is asked for others")]
fn keys_on_the_lines_of_one_variable_are_all_used() {
    let (primary, cold, dir) = (fixture::small().bucket(), Bucket::dir(), Bucket::dir());
    let [ops, vault, other] = ["ops", "vault", "other"].map(|name| {
        let key = age::x25519::Identity::generate();
        dir.put(name, key.to_string().expose_secret());
        (key.to_public().to_string(), format!("{}/{name}", dir.url()))
    });
    let encrypt_to = |text: &str| backup(&primary, &cold).env("ARCHIVER_ENCRYPT_TO", text).run();
    encrypt_to("# nobody yet\n").fails(2).says("age1");
    encrypt_to(&format!("# ops\r\n{}\r\n\n  {} # vault\n", ops.0, vault.0)).outcome("created");
    for files in [ops.1, format!("{}\n{}\n", other.1, vault.1)] {
        let datadir = Datadir::new();
        restore(&cold, &datadir).env("ARCHIVER_IDENTITY", files).run().ok();
    }
}
