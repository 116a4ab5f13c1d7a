//! `archiver forecast`, against sums done by hand and against the real prune.

mod support;

use chrono::TimeDelta;
use serde_json::Value;
use support::{index, proxy::Proxy, *};

const START: &str = "2027-01-01T00:00:00Z";
/// Twelve months of 730 hours.
const DAYS_IN_A_MONTH: f64 = 365.0 / 12.0;

fn command(flags: &str) -> Archiver {
    archiver(["forecast", "--start", START]).args(flags.split_whitespace())
}

fn forecast(flags: &str) -> Value {
    command(flags).arg("--json").run().ok().json()
}

fn last(report: &Value) -> &Value {
    report["months"].as_array().unwrap().last().unwrap()
}

fn cheapest(report: &Value) -> Vec<&Value> {
    let classes = report["classes"].as_array().unwrap().iter();
    classes.filter(|it| it["cheapest"] == true).map(|it| &it["storageClass"]).collect()
}

#[track_caller]
fn assert_near(actual: &Value, expected: f64) {
    let actual = actual.as_f64().unwrap();
    assert!((actual - expected).abs() <= expected * 1e-9, "{actual} is not {expected}");
}

#[test]
fn a_month_costs_its_storage_requests_egress_and_share_of_restores() {
    let report = forecast("--size 1GiB --keep-last 7 --restores-per-year 6");
    assert_eq!(last(&report)["held"], 7);
    // A start, 205 parts, an end and 11 small writes; 4 small reads and 512 from the primary.
    let requests = DAYS_IN_A_MONTH * (218.0 * 0.005 + 516.0 * 0.0004) / 1000.0;
    let (storage, egress) = (7.0 * 0.023, DAYS_IN_A_MONTH * 0.12);
    let restore = 0.09 + 512.0 * 0.0004 / 1000.0;
    let cost = &report["perMonth"];
    assert_near(&cost["storage"], storage);
    assert_near(&cost["requests"], requests);
    assert_near(&cost["egress"], egress);
    assert_near(&report["restores"][0]["total"], restore);
    assert_near(&cost["total"], storage + requests + egress + restore / 2.0);
    // The store fills over the first week: 6 + 5 + ... + 1 days of a backup are not paid for.
    let first = (7.0 - 21.0 / DAYS_IN_A_MONTH) * 0.023;
    assert_near(&report["months"][0]["cost"]["storage"], first);
}

#[test]
fn the_minimum_duration_is_paid_whether_or_not_the_guard_holds_the_backups() {
    let flags = "--size 1GiB --keep-last 7 --storage-class coldline";
    let guarded = forecast(flags);
    assert_eq!([&last(&guarded)["held"], &last(&guarded)["blocked"]], [90, 83]);
    assert_near(&guarded["perMonth"]["storage"], 90.0 * 0.004);
    assert_near(&guarded["perMonth"]["earlyDeletion"], 0.0);
    assert!(guarded["warnings"][0].as_str().unwrap().contains("churn"));

    for (more, held) in [
        ("--no-min-storage-guard", 7),
        ("--min-storage-days 30", 30),
        ("--no-min-storage-guard --lock-days 20", 20),
    ] {
        let early = forecast(&format!("{flags} {more}"));
        assert_eq!(last(&early)["held"], held);
        assert_near(&early["perMonth"]["storage"], f64::from(held) * 0.004);
        assert_near(&early["perMonth"]["earlyDeletion"], f64::from(90 - held) * 0.004);
    }
}

#[test]
fn the_cheapest_class_depends_on_how_long_backups_are_kept() {
    // A GB a day is stored for: 7 days x 0.02, 30 x 0.01, 90 x 0.004 or 365 x 0.0012 at least.
    for (days, class) in [(7, "STANDARD"), (30, "NEARLINE"), (90, "COLDLINE"), (365, "ARCHIVE")] {
        let report = forecast(&format!("--size 1GiB --provider gcs --keep-last {days}"));
        assert_eq!(cheapest(&report), [class], "{days} days");
    }
    let read_often = "--size 1GiB --provider gcs --keep-last 90 --restores-per-year 3650";
    assert_eq!(cheapest(&forecast(read_often)), ["STANDARD"]);
}

#[test]
fn it_holds_what_the_real_prune_would() {
    let rules = "--gfs-daily 7 --gfs-weekly 4 --gfs-monthly 3 --window-days 2 --min-storage-days 5";
    let report = command(rules).args(["--json", "--months=4", "--schedule=0 */6 * * *"]).run();
    let report = report.ok().json();
    for (month, runs) in [(0, 122), (3, 487)] {
        let step = TimeDelta::hours(6);
        let now = index::time(START) + step * (runs - 1);
        let store = index::secondary(&index::series(runs as u64, step, now));
        let dry_run = prune(&store).args(["--dry-run", "--now", &index::stamp(now)]);
        let plan = dry_run.args(rules.split(' ')).run().ok().json();
        let [kept, blocked] = ["kept", "blocked"].map(|list| keys(&plan[list]).len());
        assert!(kept > 7 && blocked > 0, "{plan}");
        assert_eq!(report["months"][month]["held"], kept + blocked);
        assert_eq!(report["months"][month]["blocked"], blocked);
    }
}

