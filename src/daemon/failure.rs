//! The kinds of failure that the metrics tell apart.

use crate::{
    error::{self, ErrorKind, find},
    fleet::Overdue,
    store::StoreErrorKind,
};

pub(super) const KINDS: [&str; 7] =
    ["unavailable", "refused", "damaged", "deadline", "vanished", "frozen", "other"];

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(super) struct Vanished(pub String);

pub(super) fn kind(error: &anyhow::Error) -> &'static str {
    match (error::kind(error), StoreErrorKind::of(error)) {
        _ if find::<Overdue>(error).is_some() => "deadline",
        _ if find::<Vanished>(error).is_some() => "vanished",
        (ErrorKind::Damaged, _) => "damaged",
        (ErrorKind::NotYet, _) => "frozen",
        (_, Some(StoreErrorKind::Unavailable)) => "unavailable",
        (_, Some(StoreErrorKind::Refused)) => "refused",
        _ => "other",
    }
}
