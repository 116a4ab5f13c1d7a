//! A window: a run of WAL chunks with none missing, and the backups that it can be laid over.

use serde::Serialize;

use super::ArchivedCommit;
use crate::{
    commit::Point,
    entry::{Encryption, Entry},
    postgres::lsn::Lsn,
    secondary::{index::WalRange, wal::header::WindowHeader},
    time::Time,
};

/// What the follower wrote as one window is two here if a chunk in its middle is lost.
#[derive(Debug, Clone)]
pub(crate) struct Window {
    pub header: WindowHeader,
    /// The chunks that are there, and the LSN before which their WAL is pruned or lost.
    pub chunks: WalRange,
    /// What is wrong with the chunks just before these.
    pub broken_before: Option<String>,
    /// The last commit that is wholly in it.
    pub reached: Option<Point>,
    /// When the follower saw the primary at that commit.
    pub observed_at: Option<Time>,
    pub encryptions: Vec<Encryption>,
    /// The highest rank among the backups whose commit numbers lie in the window.
    pub ranked_at: Option<Time>,
    /// The earliest base, the earliest sound one, and those near the target that the catalog was
    /// loaded for, in order. Other backups may be bases too, but each takes reading to confirm.
    pub bases: Vec<Base>,
    /// The keys of backups that have a commit number of this window, but another commit.
    pub contradicted: Vec<String>,
}

/// A backup whose object is there, and whose commit the window shows.
///
/// A primary that is rolled back uses its commit numbers, LSNs and fencing tokens a second time, and
/// the follower need not have noticed. So numbers alone do not make a backup a base.
#[derive(Debug, Clone)]
pub(crate) struct Base {
    pub backup: Entry,
    /// The first commit that it can be restored to. That is its own, unless its files are ahead
    /// of it: then it is the next one archived, and `None` until there is one.
    pub from: Option<Point>,
    /// The chunks that a restore from it reads, and where it starts in them.
    pub chunks: WalRange,
}

/// Any time, LSN or commit from one point to the other can be restored.
#[derive(Debug, Clone, Serialize)]
pub(crate) struct Range {
    pub from: Point,
    pub to: Point,
}

impl std::fmt::Display for Range {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} to {} of generation {}", self.from, self.to, self.to.generation)
    }
}

impl Window {
    pub fn generation(&self) -> &str {
        &self.header.generation
    }

    /// Its last commit. `None` if a prune has let the whole window go.
    pub fn end(&self) -> Option<&Point> {
        self.reached.as_ref().filter(|end| self.chunks.lsn <= end.lsn)
    }

    pub fn archived(&self) -> Option<ArchivedCommit> {
        let point = self.end()?.clone();
        Some(ArchivedCommit { observed_at: self.observed_at.unwrap_or(point.committed_at), point })
    }

    /// The base that serves from the earliest commit on.
    pub fn first_base(&self) -> Option<&Base> {
        let starts = self.bases.iter().filter_map(|it| Some((it, it.from.as_ref()?.commit_seq)));
        starts.min_by_key(|(_, from)| *from).map(|(base, _)| base)
    }

    /// `None` if nothing in it can be restored.
    pub fn range(&self) -> Option<Range> {
        Some(Range { from: self.first_base()?.from.clone()?, to: self.end()?.clone() })
    }

    pub fn has_sound_base(&self) -> bool {
        self.bases.iter().any(|base| base.from.is_some() && base.backup.damaged.is_none())
    }

    /// Where a restore from `backup` starts to read the chain. It overlaps the backup's own WAL.
    pub fn start_for(&self, backup: &Entry) -> Lsn {
        backup.start_lsn.unwrap_or(Lsn(0)).max(self.header.start_lsn)
    }
}
