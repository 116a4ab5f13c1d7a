//! One run of Node, and the protocol that `js/main.mjs` and `js/replies.mjs` speak.
//!
//! The child is given its job as data on standard input, and none of our credentials. It kills
//! itself when that input closes, so it cannot outlive us, however we end.

use std::{
    collections::HashMap,
    env, io,
    path::Path,
    process::Stdio,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, anyhow, bail};
use serde::Deserialize;
use serde_json::json;
use tokio::{
    io::{AsyncBufReadExt, AsyncRead, AsyncWriteExt, BufReader},
    process::{Child, Command},
};

use super::{
    Session,
    lines::{self, Package},
    locate::Pglite,
    tasks::{MODULES, Task},
};
use crate::{
    error::{damaged, usage},
    pipeline::blocking::Worker,
};

const MAIN: &str = include_str!("js/main.mjs");
/// Starts each line of the child's output that is meant for us.
const MARK: u8 = 0x1E;
pub(super) const MIN_NODE: u32 = 20;

pub(super) struct Job<'a, T> {
    pub pglite: &'a Pglite,
    /// The datadir and its major version. Without one, an empty database is booted in memory.
    pub datadir: Option<(&'a Path, u32)>,
    /// The extensions that the user named.
    pub extensions: &'a [String],
    pub timeout: Duration,
    pub task: &'a T,
}

pub(super) enum Outcome {
    Done(Session),
    /// The database has these extensions, whose packages are in the table and are not installed.
    /// The task has done nothing yet.
    NeedsExtensions(Vec<String>),
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
enum Reply<Event> {
    Step(String),
    Booted(String),
    NeedsExtensions(Vec<String>),
    MissingExtension(String),
    Event(Event),
    Failed { source: FailureSource, message: String },
    Done,
}

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum FailureSource {
    Engine,
    Database,
    Usage,
    /// All works, and what was asked cannot be done.
    Statement,
}

/// `node`, with none of our variables but the two that a version manager needs to find it.
fn node() -> Command {
    let kept = ["PATH", "HOME"].into_iter().filter_map(|name| Some((name, env::var_os(name)?)));
    let mut node = Command::new("node");
    node.env_clear().envs(kept).kill_on_drop(true);
    node
}

/// Why Node cannot be used, if it cannot.
pub(super) async fn node_problem() -> Result<Option<String>> {
    let output = match node().arg("--version").stdin(Stdio::null()).output().await {
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            return Ok(Some("`node` is not on PATH".into()));
        }
        output => output.context("cannot start `node`")?,
    };
    let version = String::from_utf8_lossy(&output.stdout);
    Ok(match lines::numbers(version.trim_start_matches('v')).first() {
        Some(&major) if major >= MIN_NODE.into() => None,
        _ => Some(format!("`node --version` says {:?}", version.trim())),
    })
}

