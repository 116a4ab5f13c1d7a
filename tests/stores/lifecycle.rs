//! What a bucket does to objects by itself: its lifecycle rules and its default class.

use crate::clouds::{Cloud, gcs, moto};
use crate::doctor::{assert_check, doctor};
use crate::helpers::*;
use crate::support::http::Response;
use crate::support::proxy::{Action, Proxy};
use crate::support::*;

const CHECK: &str = "lifecycle rules";
const EXPIRE: &str = "<Expiration><Days>7</Days></Expiration>";
const FREEZE: &str = "<Transition><Days>30</Days><StorageClass>GLACIER</StorageClass></Transition>";
const EXPIRE_VERSIONS: &str =
    "<NoncurrentVersionExpiration><NoncurrentDays>1</NoncurrentDays></NoncurrentVersionExpiration>";

fn rule(id: &str, status: &str, filter: &str, action: &str) -> String {
    format!("<Rule><ID>{id}</ID><Filter>{filter}</Filter><Status>{status}</Status>{action}</Rule>")
}

fn prefix(prefix: &str) -> String {
    format!("<Prefix>{prefix}</Prefix>")
}

#[test]
fn a_rule_that_deletes_or_freezes_our_objects_fails_the_doctor() {
    let cold = moto::bucket();
    for (filter, action, status, text) in [
        (
            prefix(""),
            EXPIRE,
            "failed",
            "\"r\" deletes archives, their entries, the index, WAL after 7",
        ),
        (prefix("app/db/wal/"), EXPIRE, "failed", "deletes WAL"),
        (prefix("app/"), FREEZE, "failed", "the index, WAL in GLACIER"),
        (prefix("logs/"), EXPIRE, "ok", "none"),
    ] {
        cold.set_lifecycle(&rule("r", "Enabled", &filter, action));
        let run = doctor(&cold).args(["--window-days", "90"]).run();
        let report = run.exits(if status == "failed" { 3 } else { 0 }).json();
        assert_check(&report, CHECK, status, text);
    }
}

#[test]
fn a_rule_that_is_disabled_or_for_another_prefix_counts_for_nothing() {
    let cold = moto::bucket();
    cold.enable_versioning();
    let disabled = rule("off", "Disabled", &prefix(""), &format!("{EXPIRE}{EXPIRE_VERSIONS}"));
    cold.set_lifecycle(&(disabled + &rule("logs", "Enabled", &prefix("logs/"), EXPIRE_VERSIONS)));
    let report = doctor(&cold).run().ok().json();
    assert_check(&report, CHECK, "ok", "none");
    assert_check(&report, "versioning", "warning", "frees nothing");
}

/// moto keeps no filter by size, and the fake of GCS no rules, so a proxy gives these.
#[test]
fn rules_by_size_and_those_of_gcs_are_read_and_unreadable_ones_are_not_called_safe() {
    let large_archives = "<And><Prefix>app/db/backups/0</Prefix>\
                          <ObjectSizeGreaterThan>131072</ObjectSizeGreaterThan></And>";
    let by_size = rule("r", "Enabled", large_archives, FREEZE);
    let of_gcs = "<Rule><Action><Delete/></Action><Condition><Age>7</Age></Condition></Rule>";
    let rules = |rule: &str| {
        Response::new(200, format!("<LifecycleConfiguration>{rule}</LifecycleConfiguration>"))
    };
    for (cold, reply, status, text) in [
        (moto::bucket(), rules(&by_size), "warning", "freezes archives in GLACIER after 30 days"),
        (gcs::bucket(), rules(of_gcs), "failed", "rule 1 deletes"),
        (gcs::bucket(), Response::s3_error(403, "AccessDenied"), "skipped", "cannot be read"),
    ] {
        let answer = move || Action::Answer(reply.clone());
        let proxy = failing(&cold, |request| request.query().starts_with("lifecycle"), answer);
        assert_check(&doctor(&cold.via(&proxy)).run().json(), CHECK, status, text);
    }
}

/// A bucket that puts an object in `GLACIER` unless it asks for a class, or `always`.
fn cold_by_default(cold: &Cloud, always: bool) -> Proxy {
    proxy(cold, move |request| {
        if request.method == "PUT" && (always || request.headers.get(CLASS).is_none()) {
            request.headers.set(CLASS, "GLACIER");
        }
        Action::Pass
    })
}

const CLASS: &str = "x-amz-storage-class";

#[test]
fn an_unknown_providers_cold_default_takes_only_the_archives() {
    let (cold, history) = (moto::bucket(), fixture::history());
    let bucket = cold_by_default(&cold, false);
    for state in &history[..2] {
        let entry = backup_to(&cold.via(&bucket), state).run().outcome("created");
        assert_eq!(entry["storageClass"], "GLACIER");
        assert_eq!([&sidecar(key(&entry)), INDEX].map(|key| cold.class(key)), ["STANDARD"; 2]);
    }
}

#[test]
fn a_bucket_that_freezes_everything_is_refused_before_it_holds_an_index() {
    let cold = moto::bucket();
    let bucket = cold_by_default(&cold, true);
    let report = doctor(&cold.via(&bucket)).run().exits(3).json();
    assert_check(&report, "conditional writes", "failed", "could not be read back");
    backup_to(&cold.via(&bucket), &fixture::small()).run().fails(1).says("warm default class");
    assert_eq!(cold.keys(), [""; 0]);
}

#[test]
fn a_store_that_knows_no_classes_is_written_without_one() {
    let cold = moto::bucket();
    let refuse = || Action::s3_error(501, "NotImplemented");
    let proxy = failing(&cold, |request| request.headers.get(CLASS).is_some(), refuse);
    backup_to(&cold.via(&proxy), &fixture::small()).run().outcome("created");
}
