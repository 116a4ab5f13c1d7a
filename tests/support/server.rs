//! Server processes on loopback that cannot outlive the test process.

use std::ffi::OsStr;
use std::fs;
use std::net::{TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::LazyLock;

use tokio::net::TcpSocket;

use super::wait_until;

/// Statics are never dropped and a killed test runs no code, so a shell does the cleaning up,
/// when the pipe on its standard input closes.
const SUPERVISOR: &str = r#"
trap '' INT TERM
exec 3<&0
"$@" >server.log 2>&1 </dev/null &
server=$!
{ read -r _ <&3; kill -KILL "$server"; } &
watcher=$!
wait "$server"
kill -KILL "$watcher"
touch server.exited
read -r _
rm -f $SERVER_LEFTOVERS
rm -rf "$PWD"
"#;

/// Ends when it is dropped or the test process ends, and its directory goes with it.
pub struct Server {
    supervisor: Child,
    dir: PathBuf,
}

impl Server {
    /// Runs `program` in a new directory that holds `files`, with only `PATH` and `env` set.
    /// `SERVER_LEFTOVERS` in `env` names files elsewhere to remove at the end, separated by spaces.
    pub fn spawn(
        program: &Path,
        args: impl IntoIterator<Item = impl AsRef<OsStr>>,
        env: &[(&str, &str)],
        files: &[(&str, &str)],
    ) -> Server {
        let dir = tempfile::tempdir().unwrap().keep();
        for (name, text) in files {
            fs::write(dir.join(name), text).unwrap();
        }
        let supervisor = Command::new("sh")
            .args(["-c", SUPERVISOR, "supervisor"])
            .arg(program)
            .args(args)
            .current_dir(&dir)
            .env_clear()
            .env("PATH", std::env::var_os("PATH").unwrap_or_default())
            .env("HOME", &dir)
            .env("TMPDIR", &dir)
            .env("AWS_EC2_METADATA_DISABLED", "true")
            .envs(env.iter().copied())
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        Server { supervisor, dir }
    }

    /// Fails with the server's log if it exits first.
    #[track_caller]
    pub fn wait_until(&self, what: &str, mut holds: impl FnMut() -> bool) {
        wait_until(what, || {
            let exited = self.dir.join("server.exited").exists();
            assert!(!exited, "the server exited before {what}:\n{}", self.log());
            holds()
        });
    }

    #[track_caller]
    pub fn wait_for_port(&self, port: u16) {
        self.wait_until("it listens", || TcpStream::connect(("127.0.0.1", port)).is_ok());
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.dir.join("server.log")).unwrap_or_default()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // `wait` closes the supervisor's standard input first.
        let _ = self.supervisor.wait();
    }
}

/// Distinct free ports. They lie below the range that the kernel gives to outgoing connections,
/// so that none is taken before the server binds it.
pub fn free_ports<const N: usize>() -> [u16; N] {
    let held: [TcpListener; N] = std::array::from_fn(|_| {
        (0..1000)
            .find_map(|_| TcpListener::bind(("127.0.0.1", fastrand::u16(12_000..32_000))).ok())
            .expect("a free port")
    });
    held.map(|listener| listener.local_addr().unwrap().port())
}

/// A store that is down: a port that this process holds and never listens on.
pub fn refusing_endpoint() -> String {
    static SOCKET: LazyLock<TcpSocket> = LazyLock::new(|| {
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
        socket
    });
    format!("http://{}", SOCKET.local_addr().unwrap())
}
