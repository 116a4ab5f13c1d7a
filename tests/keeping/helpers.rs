//! The commands and set-ups that these tests share.

use serde_json::Value;

use crate::support::{fixture::State, *};

pub fn pin(cold: &Bucket, name: &str) -> Archiver {
    archiver(["pin", name, "--json"]).secondary(cold)
}

pub fn unpin(cold: &Bucket, name: &str) -> Archiver {
    archiver(["unpin", name, "--json"]).secondary(cold)
}

pub fn forget(cold: &Bucket, entry: &Value) -> Archiver {
    archiver(["forget", "--json", "--key", key(entry)]).secondary(cold)
}

pub fn copy(cold: &Bucket, vault: &Bucket) -> Archiver {
    archiver(["copy", "--json"]).secondary(cold).copy_to(vault)
}

pub fn keep_one(cold: &Bucket) -> Archiver {
    prune(cold).args(["--keep-last", "1"])
}

/// Backs up each state, and returns the entries.
pub fn back_up(states: &[State], cold: &Bucket) -> Vec<Value> {
    states.iter().map(|state| backup(&state.bucket(), cold).run().outcome("created")).collect()
}

/// A directory with backups of the first three commits of [`fixture::history`].
pub fn three_backups() -> (Bucket, Vec<Value>) {
    let cold = Bucket::dir();
    let entries = back_up(&fixture::history()[..3], &cold);
    (cold, entries)
}

pub fn listed_keys(cold: &Bucket) -> Vec<String> {
    index::keys_of(&cold.entries())
}

/// Each pin's name, and the number of its commit.
pub fn pins(cold: &Bucket) -> Vec<(String, u64)> {
    let listed = list(cold).run().ok().json();
    let pin = |it: &Value| (it["name"].as_str().unwrap().into(), it["commitSeq"].as_u64().unwrap());
    listed["pins"].as_array().unwrap().iter().map(pin).collect()
}

/// How many archives a copy that succeeds moves.
#[track_caller]
pub fn archives_moved(command: Archiver) -> usize {
    keys(&command.run().ok().json()["copied"]).len()
}
