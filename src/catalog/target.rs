//! The ways to name a state of the database.

use std::cmp::Ordering;

use super::window::Range;
use crate::{
    commit::Point,
    entry::Entry,
    postgres::lsn::Lsn,
    time::{Stamp, Time},
};

/// Which state of the database is wanted.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Select {
    /// The newest backup. Archived WAL may hold later commits.
    #[default]
    Newest,
    /// The commit with this number.
    Seq(u64),
    /// The backup with this key.
    Key(String),
    /// The state at this time.
    Time(chrono::DateTime<chrono::Utc>),
    /// The state at this position in the archived WAL. Postgres prints it as two halves in hex.
    Lsn(u64),
    /// The last archived commit, from a backup or from WAL.
    Latest,
    /// The backup that is pinned under this name.
    Pin(String),
    /// The state just before the transaction with this XID, as `archiver history` shows it.
    Before(u32),
}

/// What a command asks of the catalog.
#[derive(Debug, Clone, Default)]
pub(crate) struct Target {
    pub select: Select,
    pub generation: Option<String>,
    /// The recipients whose secret keys are at hand. Of two ways to one state, they choose.
    pub keys: Vec<String>,
}

impl Target {
    /// The point in the WAL that it names, if it names one.
    pub fn position(&self) -> Option<Position> {
        match self.select {
            Select::Seq(seq) => Some(Position::Seq(seq)),
            Select::Time(time) => Some(Position::Time(time)),
            Select::Lsn(lsn) => Some(Position::Lsn(Lsn(lsn))),
            Select::Newest
            | Select::Key(_)
            | Select::Pin(_)
            | Select::Before(_)
            | Select::Latest => None,
        }
    }

    pub fn allows(&self, generation: &str) -> bool {
        self.generation.as_deref().is_none_or(|wanted| wanted == generation)
    }

    /// Whether a base that serves from the commit `from` on would do for it.
    pub fn fits_base(&self, backup: &Entry, from: &Point) -> bool {
        self.allows(backup.generation())
            && self.position().is_none_or(|position| position.compare(from).is_le())
            && (self.keys.is_empty() || backup.encryption().may_open(&self.keys))
    }

    /// The flags that ask for it.
    pub fn flags(&self) -> Vec<String> {
        let flag = |name: &str, value: &dyn ToString| vec![name.to_owned(), value.to_string()];
        let select = match &self.select {
            Select::Newest => Vec::new(),
            Select::Latest => vec!["--latest".into()],
            Select::Seq(seq) => flag("--seq", seq),
            Select::Before(xid) => flag("--before", xid),
            Select::Key(key) => flag("--key", key),
            Select::Pin(name) => flag("--pin", name),
            Select::Time(time) => flag("--to-time", &Stamp::from(*time)),
            Select::Lsn(lsn) => flag("--to-lsn", &Lsn(*lsn)),
        };
        let generation = self.generation.iter().flat_map(|name| flag("--generation", name));
        select.into_iter().chain(generation).collect()
    }
}

/// Where replay of the WAL stops.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Position {
    /// After every transaction that committed by then, up to the first that did not.
    Time(Time),
    /// After every transaction whose commit record ends by there.
    Lsn(Lsn),
    Seq(u64),
}

impl Position {
    /// How a commit stands to the position: `Less` if it is before it.
    pub fn compare(self, commit: &Point) -> Ordering {
        match self {
            Self::Time(time) => commit.committed_at.cmp(&time),
            Self::Lsn(lsn) => commit.lsn.cmp(&lsn),
            Self::Seq(seq) => commit.commit_seq.cmp(&seq),
        }
    }

    pub fn is_within(self, Range { from, to }: &Range) -> bool {
        self.compare(from).is_le() && self.compare(to).is_ge()
    }
}

impl std::fmt::Display for Position {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Time(time) => write!(f, "the time {}", Stamp::from(*time)),
            Self::Lsn(lsn) => write!(f, "LSN {lsn}"),
            Self::Seq(seq) => write!(f, "commit {seq}"),
        }
    }
}
