//! Stores that earlier releases wrote must go on opening. See tests/formats/README.md.

mod support;

use std::{collections::BTreeMap, fs};

use serde_json::json;
use support::{archive::gunzip, tools::repo_path, *};

/// A copy that may be written to. A plain tar is kept gzipped, since it is mostly zeros.
fn copy_of(store: &str) -> Bucket {
    let (kept, copy) = (Bucket::at(repo_path("tests/formats").join(store)), Bucket::dir());
    for key in kept.keys() {
        match key.strip_suffix(".inflate") {
            Some(plain) => copy.put(plain, gunzip(&kept.get(&key))),
            None => copy.put(&key, kept.get(&key)),
        }
    }
    copy
}

#[test]
fn every_kept_store_verifies_and_restores_to_the_same_files() {
    type Files = BTreeMap<String, String>;
    let expected = fs::read(repo_path("tests/formats/expected.json")).unwrap();
    let expected: BTreeMap<String, BTreeMap<String, Files>> =
        serde_json::from_slice(&expected).unwrap();
    let kept = fs::read_dir(repo_path("tests/formats")).unwrap();
    assert_eq!(kept.filter(|it| it.as_ref().unwrap().path().is_dir()).count(), expected.len());

    let identity = repo_path("tests/formats/identity.txt");
    for (store, commits) in expected {
        let cold = copy_of(&store);
        let run =
            |args: &[&str]| archiver(args).secondary(&cold).env("ARCHIVER_IDENTITY", &identity);
        if cold.entries().iter().any(|entry| entry["unaccepted"].is_object()) {
            run(&["accept"]).run().ok();
        }
        run(&["verify", "--all"]).run().ok();
        run(&["repair-index"]).run().ok().prints("The index is whole");
        for (commit, files) in commits {
            let datadir = Datadir::new();
            let select = match commit.split_once('/') {
                Some((generation, seq)) => vec!["--generation", generation, "--seq", seq],
                None => vec!["--seq", &commit],
            };
            run(&["restore"]).args(select).arg("--into").arg(datadir.path()).run().ok();
            let mut found = datadir.files();
            found.retain(|name, _| !name.ends_with('/') && name != "zeropg-backup.json");
            found.values_mut().for_each(|it| *it = it.rsplit(' ').next().unwrap().into());
            assert_eq!(found, files, "commit {commit} of {store}");
        }
    }
}

#[test]
fn a_kept_pin_still_keeps_its_backup() {
    let cold = copy_of("v1-pinned-copy");
    let pinned = cold.json("backups/pins/audit-2026.pin");
    let pruned = prune(&cold).args(["--keep-last", "1"]).run().ok().json();
    assert!(index::reasons(&pruned, &pinned).contains(&"pinned".into()));
}

#[test]
fn the_optional_fields_of_a_kept_store_keep_their_meaning() {
    let cold = copy_of("v1-generations");
    let listed = list(&cold).run().ok();
    assert_eq!(listed.stderr, "", "the chunks that were pruned are not missing");
    let listed = listed.json();
    let identity = fs::read_to_string(repo_path("tests/formats/identity.txt")).unwrap();
    let recipient = identity.split_whitespace().find(|word| word.starts_with("age1")).unwrap();
    let needed = json!([{"recipients": [recipient], "backups": 3, "windows": 3}]);
    assert_eq!(listed["keys"], needed);
    assert_eq!(listed["pins"][0]["keeps"], json!([listed["backups"][0]["key"]]));

    let latest = || archiver(["restore", "--latest", "--dry-run"]).secondary(&cold).run();
    assert_eq!(listed["latest"].as_array().unwrap().len(), 2);
    latest().fails(2).says("--generation");
    archiver(["accept"]).secondary(&cold).run().ok();
    latest().ok();
}
