//! The true history, which the secondary is checked against.

use std::{collections::BTreeMap, sync::Arc};

use anyhow::{Context, Result};
use bytes::Bytes;

use crate::{
    commit::{Commit, CommitId, Segment},
    postgres::{lsn::Lsn, synthetic::Log},
};

/// The database that the secondary is meant for, and one whose archiver uses it by mistake.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Database {
    Main,
    Other,
}

/// A primary at one commit.
#[derive(Clone)]
pub(super) struct State {
    pub database: Database,
    pub commit: Commit,
    /// Whether a restore began its generation.
    pub is_seeded: bool,
    pub parent: Option<Arc<State>>,
    /// Every whole record up to the commit.
    pub log: Log,
    /// The longer log that its objects hold, if the app wrote on while the snapshot was made.
    pub ahead: Option<Log>,
    pub snapshot: String,
    pub flushed: Lsn,
    pub segments: Vec<Segment>,
    pub objects: BTreeMap<String, Bytes>,
}

impl State {
    pub fn id(&self) -> CommitId<'_> {
        self.commit.id()
    }

    pub fn generation(&self) -> &str {
        &self.commit.generation
    }

    /// This commit, and then each that led to it.
    pub fn ancestors(&self) -> impl Iterator<Item = &State> {
        std::iter::successors(Some(self), |state| state.parent.as_deref())
    }

    pub fn descends_from(&self, commit: CommitId) -> bool {
        self.ancestors().any(|state| state.id() == commit)
    }

    /// The log of a Postgres that starts from this commit's objects.
    pub fn recovered_log(&self) -> &Log {
        self.ahead.as_ref().unwrap_or(&self.log)
    }
}

impl std::fmt::Display for State {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Commit { generation, commit_seq, committed_at, .. } = &self.commit;
        write!(f, "{generation}/{commit_seq} of {committed_at}")
    }
}

/// The bytes of `log` from one address up to another, if it has them.
pub(super) fn wal_between(log: &Log, from: Lsn, to: Lsn) -> Option<&[u8]> {
    let offset = |lsn: Lsn| lsn.0.checked_sub(log.start.0).map(|offset| offset as usize);
    log.bytes.get(offset(from)?..offset(to)?)
}

/// The states that the primaries were in, in order. After a rollback one is there twice.
#[derive(Default, Clone)]
pub(super) struct History(pub Vec<Arc<State>>);

impl History {
    pub fn of(&self, database: Database) -> impl DoubleEndedIterator<Item = &Arc<State>> {
        self.0.iter().filter(move |state| state.database == database)
    }

    /// The main database's state.
    pub fn current(&self) -> &Arc<State> {
        self.of(Database::Main).next_back().unwrap()
    }

    pub fn state(&self, commit: CommitId) -> Result<&Arc<State>> {
        let found = self.0.iter().find(|state| state.id() == commit);
        found.with_context(|| format!("the writer never made the commit {commit:?}"))
    }

    /// The states from when `commit` was made on.
    pub fn since<'a>(&'a self, commit: CommitId<'a>) -> impl Iterator<Item = &'a Arc<State>> {
        self.0.iter().skip_while(move |state| state.id() != commit)
    }

    /// Whether the primary has never been at `state` since `other` was made, nor, if `other` is of
    /// another generation, in that of `state`.
    pub fn is_older(&self, state: &State, other: &State) -> bool {
        match state.generation() == other.generation() {
            true => self.since(other.id()).all(|it| it.id() != state.id()),
            false => self.since(other.id()).all(|it| it.generation() != state.generation()),
        }
    }

    /// Whether the primary has gone back to `state` after it had left it.
    pub fn has_returned_to(&self, state: &State) -> bool {
        self.0.iter().filter(|it| it.id() == state.id()).count() > 1
    }

    pub fn has_rollback(&self) -> bool {
        self.0.iter().any(|state| self.has_returned_to(state))
    }

    /// Whether any generation but the first began without a restore, or has come back.
    pub fn has_new_database(&self) -> bool {
        let is_new = |it: &Arc<State>| it.generation() != self.0[0].generation() && !it.is_seeded;
        self.0.iter().any(is_new) || self.has_returned_generation()
    }

    /// Whether there are two databases, or the main one has gone back to an earlier generation.
    pub fn has_returned_generation(&self) -> bool {
        let mut names = Vec::from_iter(self.0.iter().map(|state| state.generation()));
        names.dedup();
        self.of(Database::Other).next().is_some()
            || (1..names.len()).any(|at| names[..at].contains(&names[at]))
    }
}