impl<T: Task> Job<'_, T> {
    /// When this returns, the child is dead.
    pub fn run(
        &self,
        worker: &Worker,
        on_event: &mut impl FnMut(T::Event) -> Result<()>,
    ) -> Result<Outcome> {
        let input = self.input()?;
        let mut node = node();
        node.args(["--input-type=module", "--eval", MAIN]).env("NODE_PATH", &self.pglite.modules);
        // In a group of its own, a Ctrl-C reaches us alone and is not taken for a crash.
        node.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).process_group(0);
        let mut child = node.spawn().context("cannot start `node`")?;
        let mut step = String::from("starting");
        let outcome = worker.wait(async {
            let exchange = self.exchange(&mut child, input, &mut step, on_event);
            Ok(tokio::time::timeout(self.timeout, exchange).await)
        });
        // The caller is about to remove or read the datadir.
        tokio::runtime::Handle::current().block_on(child.kill()).context("cannot stop `node`")?;
        outcome?.unwrap_or_else(|_| {
            let limit = humantime::format_duration(self.timeout);
            bail!("Postgres timed out after {limit} while {step}; see --engine-timeout")
        })
    }

    fn input(&self) -> Result<String> {
        let utf8 = |path: &Path| {
            let text = std::path::absolute(path)?.into_os_string().into_string();
            text.map_err(|path| anyhow!("Node cannot use the path {path:?}, which is not UTF-8"))
        };
        let packages = lines::packages_of(&self.pglite.version).into_iter();
        let installable: Vec<_> = packages.map(|Package(name)| name).collect();
        let job = json!({
            "sources": MODULES.iter().copied().collect::<HashMap<_, _>>(),
            "modules": utf8(&self.pglite.modules)?,
            "datadir": self.datadir.map(|(path, _)| utf8(path)).transpose()?,
            "postgres": self.datadir.map(|(_, major)| major),
            "extensions": self.extensions,
            "installable": installable,
            "task": T::MODULE,
            "input": self.task,
        });
        Ok(format!("{job}\n"))
    }

    async fn exchange(
        &self,
        child: &mut Child,
        input: String,
        step: &mut String,
        on_event: &mut impl FnMut(T::Event) -> Result<()>,
    ) -> Result<Outcome> {
        let started = Instant::now();
        let pipes = child.stdin.take().zip(child.stdout.take()).zip(child.stderr.take());
        let ((mut stdin, stdout), stderr) = pipes.context("`node` has no pipes")?;
        let last_error = tokio::spawn(last_error_line(stderr));
        // If the child is dead already, how it died says more than a broken pipe.
        let _ = stdin.write_all(input.as_bytes()).await;
        let Pglite { modules, version } = self.pglite;
        let engine = format!("PGlite {version} in {}", modules.display());

        let mut session = Session {
            pglite: self.pglite.clone(),
            postgres_version: String::new(),
            boot_time: Duration::ZERO,
        };
        let mut lines = BufReader::new(stdout).split(b'\n');
        while let Some(line) = lines.next_segment().await? {
            let Some(reply) = line.strip_prefix(&[MARK]) else { continue };
            match serde_json::from_slice(reply).context("cannot understand the engine's reply")? {
                Reply::Step(next) => *step = next,
                Reply::Booted(version) => {
                    (session.postgres_version, session.boot_time) = (version, started.elapsed());
                }
                Reply::NeedsExtensions(names) => return Ok(Outcome::NeedsExtensions(names)),
                Reply::MissingExtension(name) => {
                    let problem = format!(
                        "the database uses the extension {name}, which {engine} lacks; install its \
                         npm package there, and name that with --extension"
                    );
                    if T::NEEDS_EVERY_EXTENSION {
                        bail!(problem);
                    }
                    tracing::warn!("{problem}");
                }
                Reply::Event(event) => on_event(event)?,
                Reply::Failed { source, message } => {
                    return Err(match source {
                        FailureSource::Engine => anyhow!("{engine} failed while {step}: {message}"),
                        FailureSource::Database => damaged!("{message}"),
                        FailureSource::Usage => usage!("{message}"),
                        FailureSource::Statement => anyhow!("{message}"),
                    });
                }
                Reply::Done => return Ok(Outcome::Done(session)),
            }
        }
        let status = child.wait().await?;
        let why = last_error.await?.unwrap_or_else(|| "it may have run out of memory".into());
        bail!("{engine} died while {step} ({status}): {why}")
    }
}

/// Drains the child's standard error, and keeps the last line that names an error.
async fn last_error_line(stderr: impl AsyncRead + Unpin) -> Option<String> {
    let (mut lines, mut last) = (BufReader::new(stderr).split(b'\n'), None);
    while let Ok(Some(line)) = lines.next_segment().await {
        // Node quotes the failing line, which in PGlite is a whole minified file.
        let line: String = String::from_utf8_lossy(&line).trim().chars().take(300).collect();
        tracing::debug!("node: {line}");
        if last.is_none() || line.to_lowercase().contains("error") {
            last = Some(line).filter(|line| !line.is_empty());
        }
    }
    last
}
