//! What must hold after every disaster: each entry restores, and Postgres finds its commit's rows.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex, OnceLock},
};

use serde_json::Value;

use crate::support::{fixture::State, peer::Commit, *};

/// The digest of a datadir's rows. Postgres boots once for each distinct set of files.
pub fn rows(datadir: &Datadir) -> String {
    static BOOTED: Mutex<BTreeMap<String, Arc<OnceLock<String>>>> = Mutex::new(BTreeMap::new());
    let files = sha256(format!("{:?}", datadir.files()).as_bytes());
    let digest = BOOTED.lock().unwrap().entry(files).or_default().clone();
    digest.get_or_init(|| datadir.digest()).clone()
}

/// Watches one secondary through a round.
pub struct RestoreChecker {
    cold: Bucket,
    commits: Vec<Commit>,
    restored: Vec<Value>,
}

impl RestoreChecker {
    /// `states` are all that the secondary may hold.
    pub fn new<'a>(cold: &Bucket, states: impl IntoIterator<Item = &'a State>) -> RestoreChecker {
        RestoreChecker::of_commits(
            cold,
            states.into_iter().map(|state| state.commit.clone()).collect(),
        )
    }

    pub fn of_commits(cold: &Bucket, commits: Vec<Commit>) -> RestoreChecker {
        RestoreChecker { cold: cold.clone(), commits, restored: vec![] }
    }

    #[track_caller]
    pub fn commit_of(&self, entry: &Value) -> &Commit {
        let is_it =
            |it: &&Commit| entry["commitSeq"] == it.seq && entry["committedAt"] == *it.committed_at;
        self.commits.iter().find(is_it).unwrap_or_else(|| panic!("never committed: {entry}"))
    }

    /// Restores each entry, unless this checker has restored the very same before.
    #[track_caller]
    pub fn assert_every_entry_restores(&mut self) {
        for entry in self.cold.entries() {
            if !self.restored.contains(&entry) {
                let datadir = Datadir::new();
                restore(&self.cold, &datadir).args(["--key", key(&entry)]).run().ok();
                assert_eq!(rows(&datadir), self.commit_of(&entry).digest, "rows of {entry}");
                self.restored.push(entry);
            }
        }
    }

    /// Besides, every object is whole, none is left over, and the listed commits are `expected`.
    #[track_caller]
    pub fn assert_holds_only<'a>(&mut self, expected: impl IntoIterator<Item = &'a Commit>) {
        let entries = self.cold.entries();
        let listed: Vec<_> = entries.iter().map(|entry| self.commit_of(entry)).collect();
        assert_eq!(listed, Vec::from_iter(expected));
        self.cold.assert_consistent();
        let mut sidecars = self.cold.keys();
        sidecars.retain(|key| key.contains(".tar") && key.ends_with(".json"));
        assert_eq!(sidecars, Vec::from_iter(self.cold.archives().iter().map(|key| sidecar(key))));
        self.assert_every_entry_restores();
    }
}
