//! The commands and set-ups that these tests share.

use std::path::PathBuf;

use age::secrecy::ExposeSecret;
use chrono::TimeDelta;
use serde_json::Value;

use crate::support::{fixture::State, *};

pub fn archive_wal(primary: &Bucket, cold: &Bucket) -> Archiver {
    archiver(["archive-wal", "--json"]).primary(primary).secondary(cold)
}

pub fn status(primary: &Bucket, cold: &Bucket) -> Archiver {
    archiver(["status", "--json"]).primary(primary).secondary(cold)
}

pub fn verify_all(cold: &Bucket) -> Archiver {
    archiver(["verify", "--all", "--json"]).secondary(cold)
}

pub fn accept(cold: &Bucket) -> Archiver {
    archiver(["accept", "--json"]).secondary(cold)
}

/// `restore --dry-run --json`
pub fn plan(cold: &Bucket, target: &[&str]) -> Archiver {
    archiver(["restore", "--dry-run", "--json"]).args(target).secondary(cold)
}

/// A backup of the first state, and the WAL to the last.
pub fn followed(states: &[State]) -> Bucket {
    let cold = Bucket::dir();
    for state in states {
        archive_wal(&state.bucket(), &cold).run().ok();
    }
    cold
}

/// Restores, boots the result and hashes its rows.
#[track_caller]
pub fn rows(cold: &Bucket, flags: &[&str]) -> String {
    let datadir = Datadir::new();
    restore(cold, &datadir).args(flags).run().ok();
    datadir.digest()
}

/// Opens a primary with zeropg, and hashes its rows.
pub fn rows_in_primary(url: &str) -> String {
    peer::write(&Bucket::at(url), &["--commits", "0"]).digest
}

pub fn generation(state: &State) -> String {
    generation_in(&state.bucket())
}

pub fn generation_in(primary: &Bucket) -> String {
    primary.json(MANIFEST)["generation"].as_str().unwrap().into()
}

/// A copy of `state` that was committed so many days ago, and `seq` minutes.
pub fn days_ago(state: &State, days: i64) -> Bucket {
    state.copy_at(index::days_ago(days) + TimeDelta::minutes(state.commit.seq as i64))
}

/// Makes every backup look as if it had been stored when its commit was made.
pub fn backdate(cold: &Bucket) {
    cold.edit_json(INDEX, |index| {
        for entry in index["backups"].as_array_mut().unwrap() {
            entry["createdAt"] = entry["committedAt"].clone();
            entry["observedAt"] = entry["committedAt"].clone();
        }
    });
}

/// The first and last commit of each window.
pub fn windows(cold: &Bucket) -> Vec<(u64, u64)> {
    let seq = |point: &Value| point["commitSeq"].as_u64().unwrap();
    let listed = list(cold).run().ok().json();
    let windows = listed["windows"].as_array().unwrap().iter();
    windows.map(|window| (seq(&window["from"]), seq(&window["to"]))).collect()
}

pub struct Key {
    pub public: String,
    file: PathBuf,
    _dir: Bucket,
}

impl Key {
    #[expect(deprecated, reason = "`age-keygen` makes X25519 keys unless it is asked for others")]
    pub fn new() -> Key {
        let (key, dir) = (age::x25519::Identity::generate(), Bucket::dir());
        dir.put("key.txt", key.to_string().expose_secret());
        Key { public: key.to_public().to_string(), file: dir.path("key.txt"), _dir: dir }
    }

    pub fn encrypt_to(&self) -> [&str; 2] {
        ["--encrypt-to", &self.public]
    }

    pub fn identity(&self) -> [&str; 2] {
        ["--identity", self.file.to_str().unwrap()]
    }
}
