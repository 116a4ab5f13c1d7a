//! The real zeropg writer and archiver, and real Postgres, through `tests/zeropg-peer`.

use std::io::{BufRead, BufReader, Lines, Seek, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdout, Command, Stdio};

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tempfile::TempDir;

use super::{Bucket, tools::repo_path};

const PGLITE_VARIABLE: &str = "PEER_PGLITE";

/// A commit as its writer reported it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Commit {
    #[serde(rename = "commitSeq")]
    pub seq: u64,
    pub committed_at: String,
    /// A hash of every row of every table. A restore is right when [`digest`] gives the same.
    #[serde(rename = "all")]
    pub digest: String,
}

/// The peer has one set of S3 settings, so S3 buckets of one call must share a server.
fn command(args: &[&str], buckets: &[&Bucket], scratch: &TempDir) -> Command {
    let mut command = Command::new(repo_path("tests/zeropg-peer/peer"));
    command
        .args(args)
        .envs(buckets.iter().flat_map(|bucket| bucket.env()))
        .env("AWS_REGION", "us-east-1")
        .env("AWS_EC2_METADATA_DISABLED", "true")
        .env("TMPDIR", scratch.path());
    command
}

/// Runs any verb to its end and returns the JSON lines that it printed.
#[track_caller]
pub fn run(args: &[&str], buckets: &[&Bucket], input: &str) -> Vec<Value> {
    let scratch = tempfile::tempdir().unwrap();
    let mut stdin = tempfile::tempfile().unwrap();
    stdin.write_all(input.as_bytes()).unwrap();
    stdin.rewind().unwrap();
    let output = command(args, buckets, &scratch).stdin(stdin).output();
    let output = output.expect("cannot start the peer; see tests/run for what it needs");
    // Node quotes the failing line, which in PGlite is a whole minified file.
    let stderr = &output.stderr[output.stderr.len().saturating_sub(3000)..];
    assert!(
        output.status.success(),
        "peer {args:?} failed (has tests/run set it up?):\n{}",
        String::from_utf8_lossy(stderr)
    );
    serde_json::Deserializer::from_slice(&output.stdout).into_iter().map(Result::unwrap).collect()
}

#[track_caller]
fn last_line(args: &[&str], buckets: &[&Bucket]) -> Value {
    run(args, buckets, "").pop().expect("the peer prints")
}

/// One writer life, with the options of `peer write`. Returns its last commit.
#[track_caller]
pub fn write(bucket: &Bucket, options: &[&str]) -> Commit {
    let args = [&["write", bucket.url()], options].concat();
    serde_json::from_value(last_line(&args, &[bucket])).unwrap()
}

/// Writes a snapshot that PGlite itself dumped, and a version 1 manifest.
pub fn dump(bucket: &Bucket) -> Commit {
    serde_json::from_value(last_line(&["dump", bucket.url()], &[bucket])).unwrap()
}

/// Boots Postgres on a datadir, which changes it, and hashes all rows.
#[track_caller]
pub fn digest(datadir: impl AsRef<Path>) -> String {
    let line = last_line(&["digest", datadir.as_ref().to_str().unwrap()], &[]);
    line["all"].as_str().unwrap().into()
}

/// [`digest`] with this version of PGlite.
#[track_caller]
pub fn digest_on(pglite: &str, datadir: impl AsRef<Path>) -> String {
    let line = output_on(pglite, &["digest", datadir.as_ref().to_str().unwrap()]);
    serde_json::from_str::<Value>(&line).unwrap()["all"].as_str().unwrap().into()
}

/// The directory of an app that has zeropg and this version of PGlite in its `node_modules`.
pub fn app_dir(pglite: &str) -> PathBuf {
    output_on(pglite, &["--app-dir"]).into()
}

/// The last line that the peer prints with this version of PGlite.
#[track_caller]
fn output_on(pglite: &str, args: &[&str]) -> String {
    let scratch = tempfile::tempdir().unwrap();
    let output = command(args, &[], &scratch).env(PGLITE_VARIABLE, pglite).output().unwrap();
    let stderr = &output.stderr[output.stderr.len().saturating_sub(3000)..];
    assert!(output.status.success(), "peer {args:?}: {}", String::from_utf8_lossy(stderr));
    String::from_utf8(output.stdout).unwrap().lines().last().expect("the peer prints").into()
}

