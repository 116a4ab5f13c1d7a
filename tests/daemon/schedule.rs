//! When runs happen.

use chrono::{DateTime, Datelike, DurationRound, Offset, TimeDelta, Timelike, Utc};
use chrono_tz::{America::New_York, Australia::Sydney, Tz};

use crate::{helpers::*, support::*};

/// The runs that a daemon announces at its start.
fn announced(schedule: &str, zone: &str) -> Vec<String> {
    let (primary, cold) = (Bucket::dir(), Bucket::dir());
    let daemon = run(&primary, &cold, schedule).args(["--time-zone", zone]);
    let log = Daemon::start(daemon.env("TZ", "Asia/Tokyo")).stop().ok().stderr;
    let runs = log.lines().find_map(|line| line.split_once("next runs: ")).unwrap().1;
    runs.split(", ").map(Into::into).collect()
}

#[test]
fn a_daily_schedule_announces_its_next_runs_in_its_own_zone() {
    for (zone, ending) in [("UTC", " 01:00:00 UTC"), ("asia/kolkata", " 01:00:00 IST")] {
        let runs = announced("0 1 * * *", zone);
        let day = |run: &String| run.strip_suffix(ending).unwrap().parse().unwrap();
        let days: Vec<chrono::NaiveDate> = runs.iter().map(day).collect();
        assert_eq!(days, Vec::from_iter(days[0].iter_days().take(3)));
        assert!((days[0] - Utc::now().date_naive()).num_days().abs() <= 2);
    }
}

/// The first moment after the clocks next go forward or back, in a zone where that is neither
/// within days nor nearly a year away.
fn next_change(is_forward: bool) -> DateTime<Tz> {
    let now = Utc::now().duration_trunc(TimeDelta::hours(1)).unwrap();
    let offset = |time: DateTime<Tz>| time.offset().fix().local_minus_utc();
    let hours =
        |zone: Tz| (48..362 * 24).map(move |n| now.with_timezone(&zone) + TimeDelta::hours(n));
    let is_change = |time: &DateTime<Tz>| {
        offset(*time) - offset(*time - TimeDelta::hours(1)) == if is_forward { 3600 } else { -3600 }
    };
    [New_York, Sydney].into_iter().flat_map(hours).find(is_change).unwrap()
}

fn shown(time: DateTime<Tz>) -> String {
    time.format("%F %T %Z").to_string()
}

#[test]
fn a_time_that_spring_skips_runs_when_the_clock_has_jumped() {
    let change = next_change(true);
    let schedule = format!("30 {} {} {} *", change.hour() - 1, change.day(), change.month());
    let runs = announced(&schedule, change.timezone().name());
    assert_eq!(runs[0], shown(change));
    assert!(runs[1].starts_with(&(change.year() + 1).to_string()), "{runs:?}");
}

#[test]
fn a_time_that_autumn_repeats_runs_once_and_an_hour_of_real_time_is_not_lost() {
    let (change, minutes) = (next_change(false), TimeDelta::minutes);
    let (day, zone) = (format!("{} {} *", change.day(), change.month()), change.timezone().name());
    let fixed = announced(&format!("30 {} {day}", change.hour()), zone);
    assert_eq!(fixed[0], shown(change - minutes(30)));
    assert!(fixed[1].starts_with(&(change.year() + 1).to_string()), "{fixed:?}");
    let stepping = announced(&format!("*/30 {} {day}", change.hour()), zone);
    assert_eq!(stepping, [-60, -30, 0].map(|after| shown(change + minutes(after))));
}

#[test]
fn wrong_settings_are_refused_at_the_start_with_a_hint() {
    let (primary, cold) = (fixture::small().bucket(), Bucket::dir());
    let daily = |args: &[&str]| run(&primary, &cold, "@daily").args(args).run().fails(2);
    run(&primary, &cold, "0 0 1 * * *").run().fails(2).says("five fields").says("seconds");
    run(&primary, &primary, "@daily").run().fails(2).says("the same place");
    daily(&["--verify-schedule", "0 0 30 2 *"]).says("never comes");
    daily(&["--time-zone", "EDT"]).says("Europe/Berlin");
    daily(&["--deadline", "0s"]).says("more than 0");
    daily(&["--jitter", "10"]).says("such as 30s");
    daily(&["--listen", ":99999"]).says("such as 127.0.0.1:9090");
    daily(&["--keep-last", "0"]);
    daily(&["--drill-schedule", "@daily", "--sql", " "]).says("--sql is empty");
    assert_eq!(cold.keys(), [""; 0]);
}

