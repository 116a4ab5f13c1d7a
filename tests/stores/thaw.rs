//! Reading a frozen backup. The emulators thaw at once, so a proxy makes it take time.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use serde_json::Value;

use crate::clouds::{Cloud, azurite, moto};
use crate::helpers::*;
use crate::support::proxy::{Action, Proxy};
use crate::support::*;

fn frozen(cold: &Cloud, class: &str) -> Value {
    backup_to(cold, &fixture::small()).args(["--storage-class", class]).run().outcome("created")
}

/// S3 with a thaw that lasts until `done` is set.
struct SlowThaw {
    proxy: Proxy,
    requests: Arc<Mutex<Vec<String>>>,
    done: Arc<AtomicBool>,
}

impl SlowThaw {
    fn on(cold: &Cloud) -> SlowThaw {
        let (requests, done) = (Arc::<Mutex<Vec<_>>>::default(), Arc::<AtomicBool>::default());
        let (log, is_done) = (requests.clone(), done.clone());
        let proxy = proxy(cold, move |request| {
            let mut log = log.lock().unwrap();
            if request.query().starts_with("restore") {
                log.push(String::from_utf8(request.body.clone()).unwrap());
            }
            match &*request.method {
                _ if !is_archive(request) || log.is_empty() || is_done.load(SeqCst) => Action::Pass,
                "GET" => Action::s3_error(403, "InvalidObjectState"),
                _ => {
                    let tier = log.last().unwrap().split("Tier>").nth(1).unwrap().replace("</", "");
                    Action::edit(|reply| {
                        reply.headers.set("x-amz-restore", r#"ongoing-request="true""#);
                        reply.headers.set("x-amz-restore-tier", tier);
                    })
                }
            }
        });
        SlowThaw { proxy, requests, done }
    }
}

#[test]
fn a_frozen_backup_is_thawed_once_and_the_next_run_goes_on() {
    let (cold, target) = (moto::bucket(), Datadir::new());
    let (entry, thaw) = (frozen(&cold, "DEEP_ARCHIVE"), SlowThaw::on(&cold));
    let restore = |tier| {
        let restore = restore_from(&cold.via(&thaw.proxy), &target);
        restore.env("ARCHIVER_THAW_TIER", tier).args(["--thaw-days", "5"]).run()
    };
    restore("expedited").fails(2).says("standard, bulk");
    restore("BULK").fails(75).says("requested").says("48 hours").says("$0.01");
    restore("").fails(75).says("under way").says("48 hours");
    assert!(!target.path().exists());

    thaw.done.store(true, SeqCst);
    restore("bulk").ok();
    target.assert_same_files(&reference(&fixture::small()));
    assert_eq!(cold.class(key(&entry)), "DEEP_ARCHIVE");
    let requests = thaw.requests.lock().unwrap();
    assert_eq!(requests.len(), 1);
    assert!(requests[0].contains("<Days>5<") && requests[0].contains("<Tier>Bulk<"));
}

#[test]
fn a_faster_tier_speeds_a_thaw_up_and_a_slower_one_changes_nothing() {
    let (cold, target) = (moto::bucket(), Datadir::new());
    frozen(&cold, "GLACIER");
    let thaw = SlowThaw::on(&cold);
    let restore = |tier| {
        restore_from(&cold.via(&thaw.proxy), &target).args(["--thaw-tier", tier]).run().fails(75)
    };
    restore("bulk").says("5 to 12 hours");
    restore("expedited").says("sped up").says("1 to 5 minutes");
    restore("standard").says("under way").says("1 to 5 minutes");
    let requests = thaw.requests.lock().unwrap();
    assert!(requests.len() == 2 && requests[1].contains("<Tier>Expedited<"), "{requests:?}");
}

#[test]
fn azure_raises_the_priority_of_a_pending_copy() {
    let (cold, target) = (azurite::container(), Datadir::new());
    frozen(&cold, "Archive");
    let pending = failing(
        &cold,
        |request| request.method == "HEAD" && request.path().contains("/thawed/"),
        || {
            Action::edit(|reply| {
                reply.headers.set("x-ms-access-tier", "Archive");
                reply.headers.set("x-ms-archive-status", "rehydrate-pending-to-hot");
                reply.headers.set("x-ms-rehydrate-priority", "Standard");
            })
        },
    );
    let restore = || restore_from(&cold.via(&pending), &target);
    restore().run().fails(75).says("15 hours");
    restore().args(["--thaw-tier", "high"]).run().fails(75).says("sped up").says("1 hour");
    let raise = pending.requests().into_iter().find(|it| it.query().contains("comp=tier")).unwrap();
    assert!(raise.path().contains("/thawed/"));
    assert_eq!(raise.headers.get("x-ms-rehydrate-priority"), Some("High"));
}

#[test]
fn a_thaw_that_comes_to_nothing_during_a_wait_is_requested_again() {
    let (cold, target) = (moto::bucket(), Datadir::new());
    frozen(&cold, "GLACIER");
    let accepted = || Action::Answer(http::Response::new(202, ""));
    let lossy = Proxy::once(cold.server(), |it| it.query().starts_with("restore"), accepted);
    restore_from(&cold.via(&lossy), &target).arg("--wait").run().ok().says("requested again");
    assert!(target.join("PG_VERSION").exists());
}

#[test]
fn with_wait_a_restore_stays_until_the_thaw_ends() {
    let (cold, target) = (moto::bucket(), Datadir::new());
    frozen(&cold, "GLACIER");
    let thaw = SlowThaw::on(&cold);
    let mut running = restore_from(&cold.via(&thaw.proxy), &target).arg("--wait").spawn();
    running.wait_for_log("3 to 5 hours");
    wait_until("it has asked again", || thaw.proxy.count(reads_archive) > 1);
    thaw.done.store(true, SeqCst);
    running.wait().ok();
    assert!(target.join("PG_VERSION").exists());
    assert_eq!(thaw.requests.lock().unwrap().len(), 1);
}

#[test]
fn azure_thaws_a_copy_that_a_later_backup_deletes_once_it_has_expired() {
    let (cold, target) = (azurite::container(), Datadir::new());
    let entry = frozen(&cold, "Archive");
    let copy = format!("thawed/{}", key(&entry));
    let pending = failing(
        &cold,
        |request| request.method == "HEAD" && request.path().contains("/thawed/"),
        || {
            Action::edit(|reply| {
                reply.headers.set("x-ms-access-tier", "Archive");
                reply.headers.set("x-ms-archive-status", "rehydrate-pending-to-hot");
            })
        },
    );
    let restore = |cold| restore_from(&cold, &target).args(["--thaw-tier", "high"]).run();
    restore(cold.via(&pending)).fails(75).says("requested").says("1 hour");
    restore(cold.via(&pending)).fails(75).says("under way");
    assert_eq!(pending.count(|it| it.headers.get("x-ms-rehydrate-priority") == Some("High")), 1);

    restore(cold.clone()).ok();
    target.assert_same_files(&reference(&fixture::small()));
    assert_eq!(cold.class(key(&entry)), "Archive");

    let history = fixture::history();
    backup_to(&cold, &history[4]).run().outcome("created");
    assert!(cold.has(&copy));
    let expired = [("x-ms-meta-expires", "2020-01-01T00:00:00Z")];
    cold.request("PUT", &format!("{copy}?comp=metadata"), &expired, b"");
    backup_to(&cold, &history[5]).run().outcome("created");
    assert!(!cold.has(&copy) && cold.has(key(&entry)));
}
