//! Errors. Inside the crate they are `anyhow` chains; a [`Fault`] anywhere in a chain sets its kind.

use std::{fmt, io};

use crate::hint::{self, Hint};

/// What a caller can do about an [`Error`]. Each kind has its own exit code.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The work failed, for example because a store is down. Exit code 1.
    Failed,
    /// The arguments or settings are wrong. Exit code 2.
    Usage,
    /// Data is damaged, or a check failed. Exit code 3.
    Damaged,
    /// Not yet: a thaw is under way, so try again later. Exit code 75.
    NotYet,
}

/// A failure, whose message says what failed, where, and what to do.
pub struct Error(pub(crate) anyhow::Error);

impl Error {
    /// What sort of failure this is.
    pub fn kind(&self) -> ErrorKind {
        kind(&self.0)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&describe(&self.0))
    }
}

impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}: {self}", self.kind())
    }
}

impl std::error::Error for Error {}

/// A message with a kind.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub(crate) struct Fault {
    kind: ErrorKind,
    message: String,
    hints: Vec<Hint>,
}

pub(crate) fn fault(kind: ErrorKind, message: impl Into<String>) -> anyhow::Error {
    fault_with_hints(kind, message.into(), Vec::new())
}

pub(crate) fn fault_with_hints(
    kind: ErrorKind,
    message: String,
    hints: Vec<Hint>,
) -> anyhow::Error {
    Fault { kind, message, hints }.into()
}

/// The commands that the error offers.
pub(crate) fn hints(error: &anyhow::Error) -> &[Hint] {
    let own = error.chain().find_map(|cause| cause.downcast_ref::<Fault>());
    own.map_or(&[], |fault| &fault.hints)
}

/// The whole error on one line, with its hints.
pub(crate) fn describe(error: &anyhow::Error) -> String {
    format!("{error:#}{}", hint::inline(hints(error)))
}

macro_rules! damaged {
    ($($arg:tt)*) => { $crate::error::fault($crate::error::ErrorKind::Damaged, format!($($arg)*)) };
}
macro_rules! usage {
    ($($arg:tt)*) => { $crate::error::fault($crate::error::ErrorKind::Usage, format!($($arg)*)) };
}
pub(crate) use {damaged, usage};

pub(crate) fn kind(error: &anyhow::Error) -> ErrorKind {
    find::<Fault>(error).map_or(ErrorKind::Failed, |fault| fault.kind)
}

/// The first `T` in the chain, looking inside chains that were wrapped on their way up.
pub(crate) fn find<T: std::error::Error + 'static>(error: &anyhow::Error) -> Option<&T> {
    error.chain().find_map(|cause| {
        cause.downcast_ref::<T>().or_else(|| {
            let carried = cause.downcast_ref::<io::Error>().and_then(io::Error::get_ref);
            let inner = match carried {
                Some(carried) => carried.downcast_ref::<Error>(),
                None => cause.downcast_ref::<Error>(),
            };
            find(&inner?.0)
        })
    })
}

/// Carries an error through a `Read` or `Write` without losing its kind.
pub(crate) fn into_io(error: anyhow::Error) -> io::Error {
    io::Error::other(Error(error))
}

/// Undoes [`into_io`]. An error that was not carried is the decoder's own, and means bad bytes.
pub(crate) fn from_decoder(format: &str, error: io::Error) -> anyhow::Error {
    match error.downcast::<Error>() {
        Ok(carried) => carried.0,
        Err(own) => damaged!("broken {format} data: {own}"),
    }
}

/// Describes a failed file operation, with the remedy where the cause is a full disk.
pub(crate) fn file_error(action: &str, path: &std::path::Path, error: io::Error) -> anyhow::Error {
    use io::ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
    let remedy = match error.kind() {
        StorageFull | QuotaExceeded | FileTooLarge => {
            ": the disk is full or over a limit; free some space or choose another place"
        }
        _ => "",
    };
    anyhow::Error::new(error).context(format!("cannot {action} {}{remedy}", path.display()))
}

/// [`file_error`] as a method on results.
pub(crate) trait FileContext<T> {
    fn file(self, action: &str, path: &std::path::Path) -> anyhow::Result<T>;
}

impl<T, E: Into<io::Error>> FileContext<T> for Result<T, E> {
    fn file(self, action: &str, path: &std::path::Path) -> anyhow::Result<T> {
        self.map_err(|error| file_error(action, path, error.into()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_kind_survives_context_and_a_trip_through_io() {
        let carried = into_io(damaged!("bad page").context("reading"));
        let error = anyhow::Error::from(carried).context("restoring");
        assert_eq!(kind(&error), ErrorKind::Damaged);
        assert_eq!(format!("{error:#}"), "restoring: reading: bad page");
        assert_eq!(kind(&anyhow::anyhow!("down")), ErrorKind::Failed);
    }
}
