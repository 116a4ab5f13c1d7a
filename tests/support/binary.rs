//! Running `archiver` as a user would, in an environment that holds nothing of the host's.

use std::ffi::{OsStr, OsString};
use std::fmt;
use std::fs::{self, File};
use std::path::Path;
use std::process::{Child, Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::TempDir;

use super::{Bucket, server::refusing_endpoint, wait_until};

/// `archiver ARGS`. Add to it, then [`Archiver::run`] or [`Archiver::spawn`].
pub fn archiver(args: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Archiver {
    let home = tempfile::tempdir().unwrap();
    let path = home.path().to_owned();
    Archiver { words: vec![env!("CARGO_BIN_EXE_archiver").into()], env: vec![], home }
        .args(args)
        .env("PATH", std::env::var_os("PATH").unwrap_or_default())
        .env("HOME", &path)
        .env("TMPDIR", &path)
        // Whatever a test forgets to set, no request leaves this process's own sockets.
        .env("AWS_EC2_METADATA_DISABLED", "true")
        .env("GCE_METADATA_HOST", refusing_endpoint().trim_start_matches("http://"))
        .env("AWS_ENDPOINT_URL", refusing_endpoint())
        .env("AWS_REGION", "us-east-1")
        .env("AWS_ACCESS_KEY_ID", "nobody")
        .env("AWS_SECRET_ACCESS_KEY", "nobody-secret")
}

/// `backup-once --json`
pub fn backup(primary: &Bucket, secondary: &Bucket) -> Archiver {
    archiver(["backup-once", "--json"]).primary(primary).secondary(secondary)
}

/// `list --json`
pub fn list(secondary: &Bucket) -> Archiver {
    archiver(["list", "--json"]).secondary(secondary)
}

/// `prune --json`
pub fn prune(secondary: &Bucket) -> Archiver {
    archiver(["prune", "--json"]).secondary(secondary)
}

/// `restore --json --into`
pub fn restore(secondary: &Bucket, into: impl AsRef<Path>) -> Archiver {
    archiver(["restore", "--json", "--into"]).arg(into.as_ref()).secondary(secondary)
}

#[must_use = "call run or spawn"]
pub struct Archiver {
    words: Vec<OsString>,
    env: Vec<(OsString, OsString)>,
    home: TempDir,
}

impl Archiver {
    pub fn arg(self, arg: impl AsRef<OsStr>) -> Self {
        self.args([arg])
    }

    pub fn args(mut self, args: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Self {
        self.words.extend(args.into_iter().map(|arg| arg.as_ref().into()));
        self
    }

    /// A later value replaces an earlier one.
    pub fn env(mut self, name: impl AsRef<OsStr>, value: impl AsRef<OsStr>) -> Self {
        self.env.push((name.as_ref().into(), value.as_ref().into()));
        self
    }

    pub fn env_remove(mut self, name: &str) -> Self {
        self.env.retain(|(set, _)| set != name);
        self
    }

    /// `--primary URL`, and the `PRIMARY_*` variables that reach it.
    pub fn primary(self, bucket: &Bucket) -> Self {
        self.store("--primary", "PRIMARY_", bucket)
    }

    /// `--secondary URL`, and the `SECONDARY_*` variables that reach it.
    pub fn secondary(self, bucket: &Bucket) -> Self {
        self.store("--secondary", "SECONDARY_", bucket)
    }

    /// `--copy-to URL`, and the `COPY_*` variables that reach it.
    pub fn copy_to(self, bucket: &Bucket) -> Self {
        self.store("--copy-to", "COPY_", bucket)
    }

    fn store(mut self, flag: &str, prefix: &str, bucket: &Bucket) -> Self {
        for (name, value) in bucket.env() {
            self = self.env(format!("{prefix}{name}"), value);
        }
        self.args([flag, bucket.url()])
    }

    /// Puts a wrapper command before the binary.
    pub fn under(mut self, wrapper: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Self {
        self.words.splice(..0, wrapper.into_iter().map(|word| word.as_ref().into()));
        self
    }

    #[track_caller]
    pub fn run(self) -> Run {
        self.spawn().wait()
    }

    pub fn spawn(self) -> Running {
        let output = |name| File::create(self.home.path().join(name)).unwrap();
        let child = Command::new(&self.words[0])
            .args(&self.words[1..])
            .env_clear()
            .envs(self.env)
            .current_dir(self.home.path())
            .stdin(Stdio::null())
            .stdout(output("stdout"))
            .stderr(output("stderr"))
            .spawn()
            .unwrap();
        Running {
            command: self.words.join(" ".as_ref()).to_string_lossy().into(),
            child,
            home: self.home,
        }
    }
}

/// A running `archiver`, which is killed when this is dropped.
pub struct Running {
    command: String,
    child: Child,
    home: TempDir,
}

impl Running {
    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    pub fn has_exited(&mut self) -> bool {
        self.child.try_wait().unwrap().is_some()
    }

    /// What it has logged so far.
    pub fn stderr(&self) -> String {
        self.output("stderr")
    }

    #[track_caller]
    pub fn wait_for_log(&mut self, text: &str) {
        wait_until(&format!("the log says {text:?}"), || {
            let exited = self.has_exited();
            let log = self.stderr();
            assert!(!exited || log.contains(text), "no {text:?} in:\n{log}");
            log.contains(text)
        });
    }

    #[track_caller]
    pub fn wait(mut self) -> Run {
        wait_until(&format!("`{}` exits", self.command), || self.has_exited());
        let run = Run {
            code: self.child.wait().unwrap().code(),
            stdout: self.output("stdout"),
            stderr: self.stderr(),
            command: self.command.clone(),
        };
        assert!(!run.stderr.contains("panicked at"), "it panicked\n{run}");
        run
    }

    /// A crash: SIGKILL.
    pub fn kill(self) -> Run {
        self.signal(Signal::KILL);
        self.wait()
    }

    fn output(&self, name: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.home.path().join(name)).unwrap()).into()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// A finished run. The assertions chain, and show the command and all its output when they fail.
pub struct Run {
    /// `None` if a signal ended it.
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
    command: String,
}

impl Run {
    #[track_caller]
    pub fn ok(self) -> Self {
        self.exits(0)
    }

    #[track_caller]
    pub fn exits(self, code: i32) -> Self {
        assert_eq!(self.code, Some(code), "wrong exit code\n{self}");
        self
    }

    /// Exits with `code`, an error and no result.
    #[track_caller]
    pub fn fails(self, code: i32) -> Self {
        let run = self.exits(code);
        assert!(run.stdout.is_empty(), "a result after an error\n{run}");
        assert!(!run.stderr.is_empty(), "no error message\n{run}");
        run
    }

    /// Standard error holds `text`, in any case.
    #[track_caller]
    pub fn says(self, text: &str) -> Self {
        let found = self.stderr.to_lowercase().contains(&text.to_lowercase());
        assert!(found, "standard error lacks {text:?}\n{self}");
        self
    }

    /// Standard output holds `text`.
    #[track_caller]
    pub fn prints(self, text: &str) -> Self {
        let found = self.stdout.contains(text);
        assert!(found, "standard output lacks {text:?}\n{self}");
        self
    }

    /// Standard output, which must be one JSON object.
    #[track_caller]
    pub fn json(&self) -> Value {
        match serde_json::from_str(&self.stdout) {
            Ok(object @ Value::Object(_)) => object,
            _ => panic!("standard output is not one JSON object\n{self}"),
        }
    }

    /// The commands that its messages offer, each as the words after `archiver`.
    pub fn hints(&self) -> Vec<Vec<String>> {
        let commands = self.stderr.lines().filter_map(|line| line.strip_prefix("    archiver "));
        commands.map(|command| shlex::split(command).unwrap()).collect()
    }

    /// The index entry of a `backup-once` that succeeded with this `outcome`.
    #[track_caller]
    pub fn outcome(self, outcome: &str) -> Value {
        let run = self.ok();
        let mut result = run.json();
        assert_eq!(result["outcome"], outcome, "wrong outcome\n{run}");
        result["backup"].take()
    }
}

impl fmt::Display for Run {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "$ {}\nexit code {:?}", self.command, self.code)?;
        write!(f, "--- stdout\n{:.4000}\n--- stderr\n{:.8000}", self.stdout, self.stderr)
    }
}
