//! Backups beside a running app, on each line of PGlite.

use serde_json::json;

use crate::{
    app::{App, PGLITE},
    helpers::*,
    support::*,
};

#[test]
fn pglite_0_2() {
    check_line("0.2.17");
}

#[test]
fn pglite_0_3() {
    check_line("0.3.16");
}

#[test]
fn pglite_0_4() {
    check_line("0.4.6");
}

#[test]
fn pglite_0_5() {
    check_line(PGLITE);
}

#[test]
fn pglite_0_6() {
    check_line("0.6.3");
}

/// `LIVE_BACKUPS` sets how many are taken beside the busy app.
fn check_line(pglite: &str) {
    let count = std::env::var("LIVE_BACKUPS").map_or(3, |count| count.parse().unwrap());
    let (home, cold) = (Bucket::dir(), Bucket::dir());
    let datadir = Bucket::at(home.path("pgdata"));
    let (mut app, mut auditor) = (App::on(pglite, &datadir), App::start(pglite));
    let committed = |app: &mut App| app.ask("committed", ()).as_u64().unwrap();
    let mut moved_on = 0;
    for _ in 0..count {
        app.ask("work", true);
        let earlier = committed(&mut app);
        wait_until("the app commits", || committed(&mut app) > earlier);
        let before = committed(&mut app);
        let entry = backup(&datadir, &cold).args(["--keep-last", "1"]).run().outcome("created");
        app.ask("work", false);
        let last = auditor.audit(Datadir::restored(&cold));
        assert!(last >= before, "transfer {before} was committed, and the backup ends at {last}");
        moved_on += u32::from(last > before);
        assert_eq!(entry["source"], "datadir");
    }
    assert!(moved_on > 0, "the app never wrote during a backup");

    let last = app.transfer(3);
    let tarball = Bucket::at(home.path("dump.tar"));
    app.ask("dump", json!([tarball.url(), "none"]));
    drop(app);
    let killed = backup(&datadir, &cold).run().outcome("created");
    assert_eq!(auditor.audit(Datadir::restored(&cold)), last);
    assert_eq!(backup(&tarball, &cold).run().outcome("unchanged"), killed);

    let mut bad_header = std::fs::read(datadir.path("base/1/2617")).unwrap();
    bad_header[8192 + 12..][..8].fill(0xFF);
    datadir.put("base/1/2617", bad_header);
    backup(&datadir, &Bucket::dir()).run().exits(3).says("base/1/2617 block 1");
}

#[test]
fn without_full_page_writes_only_an_idle_datadir_is_copied() {
    let (datadir, _home, cold) = set_up("stopped");
    datadir.edit("postgresql.auto.conf", |conf| conf.extend(b"full_page_writes = off\n"));
    let mut app = App::on(PGLITE, &datadir);
    app.ask("work", true);
    backup(&datadir, &cold).run().fails(1).says("full_page_writes off");
    assert_eq!(cold.archives(), [""; 0]);

    app.ask("work", false);
    let last = app.transfer(1);
    backup(&datadir, &cold).run().outcome("created");
    assert_eq!(App::start(PGLITE).audit(Datadir::restored(&cold)), last);
}

#[test]
fn a_copy_starts_again_if_the_app_starts_and_outlasts_checkpoints_that_remove_its_wal() {
    let (datadir, _home, _) = set_up("stopped");
    // The upload's first part waits at the gate, and with it the reading of the files after this one.
    let ballast = Vec::from_iter(std::iter::repeat_with(|| fastrand::u8(..)).take(1 << 20));
    datadir.put("ballast", ballast.repeat(80));
    let held = |during: &mut dyn FnMut()| {
        let is_part = |request: &http::Request| request.target.contains("partNumber");
        let (cold, (proxy, gate)) = (s3::bucket(), proxy::Proxy::gated(s3::endpoint(), is_part));
        let running = backup(&datadir, &cold.via(&proxy))
            .args(["--codec", "none", "--stall-timeout", "5m"])
            .spawn();
        gate.wait_until_reached();
        during();
        gate.open();
        (running.wait(), cold)
    };

    let (mut app, mut auditor, mut last) = (App::start(PGLITE), App::start(PGLITE), 0);
    let (run, cold) = held(&mut || {
        app.ask("open", datadir.url());
        last = app.transfer(2);
    });
    run.says("the app started during the copy").outcome("created");
    assert_eq!(auditor.audit(Datadir::restored(&cold)), last);

    let first_file = end_of_wal(&cold.entries()[0]).0;
    let (run, cold) = held(&mut || {
        for _ in 0..3 {
            app.transfer(10);
            app.ask("sql", "SELECT pg_switch_wal(); CHECKPOINT");
        }
        last = app.transfer(1);
        assert!(!datadir.path(&first_file).exists());
    });
    let entry = run.outcome("created");
    assert_eq!(auditor.audit(Datadir::restored(&cold)), last);
    assert_eq!(backup(&datadir, &cold).run().outcome("unchanged"), entry);

    // The key names the state in which the copy began, and a rebuilt index learns the true one.
    cold.delete(INDEX);
    cold.delete(&sidecar(entry["key"].as_str().unwrap()));
    archiver(["repair-index"]).secondary(&cold).run().ok();
    verify(&cold).run().ok();
    assert_eq!(cold.entries()[0]["commitSeq"], entry["commitSeq"]);
}
