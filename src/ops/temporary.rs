//! A restored copy of the database that exists only to run one task of the engine.

use std::{
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use anyhow::{Result, anyhow};
use serde::Serialize;

use super::restore::{RestoreOptions, RestoreReport, restore};
use crate::{
    archive::encryption::Identities,
    commit::Point,
    engine::{Engine, EngineOptions, Session, tasks::Task},
    error::{self, ErrorKind},
    files::{self, Scratch},
    pipeline::blocking::{self, Worker},
    postgres::lsn::Lsn,
    secondary::Secondary,
    time::{self, Time},
};

const DATADIR: &str = "data";
/// The size of a WAL file, which Postgres removes again if it cannot write it whole.
const MIN_FREE_BYTES: u64 = 16 << 20;

/// It is decrypted, and is removed when this is dropped.
pub(crate) struct TemporaryCopy {
    scratch: Scratch,
    pub report: RestoreReport,
    pub restore_time: Duration,
}

impl TemporaryCopy {
    pub async fn restore(
        secondary: &Secondary,
        options: &RestoreOptions,
        scratch_dir: Option<PathBuf>,
    ) -> Result<Self> {
        let scratch = blocking::run(move |_| Scratch::new(scratch_dir.as_deref())).await?;
        let started = Instant::now();
        let restored = restore(secondary, scratch.path().join(DATADIR), options).await;
        let report = restored.map_err(|error| error.0)?;
        Ok(Self { scratch, report, restore_time: started.elapsed() })
    }

    pub fn datadir(&self) -> PathBuf {
        self.scratch.path().join(DATADIR)
    }

    /// A private directory that goes when the copy does.
    pub fn scratch_dir(&self) -> &Path {
        self.scratch.path()
    }

    /// Runs `task`, removes the copy, and returns the task's events.
    pub async fn run<T>(self, engine: Engine, task: T) -> Result<(Session, Vec<T::Event>)>
    where
        T: Task<Event: Send> + Send + 'static,
    {
        blocking::run(move |worker| {
            let mut events = Vec::new();
            let session = self.run_blocking(&worker, &engine, &task, |event| {
                events.push(event);
                Ok(())
            })?;
            Ok((session, events))
        })
        .await
    }

    /// Runs `task`, and passes on each event as it comes.
    pub fn run_blocking<T: Task>(
        &self,
        worker: &Worker,
        engine: &Engine,
        task: &T,
        on_event: impl FnMut(T::Event) -> Result<()>,
    ) -> Result<Session> {
        engine.run(worker, &self.datadir(), task, on_event).map_err(|error| self.blame_disk(error))
    }

    /// Postgres fails in many ways on a full disk, and some of them look like damage.
    fn blame_disk(&self, error: anyhow::Error) -> anyhow::Error {
        let free = rustix::fs::statvfs(self.scratch.path()).map(|it| it.f_bavail * it.f_frsize);
        if error::kind(&error) == ErrorKind::Usage || !free.is_ok_and(|it| it < MIN_FREE_BYTES) {
            return error;
        }
        anyhow!(
            "there is next to no space left in {}; free some, or choose another place with \
             --scratch-dir: {error:#}",
            files::parent(self.scratch.path()).display()
        )
    }
}

/// Where none is installed, the error has the command that installs one for these backups.
pub(crate) async fn find_engine(
    secondary: &Secondary,
    options: &EngineOptions,
    identities: &Identities,
) -> Result<Engine> {
    let identity = (!identities.is_empty()).then_some(["--identity", "FILE"]);
    let install = secondary.command("engine install").with(identity.into_iter().flatten());
    Engine::find(&EngineOptions { install_command: Some(install), ..options.clone() }).await
}

/// Which state is restored, where to, and what boots it.
#[derive(Debug, Clone)]
pub(crate) struct TemporaryOptions {
    pub restore: RestoreOptions,
    pub engine: EngineOptions,
    pub scratch_dir: Option<PathBuf>,
    /// The default is the database that has the app's tables.
    pub database: Option<String>,
}

impl TemporaryOptions {
    /// Finds the engine first, so that having none costs no download.
    pub async fn prepare(&self, secondary: &Secondary) -> Result<(Engine, TemporaryCopy)> {
        let engine = find_engine(secondary, &self.engine, &self.restore.identities).await?;
        let copy = TemporaryCopy::restore(secondary, &self.restore, self.scratch_dir.clone());
        Ok((engine, copy.await?))
    }
}

/// The state that a copy is in.
#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct State {
    pub generation: String,
    /// The last commit that is wholly in it.
    pub commit_seq: u64,
    /// Whether it has transactions of the next commit too.
    pub past_commit: bool,
    #[serde(serialize_with = "time::serialize")]
    pub time: Time,
    pub lsn: Lsn,
}

impl State {
    pub fn of(report: &RestoreReport) -> Self {
        let Point { generation, commit_seq, committed_at, lsn } = report.backup.point();
        let backup = Self { generation, commit_seq, past_commit: false, time: committed_at, lsn };
        let Some(end) = report.stop_point.as_ref().map(|it| it.stopped_at) else { return backup };
        let (commit_seq, past_commit) = (end.commit_seq, end.past_commit);
        Self { commit_seq, past_commit, time: end.time, lsn: end.lsn, ..backup }
    }
}

impl std::fmt::Display for State {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let (place, seq) = (if self.past_commit { "part of " } else { "" }, self.commit_seq);
        write!(
            f,
            "{place}commit {} of {}",
            seq + u64::from(self.past_commit),
            time::show(self.time)
        )
    }
}
