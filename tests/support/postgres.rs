//! Native Postgres, which `tests/native/tools.sh` installs.

use std::{
    fs,
    path::Path,
    process::{Child, Command, Stdio},
};

use rustix::process::{Pid, Signal, geteuid, kill_process};
use tempfile::TempDir;

use super::{tools::tool, wait_until};

fn command(program: &str) -> Command {
    let mut command = Command::new(tool("postgres").join("bin").join(program));
    command.env_clear().stdin(Stdio::null());
    command
}

/// Runs `psql` or `pg_dump`, and returns what it printed, or its error.
pub fn client(program: &str, args: &[&str]) -> Result<String, String> {
    let output = command(program).args(args).env("PGCLIENTENCODING", "UTF8").output().unwrap();
    match output.status.success() {
        true => Ok(String::from_utf8(output.stdout).unwrap()),
        false => Err(String::from_utf8_lossy(&output.stderr).into()),
    }
}

/// A server on a Unix socket in a directory of its own.
pub struct Postgres {
    child: Child,
    dir: TempDir,
}

impl Postgres {
    pub fn start() -> Postgres {
        let dir = tempfile::tempdir().unwrap();
        let data = dir.path().join("data");
        let mut initdb = server_command("initdb");
        initdb.args([
            "--username=postgres",
            "--auth=trust",
            "--encoding=UTF8",
            "--no-locale",
            "--no-sync",
        ]);
        let output = initdb.arg(&data).output().unwrap();
        assert!(output.status.success(), "initdb: {}", String::from_utf8_lossy(&output.stderr));
        let mut postgres = server_command("postgres");
        postgres.args(["-F", "--listen_addresses=", "-D"]).arg(data).arg("-k").arg(dir.path());
        let server = Postgres { child: postgres.stderr(Stdio::null()).spawn().unwrap(), dir };
        wait_until("Postgres answers", || {
            client("psql", &[&server.url("postgres"), "-c", ""]).is_ok()
        });
        server
    }

    fn url(&self, database: &str) -> String {
        format!("postgresql:///{database}?user=postgres&host={}", self.dir.path().display())
    }

    /// Creates a database, and returns its URL.
    pub fn database(&self, name: &str) -> String {
        client("psql", &[&self.url("postgres"), "-c", &format!("CREATE DATABASE \"{name}\"")])
            .unwrap();
        self.url(name)
    }

    #[track_caller]
    pub fn load(&self, url: &str, sql: &str) {
        let file = self.dir.path().join("script.sql");
        fs::write(&file, sql).unwrap();
        self.load_file(url, &file);
    }

    #[track_caller]
    pub fn load_file(&self, url: &str, file: &Path) {
        client("psql", &[url, "-Xq", "-v", "ON_ERROR_STOP=1", "-f", file.to_str().unwrap()])
            .unwrap();
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        let _ = kill_process(Pid::from_child(&self.child), Signal::QUIT);
        let _ = self.child.wait();
    }
}

/// The server refuses to run as root, so there it runs in a user namespace that calls root `nobody`.
fn server_command(program: &str) -> Command {
    if !geteuid().is_root() {
        return command(program);
    }
    let mut unshare = Command::new("unshare");
    unshare.args(["--user", "--map-user=65534", "--map-group=65534"]);
    unshare.arg(command(program).get_program()).stdin(Stdio::null());
    unshare
}
