//! Whole fleets in cold and in versioned stores.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use crate::clouds::{Cloud, minio, moto};
use crate::helpers::*;
use crate::support::proxy::Action;
use crate::support::*;

const NAMES: [&str; 2] = ["a", "eu/b"];

fn back_up_fleet(cold: &Cloud, flags: &[&str]) {
    let primary = Bucket::dir();
    NAMES.iter().for_each(|name| Bucket::at(primary.path(name)).mirror(&fixture::small().bucket()));
    on(cold, "backup-once").primary(&primary).arg("--fleet").args(flags).run().ok();
}

#[test]
fn a_restore_that_waits_requests_every_thaw_at_once() {
    let (cold, target, is_thawed) = (moto::bucket(), Datadir::new(), Arc::<AtomicBool>::default());
    back_up_fleet(&cold, &["--storage-class", "GLACIER"]);
    let has_ended = is_thawed.clone();
    let slow =
        proxy(&cold, move |request| match reads_archive(request) && !has_ended.load(SeqCst) {
            true => Action::s3_error(403, "InvalidObjectState"),
            false => Action::Pass,
        });
    let restore = restore_from(&cold.via(&slow), &target);
    let mut running = restore.args(["--fleet", "--wait", "--transfers", "1"]).spawn();
    running.wait_for_log("waiting for the thaw of 2 databases");
    assert!(slow.count(|request| request.query().starts_with("restore")) >= 2);
    is_thawed.store(true, SeqCst);
    running.wait().ok();
    assert!(NAMES.iter().all(|name| target.join(name).join("PG_VERSION").exists()));
}

#[test]
fn undelete_finds_the_databases_of_which_nothing_is_left_to_list() {
    let cold = minio::lockable_bucket();
    back_up_fleet(&cold, &[]);
    let keys = cold.keys();
    keys.iter().for_each(|key| cold.delete(key));
    let report = on(&cold, "repair-index").args(["--fleet", "--undelete"]).run().ok().json();
    assert_eq!((&report["total"], cold.keys()), (&2.into(), keys));
    on(&cold, "verify").arg("--fleet").run().ok();
}
