//! An app on real zeropg, and the secondary that follows it.

use std::{
    fs,
    io::{BufRead, BufReader, Lines, Write},
    os::unix::fs::symlink,
    path::PathBuf,
    process::{Child, ChildStdout, Command, Stdio},
};

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::{fixture::State, peer::Writer, tools::repo_path, *};

pub const PGLITE: &str = "0.5.17";
pub const LINES: [&str; 5] = ["0.2.17", "0.3.16", "0.4.6", PGLITE, "0.6.3"];
pub const SHOP: &str = include_str!("shop.sql");

/// Each table's name, and the number and hash of its rows. It is the same on every Postgres.
pub const CONTENTS: &str = r#"
    SET TimeZone = 'UTC';
    SELECT format('%I.%I', nspname, relname) AS name, (xpath('//h/text()', query_to_xml(format(
      'SELECT count(*) || '' '' || md5(coalesce(string_agg(ROW(z.*)::text, '''' ORDER BY ROW(z.*)::text COLLATE "C"), '''')) AS h
       FROM ONLY %s z', c.oid::regclass), false, false, '')))[1]::text AS rows
    FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
    WHERE relkind IN ('r', 'm') AND c.oid >= 16384 AND relpersistence = 'p' ORDER BY 1"#;

pub struct App {
    pub primary: Bucket,
    pub cold: Bucket,
    /// More flags for `archive-wal`.
    pub archive_flags: Vec<String>,
    engine: PathBuf,
    child: Child,
    lines: Lines<BufReader<ChildStdout>>,
    _dir: TempDir,
}

/// A commit, and what the follower said of it.
pub struct Written {
    pub seq: String,
    pub rows: Value,
    pub pass: Value,
}

impl App {
    pub fn start(pglite: &str) -> App {
        let (engine, dir) = (peer::app_dir(pglite), tempfile::tempdir().unwrap());
        symlink(engine.join("node_modules"), dir.path().join("node_modules")).unwrap();
        for file in
            ["inside/app.mjs", "zeropg-peer/dir-store.mjs"].map(|it| repo_path("tests").join(it))
        {
            fs::copy(&file, dir.path().join(file.file_name().unwrap())).unwrap();
        }
        let (primary, cold) = (Bucket::dir(), Bucket::dir());
        let mut node = Command::new("node");
        node.args(["--wasm-tiering-budget=100000000", "app.mjs", primary.url()]);
        node.current_dir(&dir).env("TMPDIR", dir.path());
        let mut child = node.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let lines = BufReader::new(child.stdout.take().unwrap()).lines();
        App { primary, cold, archive_flags: Vec::new(), engine, child, lines, _dir: dir }
    }

    /// `way` is `read`, `write`, or `transaction` for zeropg's function of that name.
    pub fn send(&mut self, way: &str, sql: &str) -> Value {
        writeln!(self.child.stdin.as_ref().unwrap(), "{}", json!({"way": way, "sql": sql}))
            .unwrap();
        let mut lines = self.lines.by_ref().map(Result::unwrap);
        let line = lines.find(|it| it.starts_with('{')).expect("the app died; see its error above");
        serde_json::from_str(&line).unwrap()
    }

    #[track_caller]
    pub fn must(&mut self, way: &str, sql: &str) -> Value {
        let answer = self.send(way, sql);
        assert!(answer["error"].is_null(), "{} in:\n{sql:.1500}", answer["error"]);
        answer
    }

    /// The rows of the last statement that returns any.
    #[track_caller]
    pub fn read(&mut self, sql: &str) -> Value {
        self.must("read", sql)["rows"].take()
    }

    /// Runs the statements as one commit, and archives it.
    #[track_caller]
    pub fn write(&mut self, sql: &str) -> Written {
        let mut answer = self.must("write", sql);
        let follow = archiver(["archive-wal", "--json"]).args(&self.archive_flags);
        let pass = follow.primary(&self.primary).secondary(&self.cold).run().ok().json();
        Written { seq: answer["commitSeq"].to_string(), rows: answer["rows"].take(), pass }
    }

    pub fn command(&self, args: &[&str]) -> Archiver {
        archiver(args).secondary(&self.cold).arg("--engine-dir").arg(&self.engine)
    }
}

impl Drop for App {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// A secondary whose backup has [`SHOP`], and whose WAL then deletes the orders above 150.
pub struct Shop {
    pub cold: Bucket,
    pub states: Vec<State>,
    engine: PathBuf,
}

impl Shop {
    pub fn on(pglite: &str) -> Shop {
        let name = format!("shop-{}", pglite.replace('.', "-"));
        let states = fixture::cached(&name, SHOP, |bucket, capture| {
            let mut writer = Writer::open_on(pglite, bucket);
            capture(writer.sql(SHOP));
            capture(writer.sql("DELETE FROM shop.orders WHERE id > 150"));
        });
        let cold = Bucket::dir();
        for state in &states {
            archiver(["archive-wal"]).primary(&state.bucket()).secondary(&cold).run().ok();
        }
        Shop { cold, states, engine: peer::app_dir(pglite) }
    }

    pub fn seq(&self, state: usize) -> String {
        self.states[state].commit.seq.to_string()
    }

    pub fn command(&self, args: &[&str]) -> Archiver {
        archiver(args).secondary(&self.cold).arg("--engine-dir").arg(&self.engine)
    }

    /// [`CONTENTS`] of the latest state.
    pub fn contents(&self) -> Value {
        self.command(&["query", "--json", CONTENTS]).run().ok().json()["rows"].take()
    }
}
