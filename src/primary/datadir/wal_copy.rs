//! Keeps a copy of the WAL that a backup needs, since any checkpoint may remove the original.

use std::{
    io::{self, Read, Seek, SeekFrom, Write},
    path::{Path, PathBuf},
    sync::{Mutex, PoisonError, mpsc},
    thread,
    time::Duration,
};

use anyhow::{Result, anyhow};
use tempfile::SpooledTempFile;

use super::log::{Ending, Log};
use crate::{
    archive::{reader::Visitor, tar::Member},
    error::FileContext,
    pipeline::chunks::CHUNK_BYTES,
    postgres::{PAGE, images::PageImages, lsn::Lsn, wal::is_own_page},
};

/// More than this goes into a file that has no name, and so is never left behind.
const MAX_MEMORY_BYTES: usize = 8 << 20;
const WAL_POLL_INTERVAL: Duration = Duration::from_millis(10);

pub(super) struct WalCopy<'a> {
    pub log: Log<'a>,
    spool: Spool,
    /// Postgres checks the first page of each file that it opens. `None` if it would refuse it.
    first_page: Option<Vec<u8>>,
    /// Brought up to date only when it is needed.
    images: PageImages,
}

/// The bytes of the log from `start` on.
struct Spool {
    file: SpooledTempFile,
    dir: PathBuf,
    start: Lsn,
}

impl<'a> WalCopy<'a> {
    pub fn new(log: Log<'a>, scratch_dir: Option<&Path>) -> Result<Self> {
        let cluster = log.scan.cluster;
        let file_start = cluster.wal.file_of(cluster.redo);
        let first_pages = log.pages_at(file_start)?.filter(|it| is_own_page(it, file_start));
        let dir = scratch_dir.map_or_else(std::env::temp_dir, PathBuf::from);
        let file = tempfile::spooled_tempfile_in(MAX_MEMORY_BYTES, &dir);
        Ok(Self {
            log,
            spool: Spool { file, dir, start: cluster.redo.page() },
            first_page: first_pages.map(|pages| pages[..PAGE].to_vec()),
            images: PageImages::new(cluster),
        })
    }

    pub fn catch_up(&mut self) -> Result<()> {
        self.log.read_on(&mut |address, bytes| self.spool.write(address, bytes))
    }

    pub fn finish(&mut self) -> Result<Ending> {
        self.log.read_to_end(&mut |address, bytes| self.spool.write(address, bytes))
    }

    pub fn has_first_page(&self) -> bool {
        self.first_page.is_some()
    }

    /// The pages that the log has whole. Postgres logs a page before it writes it, so this covers
    /// every write that had begun when the copy last caught up.
    pub fn images(&mut self) -> Result<&PageImages> {
        let end = self.log.scan.end();
        while let Some(address) = self.images.next().filter(|address| *address < end) {
            let mut bytes = vec![0; (end.0 - address.0).min(CHUNK_BYTES as u64) as usize];
            self.spool.read(address, &mut bytes)?;
            self.images.push(address, &bytes);
        }
        Ok(&self.images)
    }

    /// Whether replay can mend any page that was read while it was written.
    pub fn logs_every_write(&mut self) -> Result<bool> {
        Ok(!self.log.scan.has_unlogged_writes && !self.images()?.lacks_any)
    }

    /// Writes whole files, with zeros before the redo point's page and after the last record.
    pub fn write_files(&mut self, mtime: u64, out: &mut dyn Visitor) -> Result<()> {
        let (layout, end) = (self.log.layout(), self.log.scan.end());
        let first_file = layout.file_of(self.spool.start);
        let mut buffer = vec![0; CHUNK_BYTES.min(layout.file_bytes as usize)];
        for address in
            (first_file.0..end.0.next_multiple_of(layout.file_bytes)).step_by(buffer.len())
        {
            if address.is_multiple_of(layout.file_bytes) {
                out.begin(&Member::file(layout.path(Lsn(address)), layout.file_bytes, mtime))?;
            }
            buffer.fill(0);
            if let Some(page) = &self.first_page
                && address == first_file.0
                && first_file < self.spool.start
            {
                buffer[..PAGE].copy_from_slice(page);
            }
            let live = address.max(self.spool.start.0)..end.0.min(address + buffer.len() as u64);
            if !live.is_empty() {
                let part = (live.start - address) as usize..(live.end - address) as usize;
                self.spool.read(Lsn(live.start), &mut buffer[part])?;
            }
            out.write(&buffer)?;
        }
        Ok(())
    }
}

/// The copy of the WAL, which two threads use.
pub(super) struct SharedWal<'a>(Mutex<WalCopy<'a>>);

impl<'a> SharedWal<'a> {
    pub fn new(copy: WalCopy<'a>) -> Self {
        Self(Mutex::new(copy))
    }

    pub fn with<T>(&self, work: impl FnOnce(&mut WalCopy<'a>) -> T) -> T {
        work(&mut self.0.lock().unwrap_or_else(PoisonError::into_inner))
    }

    /// Runs `work`, and copies the WAL meanwhile.
    pub fn follow_during(&self, work: impl FnOnce() -> Result<()>) -> Result<()> {
        thread::scope(|scope| {
            let (working, finished) = mpsc::channel::<()>();
            let follower = thread::Builder::new().spawn_scoped(scope, move || {
                loop {
                    self.with(WalCopy::catch_up)?;
                    if finished.recv_timeout(WAL_POLL_INTERVAL)
                        != Err(mpsc::RecvTimeoutError::Timeout)
                    {
                        return anyhow::Ok(());
                    }
                }
            })?;
            let result = work();
            drop(working);
            result.and(follower.join().map_err(|_| anyhow!("the thread that copies WAL failed"))?)
        })
    }
}

impl Spool {
    fn write(&mut self, address: Lsn, bytes: &[u8]) -> Result<()> {
        self.at(address, |file| file.write_all(bytes))
    }

    /// Leaves the rest of `buffer` as it is where the log skips to the next file.
    fn read(&mut self, address: Lsn, mut buffer: &mut [u8]) -> Result<()> {
        self.at(address, |file| {
            io::copy(&mut file.take(buffer.len() as u64), &mut buffer).map(drop)
        })
    }

    fn at(
        &mut self,
        address: Lsn,
        work: impl FnOnce(&mut SpooledTempFile) -> io::Result<()>,
    ) -> Result<()> {
        let moved = self.file.seek(SeekFrom::Start(address.0 - self.start.0));
        let done = moved.and_then(|_| work(&mut self.file));
        done.file("keep a copy of the WAL (see --scratch-dir) in", &self.dir)
    }
}
