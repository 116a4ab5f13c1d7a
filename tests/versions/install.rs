//! What is fetched from npm, and when.

use std::fs;

use serde_json::json;

use crate::{
    fixtures::{latest, with_pgvector},
    helpers::*,
    support::*,
};

/// Runs its arguments on a terminal, types the answer at each question, and prints all it saw.
const TERMINAL: &str = "
import os, pty, sys
pid, terminal = pty.fork()
if pid == 0:
    os.execvp(sys.argv[2], sys.argv[2:])
seen, answered = b'', 0
try:
    while piece := os.read(terminal, 4096):
        seen += piece
        if seen.count(b'[y/N]') > answered:
            answered += 1
            os.write(terminal, sys.argv[1].encode() + b'\\n')
except OSError:
    pass
sys.stdout.buffer.write(seen)
sys.exit(os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
";

const PACKAGES: &str = "pglite-0.6.3/node_modules/@electric-sql";

fn install() -> Archiver {
    archiver(["engine", "install", "--json"])
}

#[test]
fn engine_install_fetches_what_the_database_needs_and_the_drill_then_passes() {
    let (cold, cache) = (backed_up(&with_pgvector()), Cache::with(&[]));
    let report = cache.lend_to(install().secondary(&cold)).run().ok().json();
    assert_eq!(report["pgliteVersion"], "0.6.3");
    assert_eq!(report["packages"], json!(["@electric-sql/pglite-pgvector@0.1.3"]));
    assert_eq!(cache.list(PACKAGES), ["pglite", "pglite-pgvector"]);

    let tables = cache.lend_to(drill(&cold)).run().ok().json()["tables"].take();
    assert_eq!([&tables[0]["database"], &tables[0]["name"]], ["postgres", "public.plain"]);
    assert_eq!([&tables[1]["database"], &tables[1]["name"]], ["search", "public.items"]);
    assert_eq!(tables[1]["rows"], 2);
}

#[test]
fn a_missing_package_is_exit_1_with_a_command_that_installs_it_and_nothing_is_fetched_unasked() {
    let (cold, cache, app) =
        (backed_up(&with_pgvector()), Cache::with(&[]), peer::app_dir("0.6.3"));
    let run = cache.lend_to(in_app(drill(&cold), &app)).run().fails(1);
    let run = run.says("has 0.6.3 without @electric-sql/pglite-pgvector");
    assert_eq!(cache.list(""), [""; 0]);

    let (_, hint) = run.stderr.trim().rsplit_once("run: archiver ").unwrap();
    cache.lend_to(archiver(hint.split(' '))).run().ok().prints("pgvector@0.1.3");
    cache.lend_to(in_app(drill(&cold), &app)).run().ok();
}

#[test]
fn install_engine_fetches_unasked_and_only_what_the_task_needs() {
    let (cold, cache) = (backed_up(&latest("0.3.16").bucket()), Cache::with(&[]));
    let report = cache.lend_to(drill(&cold).arg("--install-engine")).run().ok().json();
    assert_eq!(report["pgliteVersion"], "0.3.16");
    assert_eq!(cache.list("pglite-0.3.16/node_modules/@electric-sql"), ["pglite"]);
}

#[test]
fn a_terminal_is_asked_once_and_no_means_no() {
    let (cold, cache) = (backed_up(&with_pgvector()), Cache::with(&[]));
    let answering = |answer| {
        let command = archiver(["drill"]).secondary(&cold);
        cache.lend_to(command).under(["python3", "-c", TERMINAL, answer]).run()
    };
    for no in ["n", ""] {
        answering(no)
            .exits(1)
            .prints("This database needs PGlite 0.6.3")
            .prints("--install-engine");
    }
    assert_eq!(cache.list(""), [""; 0]);

    let run = answering("y").ok().prints("2 tables, 3 rows, in postgres and search");
    assert_eq!(run.stdout.matches("[y/N]").count(), 1);
    assert_eq!(cache.list(PACKAGES), ["pglite", "pglite-pgvector"]);
}

#[test]
fn an_install_that_failed_or_was_killed_is_not_used_and_the_next_completes_it() {
    let (cache, empty) = (Cache::with(&[]), Bucket::dir());
    let by_version = || cache.lend_to(install().args(["--pglite-version", "0.6.3"]));
    let offline = by_version().env("npm_config_cache", empty.url()).run();
    offline.fails(1).says("cannot install @electric-sql/pglite@0.6.3").says("npm failed");

    let half_written = cache.path(PACKAGES).join("pglite");
    fs::create_dir_all(&half_written).unwrap();
    let manifest = json!({"name": "@electric-sql/pglite", "version": "0.6.3"});
    fs::write(half_written.join("package.json"), manifest.to_string()).unwrap();
    cache.lend_to(drill(&empty)).run().fails(1).says("it is not installed");

    for run in [by_version().spawn(), by_version().spawn()] {
        assert_eq!(run.wait().ok().json()["pgliteVersion"], "0.6.3");
    }
    assert!(half_written.join("dist/pglite.wasm").exists());
}

#[test]
fn a_name_or_version_cannot_choose_another_package() {
    let cache = Cache::with(&[]);
    for version in ["latest", "npm:left-pad@1.3.0", "0.6.3 left-pad", "../0.6.3", "^0.6.3"] {
        cache.lend_to(install().args(["--pglite-version", version])).run().fails(2);
    }
    cache.lend_to(install()).run().fails(2).says("--secondary");
    assert_eq!(cache.list(""), [""; 0]);

    let names = ["--pglite-version", "0.6.3", "--extension", "citext,left-pad"];
    cache.lend_to(install().args(names)).run().fails(1).says("no extension left-pad");
    assert_eq!(cache.list(PACKAGES), ["pglite"]);
    assert!(!cache.path("pglite-0.6.3/node_modules/left-pad").exists());
}

#[test]
fn an_extension_that_the_version_cannot_have_fails_the_install_by_name() {
    let cache = Cache::with(&[]);
    let with = |names| {
        cache.lend_to(install().args(["--pglite-version", "0.6.3", "--extension", names])).run()
    };
    with("postgis").fails(1).says("no extension postgis");
    with("citext,vector").ok().prints("pgvector@0.1.3");
}

#[test]
fn an_extension_without_a_known_package_fails_the_install_and_a_drill_that_needs_none_warns() {
    const HOMEMADE: &str = "
        INSERT INTO pg_extension (oid, extname, extowner, extnamespace, extrelocatable, extversion)
        VALUES (99999, 'homemade', 10, 2200, true, '1.0')";
    let primary = latest("0.6.3").copy();
    let mut writer = peer::Writer::open_on("0.6.3", &primary);
    writer.sql(HOMEMADE);
    writer.close();
    let (cold, cache) = (backed_up(&primary), Cache::with(&[]));
    let message = "the database uses the extension homemade, which PGlite 0.6.3";
    cache.lend_to(install().secondary(&cold)).run().fails(1).says(message);
    cache.lend_to(drill(&cold)).run().ok().says(message);
}

#[test]
fn a_drill_without_an_engine_offers_the_install_for_its_own_secondary() {
    let cold = Bucket::dir();
    let run = Cache::with(&[]).lend_to(drill(&cold)).run().fails(1);
    run.says(&format!("`archiver engine install --secondary {}", cold.url()));
}
