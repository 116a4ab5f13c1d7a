//! The commands that these tests share.

use serde_json::Value;

use crate::support::{tools::tool, *};

pub fn history(cold: &Bucket) -> Archiver {
    archiver(["history"]).secondary(cold)
}

pub fn follow(primary: &Bucket, cold: &Bucket) -> Archiver {
    archiver(["archive-wal", "--json"]).primary(primary).secondary(cold)
}

/// One pass of the follower, which must find no gap.
#[track_caller]
pub fn keep_up(primary: &Bucket, cold: &Bucket) {
    assert_eq!(follow(primary, cold).run().ok().json()["gap"], Value::Null);
}

#[track_caller]
pub fn transactions(command: Archiver) -> Vec<Value> {
    command.arg("--json").run().ok().json()["transactions"].as_array().unwrap().clone()
}

/// The last column of each row that was printed.
pub fn changes(run: &Run) -> Vec<String> {
    let mut lines = run.stdout.lines();
    let column = lines.next().and_then(|heading| heading.find("CHANGES"));
    lines.map(|line| line[column.unwrap()..].to_owned()).collect()
}

/// A command that `history` offered, as it stands, to run in `dir`.
pub fn offered(line: &str, dir: &Bucket) -> Archiver {
    let in_dir = ["sh", "-c", r#"cd "$0" && exec "$@""#, dir.url()];
    let words = shlex::split(line).unwrap();
    archiver(&words[1..]).env("ARCHIVER_ENGINE_DIR", tool("engine")).under(in_dir)
}
