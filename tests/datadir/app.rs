//! A bank on plain PGlite, in a process of its own.

use std::{
    io::{BufRead, BufReader, Lines, Write},
    path::Path,
    process::{Child, ChildStdout, Command, Stdio},
};

use serde_json::{Value, json};

use crate::support::{tools::repo_path, *};

pub const PGLITE: &str = "0.5.17";

/// Dropping it kills the app.
pub struct App {
    child: Child,
    lines: Lines<BufReader<ChildStdout>>,
}

impl App {
    pub fn start(pglite: &str) -> App {
        let mut node = Command::new("node");
        node.arg("--wasm-tiering-budget=100000000").arg(repo_path("tests/datadir/app.mjs"));
        node.arg(peer::app_dir(pglite)).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut child = node.spawn().unwrap();
        let lines = BufReader::new(child.stdout.take().unwrap()).lines();
        App { child, lines }
    }

    /// An app that has opened `datadir`, or created it.
    pub fn on(pglite: &str, datadir: &Bucket) -> App {
        let mut app = App::start(pglite);
        app.ask("open", datadir.url());
        app
    }

    #[track_caller]
    pub fn ask(&mut self, request: &str, argument: impl Into<Value>) -> Value {
        let line = json!([request, argument.into()]);
        writeln!(self.child.stdin.as_ref().unwrap(), "{line}").unwrap();
        let answer = self.lines.by_ref().map(Result::unwrap).find(|it| it.starts_with('{'));
        let answer =
            answer.unwrap_or_else(|| panic!("the app died at {line}; see its error above"));
        serde_json::from_str::<Value>(&answer).unwrap()["answer"].take()
    }

    /// Commits `count` more transfers, and returns the number of the last.
    pub fn transfer(&mut self, count: u32) -> u64 {
        self.ask("transfer", count).as_u64().unwrap()
    }

    /// Boots `datadir`, runs `amcheck`, checks the books, and returns the number of the last transfer.
    #[track_caller]
    pub fn audit(&mut self, datadir: impl AsRef<Path>) -> u64 {
        self.ask("audit", datadir.as_ref().to_str()).as_u64().unwrap()
    }

    pub fn close(mut self) {
        self.ask("close", ());
    }
}

impl Drop for App {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
