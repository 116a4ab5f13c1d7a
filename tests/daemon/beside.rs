//! `run -- COMMAND` as a container's one command, with a real zeropg app.

use std::{fs, os::unix::fs::symlink};

use rustix::process::Signal;
use tempfile::TempDir;

use crate::{
    helpers::*,
    support::{tools::repo_path, *},
};

/// A platform's signal, and a grace period that fits in its deadline.
type Platform = (Signal, &'static str);

const CLOUD_RUN: Platform = (Signal::TERM, "9s");
const FLY: Platform = (Signal::INT, "4s");
/// For a stop that needs a whole backup, whose time depends on the machine's load.
const PATIENT: Platform = (Signal::TERM, "5m");

struct Service {
    primary: Bucket,
    cold: Bucket,
    app: TempDir,
}

impl Service {
    fn new() -> Service {
        let app = tempfile::tempdir().unwrap();
        fs::copy(repo_path("tests/daemon/app.mjs"), app.path().join("app.mjs")).unwrap();
        symlink(peer::app_dir("").join("node_modules"), app.path().join("node_modules")).unwrap();
        Service { primary: fixture::small().copy_to_s3(), cold: s3::bucket(), app }
    }

    /// It looks at the primary only at its start and its end, so the last commit is never caught by luck.
    fn start(&self, durability: &str, (_, grace): Platform) -> Container {
        let command = archiver(["run", "--restore-if-absent", "--follow-wal", "--window-days=14"])
            .args(["--poll-interval", "1h", "--grace-period", grace])
            .primary(&self.primary)
            .secondary(&self.cold)
            .env("APP_BUCKET", self.primary.url())
            .args(["--", "node", "--wasm-tiering-budget=100000000"])
            .arg(self.app.path().join("app.mjs"))
            .arg(durability);
        Container::start(command)
    }

    /// One life of the app, which must find so many rows of its earlier lives.
    fn live(&self, durability: &str, platform: Platform, notes: u32) -> Run {
        let mut container = self.start(durability, platform);
        container.process.wait_for_log("app: found");
        container.process.wait_for_log("no backup was missed");
        container.signal(platform.0);
        let run = container.process.wait().ok().says(&format!("found {notes} notes"));
        assert_eq!(status(&self.primary, &self.cold).run().json()["state"], "current", "{run}");
        run
    }

    fn wipe(&self) {
        self.primary.keys().iter().for_each(|key| self.primary.delete(key));
    }
}

#[test]
fn no_commit_is_left_behind_in_any_durability_mode_and_a_wiped_bucket_heals() {
    let service = Service::new();
    service.live("strict", FLY, 0);
    service.live("interval", CLOUD_RUN, 2);
    service.live("sleep", FLY, 4);
    assert_eq!(commits(&service.cold), [4], "only the WAL is to hold the app's rows");

    service.wipe();
    service.live("sleep", PATIENT, 6).says("had no database, so it was restored");
    let datadir = Datadir::new();
    restore(&service.cold, &datadir).arg("--latest").run().ok();
    let notes = peer::query(&datadir, "SELECT count(*) FROM ledger WHERE memo = 'app'");
    assert_eq!(notes[0]["count"], 8);
}

#[test]
fn two_instances_that_start_at_once_on_a_wiped_bucket_share_one_restored_database() {
    let service = Service::new();
    backup(&service.primary, &service.cold).run().outcome("created");
    service.wipe();
    let mut waiting = Vec::from([(); 2].map(|()| service.start("strict", PATIENT)));
    let mut logs = String::new();
    // zeropg's lease lets the second app in when the first has stopped.
    for notes in [0, 2] {
        let has_opened = |it: &Container| it.process.stderr().contains("app: found");
        wait_until("an app has opened the database", || {
            for container in &mut waiting {
                assert!(!container.process.has_exited(), "{}", container.process.stderr());
            }
            waiting.iter().any(has_opened)
        });
        let container = waiting.remove(waiting.iter().position(has_opened).unwrap());
        container.signal(Signal::TERM);
        logs += &container.process.wait().ok().says(&format!("found {notes} notes")).stderr;
    }
    assert_eq!(logs.matches("so it was restored").count(), 1, "{logs}");
    assert!(!logs.contains("waiting for the writer"), "{logs}");
    status(&service.primary, &service.cold).run().ok();
    service.cold.assert_consistent();
}
