//! What `verify` found.

use anyhow::{Result, bail};
use serde::Serialize;

use super::wal::ChainReport;
use crate::{
    entry::Entry,
    error::{ErrorKind, damaged, fault, fault_with_hints},
    hint::Hint,
    text::count,
};

#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Status {
    Sound,
    /// It is encrypted and no key was given. Its size and SHA-256 are right.
    StoredBytesOnly,
    /// The archive is intact, and its version of Postgres is unknown, so no page or WAL was checked.
    Unchecked,
    Damaged,
    Frozen,
    Thawing,
    Pruned,
    /// It could not be read, through no fault of its own.
    Failed,
}

/// The result for one backup.
#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Verdict {
    pub key: String,
    pub status: Status,
    /// What is wrong, or what was not checked.
    pub reason: Option<String>,
    pub pages_checked: u64,
    /// Whether the index now holds this result.
    pub recorded: bool,
    pub backup: Entry,
}

#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
#[must_use = "a backup may be damaged: call `check`"]
pub(crate) struct VerifyReport {
    /// Newest last.
    pub results: Vec<Verdict>,
    /// The archived WAL, if there is any and no single backup or generation was asked for.
    pub wal: Option<ChainReport>,
    /// Why `restore --latest` would not bring back the last archived commit.
    pub unrestorable: Option<Unrestorable>,
    /// With `--all`, what is wrong with each pin that cannot be restored.
    pub lost_pins: Vec<String>,
}

#[derive(Debug, Clone, Serialize)]
pub(crate) struct Unrestorable {
    pub reason: String,
    pub hints: Vec<Hint>,
}

impl VerifyReport {
    /// Fails unless all that could be read is sound, and that is at least one backup.
    pub fn check(&self) -> Result<()> {
        let backups = self.check_backups();
        match self.wal.as_ref().and_then(|wal| wal.problems.first()) {
            Some(problem) if self.results.iter().all(|it| it.status != Status::Damaged) => {
                Err(damaged!("the archived WAL is damaged: {problem}; backups do not depend on it"))
            }
            _ => backups,
        }?;
        if let Some(Unrestorable { reason, hints }) = self.unrestorable.clone() {
            let message = format!("`restore --latest` would be refused: {reason}");
            return Err(fault_with_hints(ErrorKind::Damaged, message, hints));
        }
        if let Some(pin) = self.lost_pins.first() {
            return Err(damaged!("{pin}"));
        }
        match self.wal.as_ref().and_then(|wal| wal.wrong_key.as_ref()) {
            Some(why) => bail!("the archived WAL was not checked: {why}"),
            None => Ok(()),
        }
    }

    fn check_backups(&self) -> Result<()> {
        for (status, kind, what) in [
            (Status::Damaged, ErrorKind::Damaged, "is damaged"),
            (Status::Failed, ErrorKind::Failed, "was not checked"),
            (Status::Thawing, ErrorKind::NotYet, "is not ready"),
        ] {
            let mut found = self.results.iter().rev().filter(|it| it.status == status);
            if let Some(Verdict { backup, reason, .. }) = found.next() {
                let more = match found.count() {
                    0 => String::new(),
                    others => format!(" (and {} more)", count(others, "backup")),
                };
                let reason = reason.as_deref().unwrap_or_default();
                let next = match status {
                    Status::Damaged => "; `archiver list` shows the other backups",
                    _ => "",
                };
                return Err(fault(kind, format!("{backup}{more} {what}: {reason}{next}")));
            }
        }
        let was_read = |it: &Verdict| {
            matches!(it.status, Status::Sound | Status::StoredBytesOnly | Status::Unchecked)
        };
        match self.results.last() {
            Some(Verdict { backup, reason, .. }) if !self.results.iter().any(was_read) => {
                bail!("{backup} was not checked: {}", reason.as_deref().unwrap_or_default())
            }
            _ => Ok(()),
        }
    }
}
