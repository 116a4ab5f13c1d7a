//! A PGlite datadir, which is only read, and whose app may be running.
//!
//! A running datadir cannot be told from a killed one, and nothing can ask it for a checkpoint.
//! [`copy`] says how it is backed up all the same. Archiving its WAL between backups would take a
//! [`log::Log`] that is kept reading, as [`wal_copy`] keeps one for the time of a backup.

pub(crate) mod copy;
mod files;
mod log;
mod pages;
mod root;
mod wal_copy;

use std::{
    path::{Path, PathBuf},
    sync::{Arc, Mutex, PoisonError},
};

use anyhow::{Result, bail};
use async_trait::async_trait;

use self::{
    log::{Ending, Log},
    root::Root,
};
use super::{
    identity::End,
    manifest::{Manifest, State},
    postgres_version::Found,
    source::{Changed, Contents, Source},
};
use crate::{
    archive::inspect::VERSION_FILE,
    entry::Entry,
    error::FileContext,
    files::{open_regular, unless_gone},
    pipeline::blocking,
    postgres::{control, log_end::LogScan, lsn::Lsn},
    time::Time,
};

const MAX_ATTEMPTS: u32 = 10;

#[derive(Clone)]
pub(crate) struct Datadir {
    path: PathBuf,
    /// PGlite checkpoints only after a gigabyte of WAL, which a daemon must not read at each check.
    last_scan: Arc<Mutex<Option<LogScan>>>,
}

impl Datadir {
    pub fn new(path: PathBuf) -> Self {
        Self { path, last_scan: Arc::default() }
    }

    /// Whether `path` is a datadir. One that has lost either file is still known by the other.
    pub fn is_at(path: &Path) -> bool {
        [VERSION_FILE, control::PATH].iter().any(|name| path.join(name).exists())
    }

    /// Fails unless the files that tell which database it is are sound. It reads no WAL.
    pub async fn check_identity(&self) -> Result<()> {
        self.with_root(|_| Ok(())).await
    }

    /// Whether it is another database than the one that a restore wrote into its directory.
    pub async fn has_replaced_a_restore(&self) -> Result<bool> {
        self.with_root(|root| Ok(root.has_replaced_a_restore())).await
    }

    async fn with_root<T: Send + 'static>(
        &self,
        work: impl FnOnce(Root) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let path = self.path.clone();
        blocking::run(move |_| work(Root::open(&path)?)).await
    }

    /// Reads `pg_control` and the WAL after its checkpoint, and no table.
    fn read_manifest(&self) -> Result<Manifest> {
        let mut last_scan = self.last_scan.lock().unwrap_or_else(PoisonError::into_inner);
        for _ in 0..MAX_ATTEMPTS {
            let root = Root::open(&self.path)?;
            let Some(mut log) = Log::new(&root) else {
                return Ok(root.manifest(&root.control, &End::Unreadable(root.last_written()?)));
            };
            if let Some(earlier) = last_scan.take() {
                log.continue_from(earlier)?;
            }
            if let Ending::Reached(control, end) = log.read_to_end(&mut |_, _| Ok(()))? {
                *last_scan = Some(log.scan);
                return Ok(root.manifest(&control, &End::Read(end)));
            }
        }
        bail!("checkpoints in {} kept removing its WAL before it was read", self.path.display())
    }
}

#[async_trait]
impl Source for Datadir {
    async fn state(&self) -> Result<State> {
        let datadir = self.clone();
        blocking::run(move |_| datadir.read_manifest()).await.map(State::Committed)
    }

    fn contents(self: Arc<Self>) -> Contents {
        Contents::Datadir(self.path.clone())
    }

    async fn ignore_if_stale(&self, _: &Manifest, error: anyhow::Error) -> Result<()> {
        if Self::is_at(&self.path) { Changed::ignore(error) } else { Ok(()) }
    }

    async fn check_access(&self, _: &Manifest) -> Result<()> {
        self.with_root(|root| {
            root.members()?.iter().filter(|member| !member.is_dir).try_for_each(|member| {
                let path = root.path.join(&member.path);
                unless_gone(open_regular(&path)).file("read", &path).map(drop)
            })
        })
        .await
    }

    async fn postgres_version(&self, _: &Manifest) -> Result<Option<Found>> {
        let found = |root: Root| Found { control: Some(root.control.control), major: root.major };
        self.with_root(move |root| Ok(Some(found(root)))).await
    }

    async fn has_forked_from(&self, last: &Entry, manifest: &Manifest) -> Result<bool> {
        let Some(record) = last.last_record else { return Ok(false) };
        if manifest.flush_lsn == Some(record.end_lsn) {
            let scan = self.last_scan.lock().unwrap_or_else(PoisonError::into_inner);
            let ours = scan.as_ref().and_then(|scan| scan.last_record).map(|it| it.id());
            return Ok(ours.is_some_and(|it| it.end_lsn == record.end_lsn && it != record));
        }
        self.with_root(move |root| Log::new(&root).map_or(Ok(false), |log| log.lacks(record))).await
    }

    async fn was_written_after(&self, time: Time) -> Result<bool> {
        self.with_root(move |root| Ok(root.last_written()? > time)).await
    }

    async fn existed_at(&self, _: &Manifest) -> Result<Option<Time>> {
        self.with_root(|root| Ok(root.control.created_at())).await
    }

    async fn first_commit_after(&self, archived: Lsn, manifest: &Manifest) -> Result<Option<Time>> {
        let end = manifest.flush_lsn;
        self.with_root(move |root| {
            let Some(log) = Log::new(&root) else { return Ok(None) };
            let found = log.find(archived, |it| it.commit_time.is_some() || Some(it.end) >= end)?;
            // A restart writes WAL and commits nothing, so that nothing has waited yet.
            Ok(found.map(|record| record.commit_time.unwrap_or_else(chrono::Utc::now)))
        })
        .await
    }
}
