//! `archiver doctor`

use chrono::{TimeDelta, Utc};
use serde_json::Value;

use crate::clouds::{Cloud, OnClouds, gcs, moto};
use crate::helpers::*;
use crate::support::http::Request;
use crate::support::proxy::{Action, Proxy};
use crate::support::*;

/// The status and the detail of one check.
#[track_caller]
pub fn check<'a>(report: &'a Value, name: &str) -> (&'a str, &'a str) {
    let found = report["checks"].as_array().unwrap().iter().find(|check| check["name"] == name);
    let check = found.unwrap_or_else(|| panic!("no check {name} in {report}"));
    (check["status"].as_str().unwrap(), check["detail"].as_str().unwrap())
}

#[track_caller]
pub fn assert_check(report: &Value, name: &str, status: &str, text: &str) {
    let (found, detail) = check(report, name);
    assert!(found == status && detail.contains(text), "{name} in {report:#}");
}

pub fn doctor(cold: &Cloud) -> Archiver {
    on(cold, "doctor").primary(&fixture::small().bucket())
}

#[test]
fn each_fault_of_a_store_fails_its_own_check_with_the_fix() {
    let cold = moto::bucket();
    let deny = || Action::s3_error(403, "AccessDenied");
    let ahead = || {
        let date = (Utc::now() + TimeDelta::minutes(20)).to_rfc2822();
        Action::edit(move |reply| reply.headers.set("date", date))
    };
    let classless = proxy(&cold, |request| {
        request.headers.remove("x-amz-storage-class");
        Action::Pass
    });
    let faults = [
        ("secondary access", "s3:PutObject", failing(&cold, |it| it.method == "PUT", deny)),
        (
            "conditional writes",
            "--single-writer",
            crate::conditions::ignoring(&cold, &["if-match"]),
        ),
        ("storage class", "STANDARD", classless),
        ("clock", "behind", failing(&cold, |_| true, ahead)),
        ("delete", "s3:DeleteObject", failing(&cold, Request::is_delete, deny)),
    ];
    for (name, fix, proxy) in &faults {
        let run =
            doctor(&cold.via(proxy)).args(["--storage-class", "GLACIER", "--keep-last", "99"]);
        let report = run.run().exits(3).says(&format!("1 check failed: {name}")).json();
        assert_check(&report, name, "failed", fix);
    }
    let unlockable = doctor(&cold).args(["--lock-days", "7"]).run().exits(3).json();
    assert_check(&unlockable, "object lock", "failed", "turn it on");
}

#[test]
fn what_is_risky_or_costly_is_a_warning_and_the_primary_is_only_read() {
    let cold = gcs::bucket_of_class("COLDLINE");
    let (primary, proxy) = (cold.at("live"), Proxy::logging(cold.server()));
    primary.fill(&fixture::small().bucket());
    cold.enable_versioning();
    let run = on(&cold, "doctor").primary_on(&primary.via(&proxy)).args(["--keep-last", "7"]);
    let report = run.run().ok().json();

    assert_check(&report, "storage class", "ok", "COLDLINE");
    assert_check(&report, "retention", "warning", "90 days");
    assert_check(&report, "versioning", "warning", "lifecycle");
    assert!(!proxy.requests().is_empty() && proxy.requests().iter().all(Request::is_read));

    let direct = on(&cold, "doctor").primary_on(&primary).run().ok().json();
    assert_check(&direct, "separate stores", "warning", "same bucket");
}

#[test]
fn nothing_is_written_to_a_secondary_that_is_the_primary_or_inside_it() {
    let primary = fixture::small().copy();
    let before = datadir::walk(&primary.path(""));
    let doctor = |cold: &Bucket| archiver(["doctor"]).primary(&primary).secondary(cold).run();
    doctor(&primary).exits(3).prints("FAIL  separate stores");
    doctor(&Bucket::at(primary.path("cold"))).ok().prints("warn  separate stores");
    assert_eq!(datadir::walk(&primary.path("")), before);

    let cold = gcs::bucket();
    let proxy = Proxy::logging(cold.server());
    let cold = cold.via(&proxy);
    on(&cold, "doctor").primary_on(&cold.at(&format!("{}/backups", cold.prefix))).run().ok();
    assert!(proxy.requests().iter().all(Request::is_read));
}

#[test]
fn both_stores_are_reported_when_neither_can_be_reached() {
    let (primary, cold) = (gcs::bucket().missing(), moto::bucket().missing());
    let report = on(&cold, "doctor").primary_on(&primary).run().exits(3).json();
    assert_check(&report, "primary access", "failed", "does not exist");
    assert_check(&report, "secondary access", "failed", "does not exist");
    assert_check(&report, "delete", "skipped", "");
}

#[test]
fn the_second_store_is_checked_with_its_own_settings() {
    let (cold, vault) = (gcs::bucket(), moto::bucket());
    backup_to(&cold, &fixture::small()).run().outcome("created");
    let run = |vault: &Cloud| {
        doctor(&cold).copy_on(vault).args(["--copy-storage-class=GLACIER", "--copy-keep-last=7"])
    };
    let report = run(&vault).run().ok().json();
    assert_check(&report, "copy storage class", "ok", "GLACIER");
    assert_check(&report, "copy retention", "warning", "90 days");
    assert_eq!(vault.keys(), [""; 0]);

    let deny = failing(&vault, |it| it.method == "PUT", || Action::s3_error(403, "AccessDenied"));
    run(&vault.via(&deny)).run().exits(3).says("1 check failed: copy access");
    backup_to(&vault, &fixture::second_generation()).run().outcome("created");
    let report = run(&vault).run().exits(3).json();
    assert_check(&report, "copy same database", "failed", "another database");
    let report = doctor(&cold).copy_on(&cold).run().exits(3).json();
    assert_check(&report, "copy separate stores", "failed", "the secondary itself");
    let report = doctor(&cold).copy_on(&cold.at("near")).run().ok().json();
    assert_check(&report, "copy separate stores", "warning", "secondary");
}
