//! Copies a datadir that may be in use, as a base backup of Postgres does.
//!
//! `pg_control` is read first, and that one is stored, so recovery replays all that happened during
//! the copy. The files follow, however they change meanwhile. The WAL comes last, from the control
//! file's redo point to where it ends after the last file. A thread copies it all along.
//!
//! Recovery mends nothing if the control file says "shut down", or if whole pages are not logged.
//! Then a copy counts only if no file changed.

use std::path::PathBuf;

use anyhow::Result;

use super::{
    files::FileCopier,
    log::{Ending, Log},
    pages::PageReader,
    root::{Fingerprint, Root},
    wal_copy::{SharedWal, WalCopy},
};
use crate::{
    archive::{datadir::pack, reader::Visitor, tar::Member},
    entry::Codec,
    pipeline::{
        blocking::{self, Worker},
        progress::Progress,
    },
    postgres::{control::ControlFile, log_end::LogEnd, wal},
    primary::{
        identity::{self, End},
        manifest::Manifest,
        source::Changed,
    },
};

const REPLACED: Changed = Changed("the datadir was deleted or replaced");
const MISSED_WAL: Changed = Changed("a checkpoint removed WAL before it was copied");
const STARTED: Changed = Changed("the app started during the copy");
const NOT_LOGGED: Changed = Changed(
    "the datadir changed, and with full_page_writes off or wal_level minimal only an idle one can \
     be copied",
);
const UNKNOWN_VERSION: Changed = Changed(
    "the datadir changed, and on an unknown version of Postgres only an idle one can be copied",
);

/// A copy that has yet to be made.
pub(crate) struct DatadirCopy {
    pub path: PathBuf,
    /// The state that the datadir was last seen in.
    pub seen: Manifest,
    pub scratch_dir: Option<PathBuf>,
    pub progress: Progress,
}

/// What a copy holds.
pub(crate) struct Copied {
    /// A later state than the one that was seen, if the app wrote on.
    pub manifest: Manifest,
    /// What is wrong with the datadir, besides what its archive shows.
    pub damage: Option<String>,
}

impl DatadirCopy {
    /// The codec that suits the tables, and about how large the tar will be.
    pub async fn estimate(&self) -> Result<(Codec, u64)> {
        let path = self.path.clone();
        blocking::run(move |_| {
            let members = Root::open(&path)?.members()?;
            let bytes = members.iter().map(|member| member.size).sum();
            // The table that is sampled may be dropped meanwhile.
            Ok((pack::choose_codec(&path, &members).unwrap_or(Codec::Gzip), bytes))
        })
        .await
    }

    /// Hands the datadir's members to `out`. After an error, what `out` has is of no use.
    pub fn run(&self, worker: &Worker, out: &mut dyn Visitor) -> Result<Copied> {
        let root = Root::open(&self.path)?;
        let mut files = FileCopier::new(&root, out, worker, &self.progress);
        let mut copied = match Log::new(&root) {
            Some(log) => self.copy_with_wal(log, &mut files)?,
            None => copy_idle(&mut files)?,
        };
        let (now, seen) = (&copied.manifest.commit, &self.seen.commit);
        // Postgres logs what it deletes. Anything else that does is removing the datadir.
        let is_being_deleted = files.missed_a_file && now.commit_seq == seen.commit_seq;
        let is_other = now.generation != identity::origin(&seen.generation)
            || now.commit_seq < seen.commit_seq && copied.damage.is_none();
        if !root.is_in_place()? || is_other || is_being_deleted {
            return Err(REPLACED.into());
        }
        copied.manifest.commit.generation.clone_from(&seen.generation);
        Ok(copied)
    }

    fn copy_with_wal<'a>(&self, log: Log<'a>, files: &mut FileCopier<'a, '_>) -> Result<Copied> {
        let root = files.root;
        let wal = SharedWal::new(WalCopy::new(log, self.scratch_dir.as_deref())?);
        let mut pages = PageReader::new(root, &wal);
        let mut before = Vec::new();
        wal.follow_during(|| {
            before = root.fingerprint()?;
            let members = root.members()?.into_iter().filter(|it| !wal::is_file(&it.path));
            files.copy(members.collect(), Some(&mut pages))
        })?;

        wal.with(|wal| {
            let (control, end) = finish_wal(root, wal, &before)?;
            match end.damage {
                None => wal.write_files(end.time.timestamp().max(0) as u64, files.out)?,
                Some(_) => files.copy(damaged_wal(root, &wal.log)?, None)?,
            }
            let damage = end.damage.clone().or_else(|| pages.check_wal_reaches(end.readable_to));
            Ok(Copied { manifest: root.manifest(&control, &End::Read(end)), damage })
        })
    }
}

/// Copies the last of the WAL, and fails unless replaying it will mend the files that were read.
/// `before` is from before the first of them.
fn finish_wal(
    root: &Root,
    wal: &mut WalCopy,
    before: &Fingerprint,
) -> Result<(ControlFile, LogEnd)> {
    let Ending::Reached(control, mut end) = wal.finish()? else { return Err(MISSED_WAL.into()) };
    if control != root.control || root.fingerprint()? != *before {
        if root.control.is_shut_down() {
            return Err(STARTED.into());
        }
        if !(root.control.logs_every_write()
            && control.logs_every_write()
            && wal.logs_every_write()?)
        {
            return Err(NOT_LOGGED.into());
        }
    }
    if !wal.has_first_page() && end.damage.is_none() {
        if control != root.control {
            return Err(MISSED_WAL.into());
        }
        end.damage = Some("the WAL file of the last checkpoint has a bad first page".into());
    }
    Ok((control, end))
}

/// For a version of Postgres whose WAL we cannot read.
fn copy_idle(files: &mut FileCopier) -> Result<Copied> {
    let root = files.root;
    let (before, last_written) = (root.fingerprint()?, root.last_written()?);
    files.copy(root.members()?, None)?;
    if root.current_control()? != root.control || root.fingerprint()? != before {
        return Err(UNKNOWN_VERSION.into());
    }
    Ok(Copied {
        manifest: root.manifest(&root.control, &End::Unreadable(last_written)),
        damage: None,
    })
}

/// The files that may hold live WAL. They are stored as they are, so that a repair has all of them.
fn damaged_wal(root: &Root, log: &Log) -> Result<Vec<Member>> {
    let (layout, mut live) = (log.layout(), Vec::new());
    for member in root.members()? {
        let Some(start) = layout.parse_path(&member.path) else { continue };
        if start >= layout.file_of(log.scan.cluster.redo)
            && (start <= log.scan.end() || log.is_in_use(start)?)
        {
            live.push(member);
        }
    }
    Ok(live)
}
