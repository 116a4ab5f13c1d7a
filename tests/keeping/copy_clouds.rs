//! Copies between providers, each with its own credentials and class.

use chrono::TimeDelta;

use crate::{
    catalog::*,
    clouds::{OnClouds, azurite, moto},
    helpers::*,
    support::{http::Request, proxy::Proxy, *},
};

#[test]
fn a_copy_from_s3_to_azure_that_is_killed_and_run_again_restores_a_point_in_time() {
    let (history, cold) = (fixture::history(), s3::bucket());
    // Uncompressed, so that it goes up in parts.
    for state in &history[..3] {
        archive_wal(&state.bucket(), &cold).args(["--codec", "none"]).run().ok();
    }
    let moments: [fn(&Request) -> bool; 4] = [
        |request| request.query().contains("comp=block&") || request.query().ends_with("=block"),
        |request| request.is("PUT", ".tar.json"),
        |request| request.is("PUT", INDEX),
        |request| request.is("PUT", "02.chunk"),
    ];
    let vault = azurite::container();
    for moment in moments {
        let (proxy, gate) = Proxy::gated(vault.server(), moment);
        let running = archiver(["copy"]).secondary(&cold).copy_on(&vault.via(&proxy)).spawn();
        gate.wait_until_reached();
        running.kill();
    }
    let source = Proxy::logging(s3::endpoint());
    let copy = || archiver(["copy", "--json"]).secondary(&cold.via(&source)).copy_on(&vault);
    assert_ne!(copy().run().ok().json()["walObjects"], 0);
    assert_eq!(copy().run().ok().json()["bytes"], 0);
    assert_eq!(source.count(|it| it.path().ends_with(".tar") || !it.is_read()), 0);
    vault.copy().assert_consistent();

    let wanted = &history[1].commit;
    let time = index::stamp(index::time(&wanted.committed_at) + TimeDelta::milliseconds(1));
    let datadir = Datadir::new();
    let restore = archiver(["restore", "--to-time", &time, "--into"]).arg(datadir.path());
    restore.secondary_on(&vault).run().ok();
    assert_eq!(datadir.digest(), wanted.digest);
}

#[test]
fn the_copy_has_its_own_class_and_lock_and_a_frozen_archive_is_thawed() {
    let (cold, vault) = (moto::bucket(), moto::lockable_bucket());
    let run = archiver(["backup-once", "--storage-class", "GLACIER"]);
    run.primary(&fixture::small().bucket()).secondary_on(&cold).run().ok();
    let copy = || {
        let flags = ["copy", "--json", "--storage-class", "STANDARD_IA", "--lock-days", "1"];
        archiver(flags).secondary_on(&cold).copy_on(&vault)
    };
    assert_eq!(keys(&copy().run().exits(75).json()["frozen"]).len(), 1);
    assert_eq!(archives_moved(copy().arg("--wait")), 1);
    let [entry] = vault.entries().try_into().unwrap();
    assert_eq!(
        (vault.class(key(&entry)), vault.class(INDEX)),
        ("STANDARD_IA".into(), "STANDARD".into())
    );
    assert!(entry["storageClass"] == "STANDARD_IA" && entry["lockedUntil"].is_string(), "{entry}");
}

#[test]
fn a_backup_that_is_pruned_under_a_copy_gives_way_to_the_newer_one() {
    let (history, cold, vault) = (fixture::history(), s3::bucket(), Bucket::dir());
    back_up(&history[..1], &cold);
    let (proxy, gate) = Proxy::gated(s3::endpoint(), |request| request.is("GET", ".tar.gz"));
    let running = copy(&cold.via(&proxy).with_credentials(s3::READER), &vault).spawn();
    gate.wait_until_reached();
    backup(&history[1].bucket(), &cold).arg("--keep-last=1").run().ok();
    gate.open();
    running.wait().ok();
    assert_eq!(listed_keys(&vault), listed_keys(&cold));
}
