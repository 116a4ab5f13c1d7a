//! Reads from a base backup what the WAL cannot tell: the system catalogs, and `pg_xact`.

use std::{
    collections::{BTreeMap, BTreeSet},
    io::{self, Read, Seek, Write},
    ops::Range,
    path::Path,
};

use anyhow::{Context, Result};
use tempfile::SpooledTempFile;

use super::{HistoryOptions, spool};
use crate::{
    archive::{reader::Visitor, tar::Member},
    catalog::window::Base,
    error::{FileContext, damaged},
    postgres::{
        body::FileId,
        changes::{CatalogPages, SystemCatalog},
        lsn::Lsn,
        transaction::CommitLog,
        version::Layout,
        wal::WalLayout,
    },
    secondary::Secondary,
};

/// The most that Postgres puts in one file.
const MAX_FILE_BYTES: u64 = 1 << 30;
/// Once for the maps of files, once for `pg_class`, and once for the catalogs that it names.
const MAX_READS: usize = 3;

pub(super) struct BaseState {
    pub version: &'static Layout,
    pub pages: CatalogPages,
    pub redo: Lsn,
    /// The base's own WAL from `redo` to where the archived WAL takes over.
    pub own_wal: SpooledTempFile,
}

/// An archive is a stream, so one whose catalogs `VACUUM FULL` has moved is read again for them.
pub(super) async fn read(
    secondary: &Secondary,
    base: &Base,
    layout: WalLayout,
    options: &HistoryOptions,
) -> Result<BaseState> {
    let redo = base.backup.start_lsn.unwrap_or(base.chunks.lsn);
    let mut moved = BTreeSet::new();
    for _ in 0..MAX_READS {
        let own_wal = OwnWal {
            layout,
            wanted: redo.0..base.chunks.lsn.0,
            bytes: spool::file(&options.scratch_dir),
            dir: options.scratch_dir.as_path().into(),
        };
        let collector =
            Collector { moved, own_wal, files: BTreeMap::new(), current: Current::Skipped };
        let stored = secondary.open_archive(&base.backup).await?.with_progress(&options.progress);
        let (findings, _, mut collector) = stored.inspect(&options.identities, collector).await?;
        let major = findings.postgres_version;
        let version = Layout::of_major(&major)
            .with_context(|| format!("this archiver does not know Postgres {major}; upgrade it"))?;
        let (pages, missing) = collector.catalogs(version, redo)?;
        if missing.is_subset(&collector.moved) {
            let mut own_wal = collector.own_wal.bytes;
            own_wal.rewind()?;
            return Ok(BaseState { version, pages, redo, own_wal });
        }
        moved = &collector.moved | &missing;
    }
    Err(damaged!("its system catalogs contradict each other"))
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum File {
    Relation(FileId),
    /// A database's `pg_filenode.map`.
    Map(u32),
    Commits(u32),
}

impl File {
    fn at(path: &str) -> Option<Self> {
        let Some(path) = path.strip_prefix("base/") else {
            return CommitLog::file_at(path).map(Self::Commits);
        };
        let (database, name) = path.split_once('/')?;
        let database = database.parse().ok()?;
        Some(match name {
            "pg_filenode.map" => Self::Map(database),
            _ => Self::Relation(FileId { database, number: name.parse().ok()? }),
        })
    }
}

struct Collector {
    /// The catalogs' files that an earlier read found to have other numbers than at first.
    moved: BTreeSet<FileId>,
    files: BTreeMap<File, SpooledTempFile>,
    own_wal: OwnWal,
    current: Current,
}

enum Current {
    Skipped,
    Kept(File),
    /// With the address of its next byte.
    Wal(u64),
}

struct OwnWal {
    layout: WalLayout,
    /// What is still to come. A base has its WAL files in order.
    wanted: Range<u64>,
    bytes: SpooledTempFile,
    dir: Box<Path>,
}

impl Visitor for Collector {
    fn begin(&mut self, member: &Member) -> Result<()> {
        let is_wanted = |file: &File| match file {
            File::Relation(id) => {
                SystemCatalog::with_oid(id.number).is_some() || self.moved.contains(id)
            }
            File::Map(_) | File::Commits(_) => true,
        };
        let file =
            File::at(&member.path).filter(is_wanted).filter(|_| member.size <= MAX_FILE_BYTES);
        self.current = match (file, self.own_wal.layout.parse_path(&member.path)) {
            (Some(file), _) => Current::Kept(file),
            (_, Some(start)) => Current::Wal(start.0),
            _ => Current::Skipped,
        };
        Ok(())
    }

    fn write(&mut self, piece: &[u8]) -> Result<()> {
        match &mut self.current {
            Current::Skipped => {}
            Current::Kept(file) => {
                let dir = &self.own_wal.dir;
                let bytes = self.files.entry(*file).or_insert_with(|| spool::file(dir));
                bytes.write_all(piece).file(spool::WRITING, dir)?;
            }
            Current::Wal(address) => {
                let OwnWal { wanted, bytes, dir, .. } = &mut self.own_wal;
                let (start, end) = (*address, *address + piece.len() as u64);
                *address = end;
                if !wanted.is_empty() && (start..end).contains(&wanted.start) {
                    let stop = end.min(wanted.end);
                    let part = &piece[(wanted.start - start) as usize..(stop - start) as usize];
                    bytes.write_all(part).file(spool::WRITING, dir)?;
                    wanted.start = stop;
                }
            }
        }
        Ok(())
    }
}

impl Collector {
    /// The catalogs that were collected, and the files of those that were passed over.
    fn catalogs(
        &mut self,
        version: &'static Layout,
        redo: Lsn,
    ) -> io::Result<(CatalogPages, BTreeSet<FileId>)> {
        let (mut commits, mut mapped) = (CommitLog::default(), Vec::new());
        for (file, spooled) in &mut self.files {
            spooled.rewind()?;
            let mut whole = || {
                let mut bytes = Vec::new();
                spooled.read_to_end(&mut bytes).map(|_| bytes)
            };
            match *file {
                File::Commits(number) => commits.add_file(number, whole()?),
                File::Map(database) => mapped.extend(
                    SystemCatalog::mapped_files(&whole()?)
                        .map(|(catalog, number)| (FileId { database, number }, catalog)),
                ),
                File::Relation(_) => {}
            }
        }
        let (mut pages, mut missing) = (CatalogPages::new(version, commits, redo), BTreeSet::new());
        let mut add = |pages: &mut CatalogPages, files: Vec<(FileId, SystemCatalog)>| {
            files.into_iter().try_for_each(|(id, catalog)| {
                if let Some(spooled) = self.files.remove(&File::Relation(id)) {
                    return pages.add_file(id, catalog, spooled);
                }
                missing.extend((id.number != catalog as u32).then_some(id));
                pages.add_file(id, catalog, io::empty())
            })
        };
        add(&mut pages, mapped)?;
        let unmapped = pages.unmapped_files();
        add(&mut pages, unmapped)?;
        Ok((pages, missing))
    }
}
