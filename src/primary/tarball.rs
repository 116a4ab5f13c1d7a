//! A tarball from PGlite's `dumpDataDir()`, which the app may replace with a newer one at any time.

use std::{
    fs::{self, File},
    io::Read,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    sync::{Arc, Mutex, PoisonError},
    time::Duration,
};

use anyhow::{Context, Result, bail};
use async_trait::async_trait;
use bytes::Bytes;
use futures::{StreamExt, stream, stream::BoxStream};

use super::{
    identity::{self, End},
    manifest::{Manifest, State},
    postgres_version::{self, Found},
    source::{Changed, Contents, Snapshots, Source},
};
use crate::{
    archive::{
        description,
        encryption::Identities,
        inspect::VERSION_FILE,
        overlay::Overlay,
        reader::{self, Inspecting, Visitor},
        rewrite::rewrite,
        tar::{Member, TarReader},
    },
    entry::SourceKind,
    error::{FileContext, damaged},
    files,
    pipeline::blocking::{self, Worker},
    postgres::{
        control::{self, Control, ControlFile},
        log_end::LogScan,
        lsn::Lsn,
        version,
    },
    store::{self, Download},
    time::Time,
};

/// A file that does not read may be one that the app is writing.
const MAX_ATTEMPTS: u32 = 20;
const WRITE_WAIT: Duration = Duration::from_millis(500);
const REPLACED: Changed = Changed("the tarball was replaced");

pub(crate) struct Tarball {
    path: PathBuf,
    /// The file that was last read, and what it held.
    last: Mutex<Option<(FileStamp, Manifest)>>,
}

/// Changes whenever the file is written to or replaced.
#[derive(Clone, Copy, PartialEq)]
struct FileStamp {
    inode: u64,
    size: u64,
    modified: Time,
}

impl FileStamp {
    fn of(path: &Path) -> Result<Self> {
        let meta = fs::metadata(path).file("read", path)?;
        Ok(Self { inode: meta.ino(), size: meta.len(), modified: files::changed_at(&meta) })
    }
}

impl Tarball {
    pub fn new(path: PathBuf) -> Self {
        Self { path, last: Mutex::default() }
    }

    /// Whether PGlite made the file at `path`, as far as its start tells: its names begin with `/`.
    pub fn is_from_pglite(path: &Path) -> bool {
        first_block(path).is_ok_and(|block| block.starts_with(b"/") && is_tar(&block))
    }

    fn last(&self) -> Option<(FileStamp, Manifest)> {
        self.last.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// Whether the file is still the one that `manifest` was read from.
    fn holds(&self, manifest: &Manifest) -> bool {
        let now = FileStamp::of(&self.path).ok();
        self.last().is_some_and(|(stamp, last)| {
            Some(stamp) == now
                && last.commit.commit_seq == manifest.commit.commit_seq
                && last.commit.committed_at == manifest.commit.committed_at
        })
    }
}

/// The start of the tar in a file, which may be gzipped.
fn first_block(path: &Path) -> Result<Vec<u8>> {
    let open = || files::open_regular(path).map(|(file, _)| file).file("read", path);
    let start = |reader: &mut dyn Read| {
        let mut block = Vec::new();
        reader.take(512).read_to_end(&mut block).map(|_| block)
    };
    let inflated = start(&mut flate2::read::GzDecoder::<File>::new(open()?));
    inflated.or_else(|_| start(&mut open().map_err(std::io::Error::other)?)).file("read", path)
}

fn is_tar(block: &[u8]) -> bool {
    block.get(257..262) == Some(b"ustar")
}

fn read_manifest(path: &Path, stamp: FileStamp, worker: &Worker) -> Result<Manifest> {
    if stamp.size == 0 {
        return Err(damaged!(
            "the primary {} is an empty file, not a directory or a tarball",
            path.display()
        ));
    }
    if !is_tar(&first_block(path)?) {
        bail!(
            "the primary {} is not a directory, nor a tarball from dumpDataDir()",
            path.display()
        );
    }
    let open =
        || reader::decode(worker.chunks(store::download_file(path)?.body), &Identities::default());
    let read = || {
        let mut found = StateReader::default();
        let no_further_wal = Overlay::new(None, None, None, Box::new(std::iter::empty()));
        rewrite(open()?, open, no_further_wal, &mut found)?;
        let lacks =
            || damaged!("it lacks {VERSION_FILE} or {}, so it holds no datadir", control::PATH);
        let control = found.control_file()?.ok_or_else(lacks)?;
        let end = match (found.scan, control.control) {
            (Some(scan), _) => End::Read(scan.conclude(&control)),
            (None, Control::Known(cluster, version)) => {
                End::Read(LogScan::new(cluster, version).conclude(&control))
            }
            (None, Control::Unknown(_)) => End::Unreadable(stamp.modified),
        };
        anyhow::Ok(identity::manifest(
            SourceKind::Tarball,
            &control,
            found.description.as_deref(),
            &end,
        ))
    };
    read().with_context(|| format!("cannot read the tarball {}", path.display()))
}

/// Takes from a tar what names its state. [`rewrite`] hands it the WAL in order, in whole pages.
#[derive(Default)]
struct StateReader {
    version: Option<Vec<u8>>,
    control: Option<Vec<u8>>,
    description: Option<Vec<u8>>,
    scan: Option<LogScan>,
    /// Where the next bytes of the current member lie in the log.
    wal_address: Option<Lsn>,
}

impl StateReader {
    fn control_file(&self) -> Result<Option<ControlFile>> {
        let both = self.control.clone().zip(self.version.as_deref());
        both.map(|(bytes, major)| ControlFile::parse(bytes, &version::major_in(major))).transpose()
    }
}

impl Visitor for StateReader {
    fn begin(&mut self, member: &Member) -> Result<()> {
        if let Some(Control::Known(cluster, version)) = self.control()? {
            self.scan.get_or_insert_with(|| LogScan::new(cluster, version));
            self.wal_address = cluster.wal.parse_path(&member.path);
        }
        Ok(())
    }

