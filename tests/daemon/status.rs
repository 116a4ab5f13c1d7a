//! `status`: is everything committed archived?

use chrono::Utc;
use serde_json::{Value, json};

use crate::{
    helpers::*,
    support::{proxy::Proxy, server::refusing_endpoint, *},
};

/// The exit code and the state.
fn check(primary: &Bucket, cold: &Bucket, max_lag: &str) -> (i32, String) {
    let run = status(primary, cold).args(["--max-lag", max_lag]).run();
    let report = run.json();
    assert_eq!(report["healthy"], run.code == Some(0));
    (run.code.unwrap(), report["state"].as_str().unwrap().into())
}

fn time(stamp: &Value) -> chrono::DateTime<Utc> {
    index::time(stamp.as_str().unwrap())
}

#[test]
fn an_idle_database_is_healthy_however_old_and_no_archive_is_read_to_say_so() {
    let (primary, cold) = (fixture::small().copy_at(index::days_ago(900)), s3::bucket());
    backup(&primary, &cold).run().outcome("created");
    backdate(&cold, 900);
    let proxy = Proxy::logging(s3::endpoint());
    assert_eq!(check(&primary, &cold.via(&proxy), "0s"), (0, "current".into()));
    assert_eq!(proxy.count(|it| !it.is_read() || it.is("GET", ".tar.gz")), 0);
    let text = archiver(["status"]).primary(&primary).secondary(&cold).run().ok();
    text.prints("Healthy: everything committed is archived").prints("the newest of 1 backup");
}

#[test]
fn a_commit_may_wait_for_max_lag_and_no_longer() {
    let history = fixture::history();
    let (cold, primary) = (backed_up(&history[0]), history[1].copy_at(index::days_ago(2)));
    assert_eq!(check(&primary, &cold, "49h"), (0, "waiting".into()));
    assert_eq!(check(&primary, &cold, "47h"), (3, "behind".into()));
    let behind = status(&primary, &cold).run().exits(3).says("has waited 2d").json();
    assert_eq!(behind["lagIsExact"], true);
    assert!((172_800.0..176_400.0).contains(&behind["lagSeconds"].as_f64().unwrap()));
}

#[test]
fn a_busy_database_is_judged_by_its_oldest_unarchived_commit() {
    let history = fixture::history();
    let cold = backed_up(&history[0]);
    let report = status(&history[3].copy_at(Utc::now()), &cold).run().exits(3).json();
    let [first, second] = [0, 1].map(|at| index::time(&history[at].commit.committed_at));
    assert!((first..=second).contains(&time(&report["waitingSince"])), "{report}");
    assert_eq!(report["lagIsExact"], true);

    // A compaction has taken that commit's WAL away, and only the last backup is left to go by.
    backdate(&cold, 3);
    let compacted = history[5].copy_at(Utc::now());
    status(&compacted, &cold).args(["--max-lag", "1d"]).run().exits(3).says("waited up to 3d");
}

#[test]
fn a_commit_dated_in_the_future_hides_no_wait() {
    let history = fixture::history();
    let cold = backed_up(&history[0]);
    backdate(&cold, 3);
    assert_eq!(check(&history[1].copy_at(index::days_ago(-400)), &cold, "1s").0, 3);
}

#[test]
fn a_vanished_empty_or_unprotected_database_is_not_healthy_and_a_moved_one_is() {
    let (primary, cold) = (fixture::small().copy(), backed_up(&fixture::small()));
    let nothing = Bucket::dir();
    assert_eq!(check(&nothing, &cold, "300d"), (3, "vanished".into()));
    assert_eq!(check(&nothing, &Bucket::dir(), "300d"), (3, "empty".into()));
    assert_eq!(check(&primary, &nothing, "300d"), (3, "unprotected".into()));
    assert_eq!(check(&fixture::second_generation().bucket(), &cold, "0s"), (3, "replaced".into()));
    primary.edit_json(MANIFEST, |manifest| manifest["movedTo"] = json!("s3://elsewhere/db"));
    assert_eq!(check(&primary, &cold, "0s"), (0, "moved".into()));
}

#[test]
fn a_newest_backup_that_is_gone_is_not_healthy() {
    let (primary, cold) = (fixture::small().bucket(), backed_up(&fixture::small()));
    cold.delete(&cold.archives()[0]);
    assert_eq!(check(&primary, &cold, "300d"), (3, "damaged".into()));
}

#[test]
fn a_store_that_cannot_be_read_is_an_error_and_no_verdict() {
    let (primary, cold) = (fixture::small().bucket(), Bucket::dir());
    status(&primary, &Bucket::s3(&refusing_endpoint(), "cold", "db")).run().fails(1);
    status(&tenant(&cold, "unmounted"), &cold).run().fails(1).says("does not exist");
}

#[test]
fn archived_wal_counts_as_archived_and_the_followers_lag_is_shown() {
    let history = fixture::history();
    let cold = backed_up(&history[0]);
    assert_eq!(status(&history[0].bucket(), &cold).run().json()["walLagSeconds"], Value::Null);
    archiver(["archive-wal"]).primary(&history[0].bucket()).secondary(&cold).run().ok();
    archiver(["archive-wal"]).primary(&history[1].bucket()).secondary(&cold).run().ok();
    let text = |primary: &Bucket| archiver(["status"]).primary(primary).secondary(&cold).run();
    text(&history[1].bucket()).ok().prints("WAL      commit 2 of").prints("up to date");
    text(&history[2].copy_at(index::days_ago(2))).exits(3).prints(", 2d").prints(" behind");
    assert_eq!(commits(&cold), [1]);
}