/// Boots Postgres on a datadir, which changes it, and returns the rows of the last statement.
#[track_caller]
pub fn query(datadir: impl AsRef<Path>, sql: &str) -> Value {
    last_line(&["query", datadir.as_ref().to_str().unwrap(), sql], &[])
}

/// zeropg's own backup. Returns its index entry.
#[track_caller]
pub fn backup(primary: &Bucket, secondary: &Bucket) -> Value {
    let args = ["backup", primary.url(), secondary.url()];
    last_line(&args, &[primary, secondary])
}

/// zeropg's own restore of the last entry of the index, which it returns.
#[track_caller]
pub fn restore(secondary: &Bucket, into: impl AsRef<Path>) -> Value {
    let args = ["restore", secondary.url(), into.as_ref().to_str().unwrap()];
    last_line(&args, &[secondary])
}

/// The keys that zeropg keeps for each `{backups, policy, now}`.
pub fn retain(cases: &[Value]) -> Vec<Vec<String>> {
    let input: String = cases.iter().map(|case| format!("{case}\n")).collect();
    let lines = run(&["retain"], &[], &input).into_iter();
    lines.map(|l| serde_json::from_value(l).unwrap()).collect()
}

/// A zeropg writer that commits when told to. When a call returns, the bucket is at rest.
/// Dropping it kills it, as a crash would.
pub struct Writer {
    child: Child,
    lines: Lines<BufReader<ChildStdout>>,
    last: Commit,
    _scratch: TempDir,
}

impl Writer {
    /// Opens or creates the database, and creates the table `ledger` if it is missing.
    pub fn open(bucket: &Bucket) -> Writer {
        Writer::open_with(bucket, &[])
    }

    /// With `["--lease-ms", "1000"]` the next writer need not wait 30 s after this one is killed.
    pub fn open_with(bucket: &Bucket, options: &[&str]) -> Writer {
        let scratch = tempfile::tempdir().unwrap();
        Writer::start(
            command(&["session", bucket.url()], &[bucket], &scratch).args(options),
            scratch,
        )
    }

    /// A writer with this version of PGlite.
    pub fn open_on(pglite: &str, bucket: &Bucket) -> Writer {
        let scratch = tempfile::tempdir().unwrap();
        let mut session = command(&["session", bucket.url()], &[bucket], &scratch);
        Writer::start(session.env(PGLITE_VARIABLE, pglite), scratch)
    }

    /// A writer with one of zeropg's variables set.
    pub fn open_with_variable(bucket: &Bucket, name: &str, value: &str) -> Writer {
        let scratch = tempfile::tempdir().unwrap();
        let mut session = command(&["session", bucket.url()], &[bucket], &scratch);
        Writer::start(session.env(name, value), scratch)
    }

    fn start(session: &mut Command, scratch: TempDir) -> Writer {
        let mut child = session.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
        Writer { last: read_commit(&mut lines), child, lines, _scratch: scratch }
    }

    pub fn last(&self) -> Commit {
        self.last.clone()
    }

    /// Changes the ledger, as one WAL segment.
    pub fn commit(&mut self) -> Commit {
        self.send(&json!({}))
    }

    /// Changes the ledger, as a new snapshot; the old segments are deleted.
    pub fn compact(&mut self) -> Commit {
        self.send(&json!({"compact": true}))
    }

    /// Runs the statements as one commit.
    pub fn sql(&mut self, sql: &str) -> Commit {
        self.send(&json!({"sql": sql}))
    }

    /// Runs the statements as one commit that is a new snapshot.
    pub fn compact_after(&mut self, sql: &str) -> Commit {
        self.send(&json!({"sql": sql, "compact": true}))
    }

    /// Ends the writer's life cleanly, giving up its lease.
    pub fn close(mut self) {
        assert!(self.child.wait().unwrap().success(), "the writer failed");
    }

    pub fn kill(self) {}

    fn send(&mut self, request: &Value) -> Commit {
        writeln!(self.child.stdin.as_ref().unwrap(), "{request}").unwrap();
        self.last = read_commit(&mut self.lines);
        self.last()
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

fn read_commit(lines: &mut Lines<BufReader<ChildStdout>>) -> Commit {
    let line = lines.next().expect("the writer died; see its error above");
    serde_json::from_str(&line.unwrap()).unwrap()
}
