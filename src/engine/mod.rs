//! Real Postgres on a temporary datadir: PGlite, in a Node child process.
//!
//! The child is given its job as data on standard input, and none of our credentials. It kills
//! itself when that input closes, so it cannot outlive us, however we end.

mod locate;

use std::{
    path::{Path, PathBuf},
    process::Stdio,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, anyhow, bail};
use serde::{Deserialize, Serialize};
use serde_json::json;
use tokio::{
    io::{AsyncBufReadExt, AsyncRead, AsyncWriteExt, BufReader},
    process::Child,
};

use self::locate::Pglite;
use crate::{
    archive::inspect::VERSION_FILE,
    error::{FileContext, damaged},
    pipeline::blocking::Worker,
};

const SCRIPT: &str = include_str!("engine.mjs");
/// Starts each line of the child's output that is meant for us.
const MARK: u8 = 0x1E;
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30 * 60);

/// Which PGlite boots a database, and for how long. It needs Node 20 or later on `PATH`.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct EngineOptions {
    /// The directory in which `npm install` put PGlite. The default is to look in the working
    /// directory, then in `NODE_PATH`, then in the user's cache.
    pub dir: Option<PathBuf>,
    /// The exact version of PGlite. The default is the first one found.
    pub version: Option<String>,
    /// Extensions to load, each by its name or by that of its npm package.
    pub extensions: Vec<String>,
    /// How long Postgres may run. The default is 30 minutes.
    pub timeout: Option<Duration>,
}

/// An engine that is known to be installed.
#[derive(Debug, Clone)]
pub(crate) struct Engine {
    pglite: Pglite,
    options: EngineOptions,
}

#[derive(Serialize)]
#[serde(tag = "kind", rename_all = "lowercase")]
pub(crate) enum Task {
    /// Folds the WAL into the tables, and shuts down cleanly.
    Checkpoint,
    /// Reads every table, then runs the checks.
    Drill { checks: Vec<String> },
}

/// What Postgres reported.
#[derive(Default)]
pub(crate) struct Session {
    pub postgres_version: String,
    /// From the start of Node to the first answer.
    pub boot_time: Duration,
    /// The user's tables, and any catalog that could not be read.
    pub tables: Vec<Table>,
    pub checks: Vec<Check>,
    /// Those that the database has and the engine lacks.
    pub missing_extensions: Vec<String>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Table {
    pub name: String,
    pub rows: u64,
    pub error: Option<String>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Check {
    pub sql: String,
    /// The start of the first row.
    pub result: Option<String>,
    pub error: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
enum Reply {
    Step(String),
    Booted(String),
    MissingExtension(String),
    Table(Table),
    Check(Check),
    Failed { blame: Blame, message: String },
    Done,
}

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum Blame {
    Engine,
    Database,
}

impl Engine {
    /// Call it before anything is downloaded, so that a missing engine costs no time.
    pub async fn find(options: &EngineOptions) -> Result<Self> {
        locate::check_version(options)?;
        locate::check_node(options).await?;
        Ok(Self { pglite: locate::pglite(options)?, options: options.clone() })
    }

    pub fn version(&self) -> &str {
        &self.pglite.version
    }

    /// Boots Postgres on `datadir`, which changes it. When this returns, the child is dead.
    pub fn run(&self, worker: &Worker, datadir: &Path, task: &Task) -> Result<Session> {
        // Without this file PGlite would create an empty database, and all would seem well.
        let version_file = datadir.join(VERSION_FILE);
        let version = std::fs::read_to_string(&version_file).file("read", &version_file)?;
        let utf8 = |path: &Path| {
            let text = std::path::absolute(path)?.into_os_string().into_string();
            text.map_err(|path| anyhow!("Node cannot use the path {path:?}, which is not UTF-8"))
        };
        let job = json!({
            "modules": utf8(&self.pglite.modules)?,
            "datadir": utf8(datadir)?,
            "postgresVersion": version.trim(),
            "extensions": self.options.extensions,
            "task": task,
        });

        let mut node = locate::node();
        node.args(["--input-type=module", "--eval", SCRIPT]).env("NODE_PATH", &self.pglite.modules);
        // In a group of its own, a Ctrl-C reaches us alone and is not taken for a crash.
        node.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).process_group(0);
        let mut child = node.spawn().context("cannot start `node`")?;
        let limit = self.options.timeout.unwrap_or(DEFAULT_TIMEOUT);
        let mut step = String::from("starting");
        let outcome = worker.wait(async {
            let talk = self.converse(&mut child, format!("{job}\n"), &mut step);
            Ok(tokio::time::timeout(limit, talk).await)
        });
        // The caller is about to remove or read the datadir.
        tokio::runtime::Handle::current().block_on(child.kill()).context("cannot stop `node`")?;
        outcome?.unwrap_or_else(|_| {
            let limit = humantime::format_duration(limit);
            bail!("Postgres timed out after {limit} while {step}; see --engine-timeout")
        })
    }

    async fn converse(&self, child: &mut Child, job: String, step: &mut String) -> Result<Session> {
        let started = Instant::now();
        let pipes = child.stdin.take().zip(child.stdout.take()).zip(child.stderr.take());
        let ((mut stdin, stdout), stderr) = pipes.context("`node` has no pipes")?;
        let complaint = tokio::spawn(last_complaint(stderr));
        // If the child is dead already, how it died says more than a broken pipe.
        let _ = stdin.write_all(job.as_bytes()).await;
        let Pglite { modules, version } = &self.pglite;
        let engine = format!("PGlite {version} in {}", modules.display());

        let mut session = Session::default();
        let mut lines = BufReader::new(stdout).split(b'\n');
        while let Some(line) = lines.next_segment().await? {
            let Some(reply) = line.strip_prefix(&[MARK]) else { continue };
            match serde_json::from_slice(reply).context("cannot understand the engine's reply")? {
                Reply::Step(next) => *step = next,
                Reply::Booted(version) => {
                    (session.postgres_version, session.boot_time) = (version, started.elapsed());
                }
                Reply::MissingExtension(name) => session.missing_extensions.push(name),
                Reply::Table(table) => session.tables.push(table),
                Reply::Check(check) => session.checks.push(check),
                Reply::Failed { blame: Blame::Database, message } => {
                    return Err(damaged!("{message}"));
                }
                Reply::Failed { blame: Blame::Engine, message } => {
                    bail!("{engine} failed while {step}: {message}")
                }
                Reply::Done => return Ok(session),
            }
        }
        let status = child.wait().await?;
        let why = complaint.await?.unwrap_or_else(|| "it may have run out of memory".into());
        bail!("{engine} died while {step} ({status}): {why}")
    }
}

/// Drains the child's standard error, and keeps the last line that names an error.
async fn last_complaint(stderr: impl AsyncRead + Unpin) -> Option<String> {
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