    fn write(&mut self, pages: &[u8]) -> Result<()> {
        if let Some((scan, address)) = self.scan.as_mut().zip(self.wal_address.as_mut()) {
            scan.push(*address, pages);
            address.0 += pages.len() as u64;
        }
        Ok(())
    }

    fn copy(&mut self, member: &Member, tar: &mut TarReader) -> Result<()> {
        match member.path.as_str() {
            VERSION_FILE => self.version = Some(tar.small_body()?),
            control::PATH => self.control = Some(tar.small_body()?),
            _ => {}
        }
        Ok(())
    }

    fn skip(&mut self, member: &Member, tar: &mut TarReader) -> Result<()> {
        if member.path == description::PATH {
            self.description = Some(tar.small_body()?);
        }
        Ok(())
    }
}

impl Inspecting for StateReader {
    fn control(&mut self) -> Result<Option<Control>> {
        Ok(self.control_file()?.map(|file| file.control))
    }
}

#[async_trait]
impl Source for Tarball {
    async fn state(&self) -> Result<State> {
        for _ in 0..MAX_ATTEMPTS {
            let (path, stamp) = (self.path.clone(), FileStamp::of(&self.path)?);
            if let Some((_, manifest)) = self.last().filter(|(last, _)| *last == stamp) {
                return Ok(State::Committed(manifest));
            }
            let read = blocking::run(move |worker| read_manifest(&path, stamp, &worker)).await;
            if read.is_err() {
                tokio::time::sleep(WRITE_WAIT).await;
            }
            if FileStamp::of(&self.path)? == stamp {
                let manifest = read?;
                *self.last.lock().unwrap_or_else(PoisonError::into_inner) =
                    Some((stamp, manifest.clone()));
                return Ok(State::Committed(manifest));
            }
        }
        bail!("{} keeps changing; write it under another name, and rename it", self.path.display())
    }

    fn contents(self: Arc<Self>) -> Contents {
        Contents::Snapshots(self)
    }

    async fn ignore_if_stale(&self, manifest: &Manifest, error: anyhow::Error) -> Result<()> {
        Changed::ignore(if self.holds(manifest) { error } else { REPLACED.into() })
    }

    async fn check_access(&self, manifest: &Manifest) -> Result<()> {
        self.snapshot(manifest).await.map(drop)
    }

    async fn postgres_version(&self, manifest: &Manifest) -> Result<Option<Found>> {
        postgres_version::read(self.snapshot(manifest).await?).await
    }

    async fn was_written_after(&self, time: Time) -> Result<bool> {
        Ok(FileStamp::of(&self.path)?.modified > time)
    }

    async fn existed_at(&self, _: &Manifest) -> Result<Option<Time>> {
        Ok(Some(FileStamp::of(&self.path)?.modified))
    }

    async fn first_commit_after(&self, _: Lsn, _: &Manifest) -> Result<Option<Time>> {
        Ok(None)
    }
}

#[async_trait]
impl Snapshots for Tarball {
    fn snapshot_url(&self, _: &Manifest) -> String {
        self.path.display().to_string()
    }

    async fn snapshot(&self, manifest: &Manifest) -> Result<Download> {
        let Download { size, body } = store::download_file(&self.path)?;
        let Some((stamp, _)) = self.last().filter(|_| self.holds(manifest)) else {
            return Err(REPLACED.into());
        };
        // A plain tar that is overwritten while it is read can pass every other check.
        let path = self.path.clone();
        let check = stream::once(async move {
            if FileStamp::of(&path)? == stamp { Ok(Bytes::new()) } else { Err(REPLACED.into()) }
        });
        Ok(Download { size, body: body.chain(check).boxed() })
    }

    async fn wal_after_snapshot(&self, _: &Manifest) -> Result<BoxStream<'static, Result<Bytes>>> {
        Ok(stream::empty().boxed())
    }
}