#[test]
fn a_backup_every_minute_is_counted_exactly() {
    // The window also holds the backup that was the newest when it began, and the one before.
    // The hours are 2 days, and the days add the 5 before those.
    for (rules, held) in [
        ("", 525_600),
        ("--window-days 30", 30 * 1440 + 2),
        ("--keep-last 100000", 100_000),
        ("--gfs-hourly 48 --gfs-daily 7", 48 + 5),
    ] {
        let run = command(rules).args(["--json", "--months=12", "--schedule=@every 1m"]).run();
        assert_eq!(last(&run.ok().json())["held"], held, "{rules}");
    }
}

#[test]
fn a_frozen_class_shows_each_thaw() {
    let report = forecast("--size 100GiB --storage-class deep_archive --keep-last 200");
    let requests = 51_201.0 * 0.0004 / 1000.0;
    let [standard, bulk] = [&report["restores"][0], &report["restores"][1]];
    assert_eq!([&standard["wait"], &bulk["wait"]], ["up to 12 hours", "up to 48 hours"]);
    assert_near(&standard["retrieval"], 2.0 + requests);
    assert_near(&bulk["total"], 0.25 + requests + 9.0);
}

#[test]
fn given_prices_replace_the_estimates_and_a_small_archive_is_billed_as_the_least_size() {
    let flags = "--size 1kB --storage-class STANDARD_IA --keep-last 40 --storage-price 8192";
    let report = forecast(&format!("{flags} --egress-price 0"));
    assert_near(&report["perMonth"]["storage"], 40.0);
    assert_near(&report["perMonth"]["egress"], 0.0);
    assert_near(&report["classes"][0]["perMonth"]["storage"], 40e3 / 2f64.powi(30) * 0.023);
    let free = forecast("--write-price 0 --read-price 0 --primary-provider wasabi");
    assert_near(&free["perMonth"]["requests"], 0.0);
}

#[test]
fn the_config_file_of_the_other_commands_tells_the_providers_and_no_store_is_asked() {
    let (dir, proxy) = (Bucket::dir(), Proxy::logging(&server::refusing_endpoint()));
    let endpoint = proxy.endpoint();
    let settings = format!(
        "primary = 'az://app/db'\nprimary-endpoint = '{endpoint}'\n\
         secondary = 'gs://cold/db'\nsecondary-endpoint = '{endpoint}'\n\
         storage-class = 'archive'\nschedule = '@weekly'\nkeep-last = 60\n"
    );
    dir.put("archiver.toml", settings);
    let run = command("--json --config").arg(dir.path("archiver.toml"));
    let run = run.env("GOOGLE_BEARER_TOKEN", "unused").env("AZURE_STORAGE_TOKEN", "unused");
    let report = run.run().ok().json();
    assert_eq!(report["provider"], "Google Cloud Storage");
    assert_eq!(report["storageClass"], "ARCHIVE");
    assert_eq!(report["egressPerGb"], 0.087);
    assert_eq!(last(&report)["held"], 60);
    assert!(proxy.requests().is_empty());

    assert_eq!(forecast("--storage-class cool")["provider"], "Azure Blob Storage");
    assert_eq!(forecast("--storage-class glacier-ir")["storageClass"], "GLACIER_IR");
    assert_eq!(forecast("--primary-provider gcs --provider gcs")["egressPerGb"], 0.0);
}

#[test]
fn with_no_flag_it_draws_a_chart_and_dates_its_prices() {
    let run = archiver(["forecast"]).run().ok();
    let run = run.prints("730  73.0 GB  ####################").prints("December 2026");
    run.prints("<- cheapest").prints("no retention rule").prints("starts at once");
}

#[test]
fn the_manual_shows_real_output() {
    let page = include_str!("../docs/stores.md");
    let example =
        page.split("```console\n$ archiver ").nth(1).unwrap().split("```").next().unwrap();
    let (words, output) = example.split_once('\n').unwrap();
    assert_eq!(archiver(words.split(' ')).run().ok().stdout, output);
}

#[test]
fn wrong_settings_say_what_to_give() {
    for (flags, hint) in [
        ("--storage-class archive", "--provider"),
        ("--storage-class glacier --provider gcs", "NEARLINE"),
        ("--storage-class frosty", "GLACIER_IR"),
        ("--size big", "500MB"),
        ("--months 0", "--months"),
        ("--storage-price NaN", "0.02"),
        ("--schedule 0*", "five fields"),
        ("--schedule @every999d --months 1", "more --months"),
        ("--secondary gcs://cold", "gs://"),
        ("--keep-last 0", "keep nothing"),
    ] {
        command(flags).run().fails(2).says(hint);
    }
}
