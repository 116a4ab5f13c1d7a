//! Why a window cannot go on.

use crate::{commit::Point, entry::Entry, postgres::lsn::Lsn};

#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub(super) enum GapReason {
    #[error("the primary started generation {0}")]
    NewGeneration(String),
    #[error("the primary's WAL changed its layout")]
    NewLayout,
    #[error("the primary was rolled back to commit {0}")]
    RolledBack(u64),
    #[error("the primary has another history before {0}")]
    OtherHistory(Lsn),
    #[error("the primary has another history than the base before {0}")]
    OtherHistoryThanBase(Lsn),
    #[error("the primary no longer holds the WAL from {0}")]
    Compacted(Lsn),
    #[error("the primary's WAL stops at {0}: {1}")]
    BadRecord(Lsn, &'static str),
    #[error("the WAL record at {0} is over the limit of {1} MiB")]
    RecordTooLarge(Lsn, u64),
    #[error("no base backup was left for the WAL")]
    NoBase,
    #[error("the archived WAL is gone")]
    ChainGone,
    #[error("{0}")]
    BrokenChain(String),
    #[error("the recipients changed")]
    NewRecipients,
}

impl GapReason {
    /// False if a window from `base` on follows the one that `reached` with nothing in between.
    pub fn loses_commits(&self, reached: Option<&Point>, base: &Entry) -> bool {
        *self != Self::NewRecipients || reached.is_none_or(|it| it.id() != base.commit_id())
    }
}
