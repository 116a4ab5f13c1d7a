//! A commit of the primary: its identity, its place in the WAL, and the segment that holds it.

use std::cmp::Ordering;

use serde::{Deserialize, Serialize};

use crate::{
    postgres::lsn::Lsn,
    time::{self, Stamp, Time},
};

/// What makes a commit itself. The fencing token is no part of it: it can change on its own.
pub(crate) type CommitId<'a> = (&'a str, u64, Time);

/// The order of two commits of one generation, where the counter and the writer's clock agree.
pub(crate) fn succession(a: CommitId, b: CommitId) -> Option<Ordering> {
    let order = a.1.cmp(&b.1);
    (a.0 == b.0 && order == a.2.cmp(&b.2)).then_some(order)
}

/// The state from which `restore` seeded a generation. A bare archive does not tell it.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub(crate) struct RestoredFrom {
    pub generation: Option<String>,
    pub commit_seq: Option<u64>,
}

impl std::fmt::Display for RestoredFrom {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.commit_seq.zip(self.generation.as_ref()) {
            Some((seq, generation)) => write!(f, "commit {seq} of generation {generation}"),
            None => f.write_str("a bare archive"),
        }
    }
}

/// A commit of the primary, as a manifest names it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Commit {
    pub generation: String,
    pub commit_seq: u64,
    pub committed_at: Stamp,
    pub fencing_token: u64,
}

impl Commit {
    pub fn id(&self) -> CommitId<'_> {
        (&self.generation, self.commit_seq, self.committed_at.time())
    }
}

/// A commit of the primary, and where it ends in the WAL.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Point {
    pub generation: String,
    pub commit_seq: u64,
    #[serde(serialize_with = "time::serialize")]
    pub committed_at: Time,
    pub lsn: Lsn,
}

impl Point {
    /// Its place among backups' keys, which have a commit's time to the second.
    pub fn key_order(&self) -> (i64, u64) {
        (self.committed_at.timestamp(), self.commit_seq)
    }

    pub fn id(&self) -> CommitId<'_> {
        (&self.generation, self.commit_seq, self.committed_at)
    }

    pub fn succession(&self, other: &Self) -> Option<Ordering> {
        succession(self.id(), other.id())
    }
}

impl std::fmt::Display for Point {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let at = Stamp::from(self.committed_at);
        write!(f, "commit {} ({at}, LSN {})", self.commit_seq, self.lsn)
    }
}

/// The raw WAL bytes from `start_lsn` up to `end_lsn`.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Segment {
    pub key: String,
    pub start_lsn: Lsn,
    pub end_lsn: Lsn,
    pub crc32: u32,
}

impl Segment {
    pub fn size(&self) -> u64 {
        self.end_lsn.0 - self.start_lsn.0
    }
}
