//! Stores that earlier releases wrote must go on opening. See tests/formats/README.md.

mod support;

use std::{collections::BTreeMap, fs};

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
        run(&["verify", "--all"]).run().ok();
        run(&["repair-index"]).run().ok().prints("The index is whole");
        for (seq, files) in commits {
            let datadir = Datadir::new();
            run(&["restore", "--seq", &seq]).arg("--into").arg(datadir.path()).run().ok();
            let mut found = datadir.files();
            found.retain(|name, _| !name.ends_with('/') && name != "zeropg-backup.json");
            found.values_mut().for_each(|it| *it = it.rsplit(' ').next().unwrap().into());
            assert_eq!(found, files, "commit {seq} of {store}");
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
