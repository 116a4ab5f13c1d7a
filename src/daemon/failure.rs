//! The kinds of failure that the metrics tell apart.

use crate::{
    error::{self, ErrorKind, find},
    fleet::Overdue,
    store::StoreErrorKind,
};

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Kind {
    Unavailable,
    Refused,
    Damaged,
    Deadline,
    Vanished,
    Frozen,
    Other,
}

#[derive(Debug, thiserror::Error)]
#[error("the database has vanished: {0} has no manifest; its backups are kept")]
pub(super) struct Vanished(pub String);

impl Kind {
    pub const ALL: [Self; 7] = {
        use Kind::*;
        [Unavailable, Refused, Damaged, Deadline, Vanished, Frozen, Other]
    };

    pub fn of(error: &anyhow::Error) -> Self {
        match (error::kind(error), StoreErrorKind::of(error)) {
            _ if find::<Overdue>(error).is_some() => Self::Deadline,
            _ if find::<Vanished>(error).is_some() => Self::Vanished,
            (ErrorKind::Damaged, _) => Self::Damaged,
            (ErrorKind::NotYet, _) => Self::Frozen,
            (_, Some(StoreErrorKind::Unavailable)) => Self::Unavailable,
            (_, Some(StoreErrorKind::Refused)) => Self::Refused,
            _ => Self::Other,
        }
    }

    pub fn name(self) -> String {
        format!("{self:?}").to_lowercase()
    }
}
