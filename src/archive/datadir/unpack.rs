//! Writes an archive's members into a new directory, and syncs them while the rest is read.

use std::{
    collections::BTreeSet,
    fs::{DirBuilder, File},
    io::Write,
    os::unix::fs::{DirBuilderExt, OpenOptionsExt},
    path::{Path, PathBuf},
    sync::{Arc, Mutex, PoisonError, mpsc},
    thread::{self, JoinHandle},
};

use anyhow::{Result, anyhow};

use crate::{
    archive::{reader::Visitor, tar::Member},
    error::FileContext,
    files,
};

const WRITEBACK_BYTES: u64 = 8 << 20;
/// Syncs that run together share one journal commit.
const SYNC_THREADS: usize = 8;

pub(crate) struct Unpacker {
    root: PathBuf,
    dirs: BTreeSet<PathBuf>,
    current: Option<Open>,
    syncer: Option<Syncer>,
}

struct Open {
    path: PathBuf,
    file: File,
    written: u64,
    written_back: u64,
}

impl Unpacker {
    /// For a directory that need not survive a crash.
    pub fn temporary(root: &Path) -> Self {
        Self { root: root.into(), dirs: BTreeSet::from([root.into()]), current: None, syncer: None }
    }

    pub fn durable(root: &Path) -> Result<Self> {
        Ok(Self { syncer: Some(Syncer::new()?), ..Self::temporary(root) })
    }

    /// Returns once everything is written, and for a durable one on disk.
    pub fn finish(mut self) -> Result<()> {
        self.close();
        let Some(syncer) = self.syncer else { return Ok(()) };
        self.dirs.into_iter().for_each(|dir| syncer.add(dir));
        syncer.finish()
    }

    fn close(&mut self) {
        if let (Some(open), Some(syncer)) = (self.current.take(), &self.syncer) {
            syncer.add(open.path);
        }
    }

    fn make_dir(&mut self, dir: &Path) -> Result<()> {
        if !self.dirs.contains(dir) {
            self.make_dir(files::parent(dir))?;
            DirBuilder::new().mode(0o700).create(dir).file("create", dir)?;
            self.dirs.insert(dir.into());
        }
        Ok(())
    }
}

impl Visitor for Unpacker {
    fn begin(&mut self, member: &Member) -> Result<()> {
        self.close();
        let path = self.root.join(&member.path);
        if member.is_dir {
            return self.make_dir(&path);
        }
        self.make_dir(files::parent(&path))?;
        let file = File::options().write(true).create_new(true).mode(0o600).open(&path);
        let file = file.file("create", &path)?;
        self.current = Some(Open { path, file, written: 0, written_back: 0 });
        Ok(())
    }

    fn write(&mut self, piece: &[u8]) -> Result<()> {
        let Some(open) = &mut self.current else { return Ok(()) };
        open.file.write_all(piece).file("write", &open.path)?;
        open.written += piece.len() as u64;
        if self.syncer.is_some() && open.written - open.written_back >= WRITEBACK_BYTES {
            files::start_writeback(&open.file, open.written);
            open.written_back = open.written;
        }
        Ok(())
    }
}

/// Syncs paths in the background. They are queued by name, so that no limit on open files makes
/// the writer wait; Linux reports a failed writeback to the first sync even so.
struct Syncer {
    queue: mpsc::Sender<PathBuf>,
    threads: Vec<JoinHandle<Result<()>>>,
}

impl Syncer {
    fn new() -> Result<Self> {
        let (queue, paths) = mpsc::channel::<PathBuf>();
        let paths = Arc::new(Mutex::new(paths));
        let spawn = |_| {
            let paths = paths.clone();
            let next = move || paths.lock().unwrap_or_else(PoisonError::into_inner).recv().ok();
            let sync_all = move || std::iter::from_fn(next).try_for_each(|path| files::sync(&path));
            thread::Builder::new().spawn(sync_all)
        };
        Ok(Self { queue, threads: (0..SYNC_THREADS).map(spawn).collect::<Result<_, _>>()? })
    }

    fn add(&self, path: PathBuf) {
        // If every thread has failed, `finish` says why.
        let _ = self.queue.send(path);
    }

    fn finish(self) -> Result<()> {
        drop(self.queue);
        let join = |thread: JoinHandle<_>| thread.join().map_err(|_| anyhow!("a sync failed"))?;
        self.threads.into_iter().try_for_each(join)
    }
}
