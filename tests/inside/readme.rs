//! Runs every `archiver` command of the README as it is printed, with directories for its URLs.

use std::{fs, os::unix::fs::symlink};

use serde_json::{Value, json};

use crate::{
    app::{App, PGLITE},
    support::{tools::repo_path, *},
};

const README: &str = include_str!("../../README.md");
const COUNTS: &str = "SELECT (SELECT count(*) FROM users)::int AS users, \
                      (SELECT count(*) FROM shop.orders)::int AS orders";

/// A command's arguments, and the output that the README shows for it.
#[derive(Debug)]
struct Example {
    args: String,
    output: Vec<String>,
}

impl Example {
    /// The command, in a shell whose working directory is `dir`.
    fn command(&self, dir: &Bucket) -> Archiver {
        assert!(!self.args.contains("://"), "no directory stands in for a URL of {self:?}");
        let script = format!("cd \"$1\" && exec \"$0\" {}", self.args);
        archiver([dir.url()]).under(["sh", "-c", script.as_str()])
    }

    #[track_caller]
    fn prints_what_is_shown(&self, dir: &Bucket) {
        let run = self.command(dir).run().ok();
        assert_eq!(Vec::from_iter(run.stdout.lines()), self.output);
    }
}

/// The examples in order. The size of the array keeps a new one from going untested.
fn examples() -> [Example; 10] {
    let local =
        README.replace("/tmp/", "").replace("s3://cold/", "cold-").replace("gs://app/", "app-");
    let mut examples: Vec<Example> = Vec::new();
    for block in local.split("```").skip(1).step_by(2) {
        let first = examples.len();
        for line in block.lines() {
            if let Some(args) = line.trim_start_matches("$ ").strip_prefix("archiver ") {
                examples.push(Example { args: args.into(), output: Vec::new() });
            } else if let Some(example) = examples[first..].last_mut() {
                example.output.push(line.into());
            }
        }
    }
    examples.try_into().expect("each command of the README has its place in a test here")
}

/// [`COUNTS`] in the database of a zeropg bucket.
fn counts_in(primary: &Bucket) -> Value {
    let cold = Bucket::dir();
    backup(primary, &cold).run().outcome("created");
    let datadir = Datadir::restored(&cold);
    peer::query(&datadir, COUNTS)
}

#[test]
fn no_command_stands_outside_a_code_block() {
    assert!(!README.contains("`archiver "), "only the commands in code blocks are run");
}

#[test]
fn the_first_commands_back_up_the_example_and_its_restore_boots() {
    let [backup_once, restore_latest, ..] = examples();
    let dir = Bucket::dir();
    symlink(repo_path("examples"), dir.path("examples")).unwrap();
    assert!(!Bucket::at(repo_path("examples/primary")).segment_keys().is_empty());

    backup_once.prints_what_is_shown(&dir);
    let [entry] = Bucket::at(dir.path("cold")).entries().try_into().unwrap();
    assert_eq!(entry["method"], "stream");

    restore_latest.prints_what_is_shown(&dir);
    let digest = peer::digest(dir.path("pgdata"));
    let notes = fs::read_to_string(repo_path("examples/README.md")).unwrap();
    assert!(notes.contains(&digest), "{digest} is not the example's");
}

#[test]
fn the_other_commands_follow_an_app_undo_its_delete_and_bring_it_back() {
    let [_, _, history, mut undo, doctor, run, run_app, verify, restore_primary, page] = examples();
    let (mut app, dir) = (App::start(PGLITE), Bucket::dir());
    let (primary, cold) = (app.primary.clone(), app.cold.clone());
    symlink(primary.url(), dir.path("app-db")).unwrap();
    symlink(cold.url(), dir.path("cold-db")).unwrap();
    symlink(peer::app_dir(PGLITE).join("node_modules"), dir.path("node_modules")).unwrap();
    let wait_until_archived = || {
        let status = || archiver(["status"]).primary(&primary).secondary(&cold).run();
        wait_until("every commit is archived", || status().code == Some(0));
    };
    app.must(
        "write",
        "CREATE SCHEMA shop;
         CREATE TABLE users (id int PRIMARY KEY);
         CREATE TABLE shop.orders (id int PRIMARY KEY, user_id int REFERENCES users ON DELETE CASCADE);
         INSERT INTO users SELECT generate_series(1, 1000);
         INSERT INTO shop.orders SELECT g, g FROM generate_series(1, 300) g",
    );

    doctor.command(&dir).run().ok().prints("primary access");
    let mut daemon = run.command(&dir).spawn();
    daemon.wait_for_log("following the WAL");
    // The first backup alone would satisfy `status`, before the follower has begun.
    wait_until("the WAL is archived", || cold.keys().iter().any(|key| key.ends_with(".chunk")));
    app.must("write", "DELETE FROM users WHERE id > 100");
    app.must("write", "INSERT INTO users VALUES (2000)");
    wait_until_archived();

    // A row is a date, a time, a zone, an XID and the changes.
    let listed = history.command(&dir).run().ok();
    let rows = Vec::from_iter(listed.stdout.lines());
    assert_eq!(rows.len(), history.output.len(), "{listed}");
    let found = Vec::from_iter(rows[1].split_whitespace());
    let shown = Vec::from_iter(history.output[1].split_whitespace());
    assert_eq!(found[4..], shown[4..]);
    undo.args = undo.args.replace(shown[3], found[3]);
    undo.command(&dir).run().ok();
    app.must("transaction", &fs::read_to_string(dir.path("undo.sql")).unwrap());
    let all_rows = json!([{"users": 1001, "orders": 300}]);
    assert_eq!(app.read(COUNTS), all_rows);
    wait_until_archived();
    assert!(!daemon.has_exited(), "{}", daemon.stderr());
    drop((daemon, app));

    verify.command(&dir).run().ok().prints("sound");
    page.command(&dir).run().ok();
    assert!(fs::read_to_string(dir.path("history.html")).unwrap().contains("orders"));
    restore_primary.command(&dir).run().ok();
    assert_eq!(counts_in(&Bucket::at(dir.path("app-db-restored"))), all_rows);

    // The bucket is wiped, and must be back by the time that the app starts.
    fs::remove_file(dir.path("app-db")).unwrap();
    fs::create_dir(dir.path("app-db")).unwrap();
    dir.put("app.js", "console.log('found:', require('fs').existsSync('app-db/manifest.json'))");
    run_app.command(&dir).run().ok().prints("found: true");
    assert_eq!(counts_in(&Bucket::at(dir.path("app-db"))), all_rows);
}
