//! Which of the installed engines boots a database, and what it reads there.

use std::{fs, process::Command};

use crate::{
    fixtures::{latest, reloaded, with_pgvector},
    helpers::*,
    support::{tools::tool, *},
};

#[test]
fn a_database_of_pglite_0_3_is_read_whole_by_0_4_whose_default_database_is_another() {
    let state = latest("0.3.16");
    let cold = backed_up(&state.bucket());
    let command = drill(&cold).args(["--sql", LEDGER_HASH]);
    let report = in_app(command, &peer::app_dir("0.4.6")).run().ok().json();
    assert_eq!(report["pgliteVersion"], "0.4.6");
    assert_eq!(report["tables"][2]["name"], "public.ledger");
    assert_eq!(report["tables"][2]["database"], "template1");
    assert_eq!(drilled_digest(&report), state.commit.digest);
}

#[test]
fn after_a_move_to_a_new_major_each_generation_is_drilled_on_its_own_engine() {
    let (old, new, cold) = (latest("0.3.16"), reloaded(), Bucket::dir());
    assert_eq!(new.commit.digest, old.commit.digest);
    let entries = [&old, &new].map(|it| backup(&it.bucket(), &cold).run().outcome("created"));
    let (app, cache) = (peer::app_dir("0.6.3"), Cache::with(&["0.2.17", "0.3.16", "0.4.6"]));
    let drill_of = |entry: &serde_json::Value| {
        let generation = entry["sourceGeneration"].as_str().unwrap();
        in_app(drill(&cold).args(["--generation", generation, "--sql", LEDGER_HASH]), &app)
    };
    for (entry, pglite) in entries.iter().zip(["0.3.16", "0.6.3"]) {
        let report = cache.lend_to(drill_of(entry)).run().ok().json();
        assert_eq!(report["pgliteVersion"], pglite);
        assert_eq!(drilled_digest(&report), old.commit.digest);
    }
    let datadir = Datadir::new();
    restore(&cold, &datadir).args(["--key", key(&entries[0])]).run().ok();
    assert_eq!(peer::digest_on("0.3.16", &datadir), old.commit.digest);

    let without_cache =
        drill_of(&entries[0]).run().fails(1).says("has 0.6.3, which is Postgres 19");
    without_cache.says("archiver engine install --pglite-version 0.3.16");
}

#[test]
fn the_checkpoint_method_chooses_its_engine_too() {
    let (state, cold) = (latest("0.2.17"), Bucket::dir());
    let command = backup(&state.bucket(), &cold).args(["--method", "checkpoint"]);
    let entry = Cache::with(&["0.2.17", "0.6.3"]).lend_to(command).run().outcome("created");
    assert_eq!(entry["method"], "checkpoint");
    assert_eq!(peer::digest_on("0.2.17", Datadir::restored(&cold)), state.commit.digest);
}

#[test]
fn a_pglite_that_the_table_does_not_know_is_asked_for_its_postgres() {
    let (cold, app) = (backed_up(&latest("0.6.3").bucket()), Bucket::dir());
    let modules = peer::app_dir("0.6.3").join("node_modules");
    assert!(Command::new("cp").arg("-rL").arg(modules).arg(app.url()).status().unwrap().success());
    let manifest = "node_modules/@electric-sql/pglite/package.json";
    app.edit_json(manifest, |package| package["version"] = "7.0.0".into());
    let report = in_app(drill(&cold), &app.path("")).run().ok().json();
    assert_eq!(report["pgliteVersion"], "7.0.0");

    let older = backed_up(&fixture::small().bucket());
    in_app(drill(&older), &app.path("")).run().fails(1).says("the database is Postgres 18");
}

#[test]
fn checks_run_in_the_database_that_is_named() {
    let (cold, app) = (backed_up(&with_pgvector()), tool("engine-packages").join("app@0.6.3"));
    let distance = "SELECT max(embedding <-> '[0,0]') FROM items";
    let drill_in = |name| in_app(drill(&cold).args(["--database", name, "--sql", distance]), &app);
    assert_eq!(drill_in("search").run().ok().json()["checks"][0]["result"], "5");
    drill_in("nonesuch").run().fails(2).says("there are postgres, template1, search");
}

#[test]
fn an_extension_that_does_not_load_is_the_engines_fault_and_no_damage() {
    let (cold, app) = (backed_up(&with_pgvector()), Bucket::dir());
    let modules = tool("engine-packages").join("app@0.6.3/node_modules");
    assert!(Command::new("cp").arg("-rL").arg(modules).arg(app.url()).status().unwrap().success());
    let bundle = "node_modules/@electric-sql/pglite-pgvector/dist/vector.tar.gz";
    let mut files = archive::Tar::read(&app, bundle);
    files.0.retain(|file| !file.name().ends_with(".so"));
    fs::write(app.path(bundle), archive::gzip(&files.bytes())).unwrap();
    in_app(drill(&cold), &app.path("")).run().fails(1).says("the extension vector does not load");
}

#[test]
fn a_pglite_that_a_workspace_hoisted_into_a_parent_is_found() {
    let (cold, workspace) = (backed_up(&latest("0.6.3").bucket()), Bucket::dir());
    let modules = peer::app_dir("0.6.3").join("node_modules");
    std::os::unix::fs::symlink(modules, workspace.path("node_modules")).unwrap();
    let app = workspace.path("packages/app");
    fs::create_dir_all(&app).unwrap();
    let report = Cache::with(&[]).lend_to(in_app(drill(&cold), &app)).run().ok().json();
    assert_eq!(report["pgliteVersion"], "0.6.3");
}
