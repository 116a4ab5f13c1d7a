//! How the engine is found, and that it cannot outlive the archiver or its timeout.

use std::{fs, os::unix::fs::PermissionsExt};

use crate::{helpers::*, support::*};

const ENDLESS: &str =
    "DO $$ BEGIN COPY (SELECT 1) TO '/pglite/data/looping'; LOOP END LOOP; END $$";

/// `drill`, with no engine named.
fn bare_drill(cold: &Bucket) -> Archiver {
    archiver(["drill", "--json"]).secondary(cold)
}

fn is_alive(pid: &str) -> bool {
    fs::read_to_string(format!("/proc/{pid}/stat")).is_ok_and(|stat| !stat.contains(") Z "))
}

fn children_of(parent: u32) -> Vec<String> {
    let names = fs::read_dir("/proc").unwrap().flatten().map(|it| it.file_name().into_string());
    let is_child = |pid: &String| {
        let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap_or_default();
        status.lines().any(|line| line == format!("PPid:\t{parent}"))
    };
    names.flatten().filter(is_child).collect()
}

#[test]
fn a_missing_engine_is_named_with_its_command_before_the_store_is_read() {
    let cold = Bucket::at("/nonexistent");
    let install = "/.cache/cold-archiver/pglite-0.5.2' @electric-sql/pglite@0.5.2";
    bare_drill(&cold).run().fails(1).says("npm install --prefix").says(install);
    bare_drill(&cold).env("PATH", "/nonexistent").run().fails(1).says("Node 20").says(install);
    let other = drill(&cold).args(["--pglite-version", "0.5.1"]).run();
    other.fails(1).says("has 0.5.2").says("pglite@0.5.1");
    drill(&cold).args(["--pglite-version", "1.2.3; rm x"]).run().fails(2);
}

#[test]
fn pglite_is_found_in_the_app_on_node_path_and_in_the_cache() {
    let (empty, cache) = (Bucket::dir(), Bucket::dir());
    fs::create_dir(cache.path("cold-archiver")).unwrap();
    std::os::unix::fs::symlink(engine_dir(), cache.path("cold-archiver/pglite-0.5.2")).unwrap();
    let in_the_app = ["env".into(), "-C".into(), engine_dir()];
    // The store is read only once the engine is found.
    for found in [
        bare_drill(&empty).under(in_the_app),
        bare_drill(&empty).env("XDG_CACHE_HOME", cache.url()),
    ] {
        found.run().fails(1).says("no backups are listed");
    }
    let (cold, _) = backed_up(&fixture::small());
    let run = bare_drill(&cold).env("NODE_PATH", engine_dir().join("node_modules")).run();
    assert_eq!(run.ok().json()["pgliteVersion"], "0.5.2");
}

#[test]
fn an_endless_query_times_out_and_leaves_nothing() {
    let ((cold, _), scratch) = (backed_up(&fixture::small()), Bucket::dir());
    let args = ["--sql", ENDLESS, "--engine-timeout", "2s", "--scratch-dir", scratch.url()];
    drill(&cold).args(args).run().fails(1).says("timed out after 2s");
    assert_eq!(datadir::walk(&scratch.path("")), [""; 0]);
}

#[test]
fn a_busy_engine_has_no_credentials_dies_with_us_and_its_datadir_is_cleared_by_the_next_run() {
    let ((cold, _), scratch) = (backed_up(&fixture::small()), Bucket::dir());
    let mut running = drill(&cold).args(["--sql", ENDLESS, "--scratch-dir", scratch.url()]).spawn();
    let private = || fs::read_dir(scratch.path("")).unwrap().next().map(|it| it.unwrap().path());
    wait_until("the query runs", || {
        assert!(!running.has_exited(), "{}", running.stderr());
        private().is_some_and(|dir| dir.join("data/looping").exists())
    });
    assert_eq!(private().unwrap().metadata().unwrap().permissions().mode() & 0o777, 0o700);
    let [node] = &children_of(running.pid())[..] else { panic!("not exactly one child") };
    let environment = fs::read_to_string(format!("/proc/{node}/environ")).unwrap();
    assert!(environment.contains("PATH=") && !environment.contains("AWS_"), "{environment}");

    running.kill();
    wait_until("the engine is dead", || !is_alive(node));
    let next = backup(&fixture::history()[5].bucket(), &cold);
    next.args(["--method", "datadir", "--scratch-dir", scratch.url()]).run().outcome("created");
    assert_eq!(private(), None);
}
