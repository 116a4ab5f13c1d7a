//! `run --copy-to`

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::SeqCst},
};

use rustix::process::Signal;

use crate::{
    helpers::*,
    support::{
        proxy::{Action, Proxy},
        *,
    },
};

#[test]
fn each_run_is_copied_and_so_is_the_last_backup() {
    let (history, cold, vault) = (fixture::history(), Bucket::dir(), Bucket::dir());
    let primary = history[0].copy();
    let daemon = |schedule: &str| {
        let flags =
            ["run", "--keep-last=1", "--copy-keep-last=2", "--backup-on-exit", "--schedule"];
        let command = archiver(flags).args([schedule, "--grace-period=120s"]);
        command.primary(&primary).secondary(&cold).copy_to(&vault).spawn()
    };
    let newest = || vault.entries().pop().and_then(|entry| entry["commitSeq"].as_u64());
    let running = daemon("@every 1s");
    for state in &history[..2] {
        primary.mirror(&state.bucket());
        wait_until("the commit is copied", || newest() == Some(state.commit.seq));
    }
    running.kill();

    let mut running = daemon("@yearly");
    running.wait_for_log("the copy is up to date");
    primary.mirror(&history[2].bucket());
    running.signal(Signal::TERM);
    running.wait().ok();
    assert_eq!(newest(), Some(history[2].commit.seq));
    assert_eq!((cold.entries().len(), vault.entries().len()), (1, 2));
}

#[test]
fn a_second_store_that_refuses_stops_no_backup_and_is_tried_again() {
    let (cold, vault, is_down) = (Bucket::dir(), s3::bucket(), Arc::new(AtomicBool::new(true)));
    let refuses = is_down.clone();
    let proxy = Proxy::start(s3::endpoint(), move |_| match refuses.load(SeqCst) {
        true => Action::s3_error(403, "AccessDenied"),
        false => Action::Pass,
    });
    let daemon = archiver(["run", "--schedule", "@yearly"]).primary(&fixture::small().bucket());
    let mut daemon = daemon.secondary(&cold).copy_to(&vault.via(&proxy)).spawn();
    daemon.wait_for_log("the copy did not succeed; trying again");
    assert_eq!(cold.entries().len(), 1);
    is_down.store(false, SeqCst);
    daemon.wait_for_log("the copy succeeded");
    assert_eq!(listed_keys(&vault), listed_keys(&cold));
}