#[test]
fn it_backs_up_and_prunes_on_its_schedule() {
    let (history, cold) = (fixture::history(), Bucket::dir());
    let primary = history[0].copy();
    let daemon = Daemon::start(run(&primary, &cold, EVERY_SECOND).args(["--keep-last", "1"]));
    wait_until("the first backup", || commits(&cold) == [1]);
    let first = cold.entries().remove(0)["sizeBytes"].as_u64().unwrap();
    primary.mirror(&history[1].bucket());
    daemon.wait_for_value("pruned_bytes_total", first as u32);
    daemon.stop().ok();
    assert_eq!(commits(&cold), [2]);
    cold.assert_consistent();
}

#[test]
fn one_run_makes_up_for_ten_that_were_missed_and_a_restart_adds_none() {
    let history = fixture::history();
    let cold = backed_up(&history[0]);
    backdate(&cold, 3653);
    let mut daemon = Daemon::start(run(&history[1].bucket(), &cold, &yearly()));
    daemon.process.wait_for_log("the backup succeeded; next run");
    assert_eq!(daemon.metric(SUCCESSES), 1.0);
    daemon
        .wait_for_metric("next_run_timestamp_seconds{task=\"backup\"}", |at| at > days_ahead(100));
    daemon.stop().ok();

    let mut daemon = Daemon::start(run(&history[2].bucket(), &cold, &yearly()));
    daemon.process.wait_for_log("no backup was missed");
    daemon.wait_for_metric("last_success_timestamp_seconds{task=\"backup\"}", |at| {
        at > days_ahead(-1)
    });
    daemon.stop().ok();
    assert_eq!(commits(&cold), [1, 2]);
}

fn days_ahead(days: i64) -> f64 {
    index::days_ago(-days).timestamp() as f64
}

#[test]
fn an_app_that_starts_later_gets_its_first_backup_without_waiting_for_the_schedule() {
    let (primary, parent) = (Bucket::dir(), Bucket::dir());
    let cold = tenant(&parent, "not made yet");
    let mut daemon = Daemon::start(run(&primary, &cold, &yearly()));
    daemon.process.wait_for_log("nothing for a backup yet");
    daemon.wait_for_value(&databases("empty"), 1);
    primary.mirror(&fixture::small().bucket());
    daemon.wait_for_value(&databases("current"), 1);
    assert_eq!((commits(&cold), daemon.metric(FAILURES)), (vec![4], 0.0));
}

#[test]
fn jitter_spreads_daemons_over_the_time_given() {
    let (primary, cold) = (fixture::small().bucket(), backed_up(&fixture::small()));
    let next_run = |jitter| {
        let daemon = Daemon::start(run(&primary, &cold, &yearly()).args(["--jitter", jitter]));
        let next = "next_run_timestamp_seconds{task=\"backup\"}";
        daemon.wait_for_metric(next, |at| at > days_ahead(100));
        daemon.metric(next)
    };
    let (plain, delayed) = (next_run("0s"), [next_run("10d"), next_run("10d")]);
    assert_ne!(delayed[0], delayed[1]);
    assert!(delayed.iter().all(|at| (0.0..864_000.0).contains(&(at - plain))), "{delayed:?}");
}

#[test]
fn a_compaction_within_the_interval_waits_for_its_end() {
    let (history, other) = (fixture::history(), fixture::second_generation());
    let (primary, cold) = (history[3].copy(), backed_up(&history[3]));
    let flags = ["--after-compaction", "--after-compaction-interval", "1h", "--auto-accept"];
    let daemon = Daemon::start(run(&primary, &cold, &yearly()).args(flags).args(FAST_POLL));
    daemon.wait_for_value(&databases("current"), 1);
    primary.mirror(&history[4].bucket());
    daemon.wait_for_value("backups", 2);
    primary.mirror(&other.bucket());
    daemon.wait_for_value(&databases("waiting"), 1);
    let log = daemon.stop().ok().stderr;
    assert_eq!(log.matches("the primary has a new snapshot").count(), 1, "{log}");
    assert_eq!(commits(&cold), [4, 5]);
}
