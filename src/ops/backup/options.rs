//! What a backup run is asked to do.

use std::path::PathBuf;

use anyhow::Result;

use crate::{
    archive::{encryption::Recipients, writer::Packing},
    engine::EngineOptions,
    entry::{Codec, Encryption, Entry, Method},
    error::usage,
    ops::transfer::TransferSlot,
    pipeline::progress::Progress,
    primary::manifest::Manifest,
    retention::Policy,
    secondary::{index::Index, pins::PinName},
};

/// How to back up. The default streams, and deletes nothing.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct BackupOptions {
    /// How the archive is built.
    pub method: Method,
    /// `None` picks gzip, or no compression for data that does not compress.
    pub codec: Option<Codec>,
    /// The codec's level. Giving one makes gzip compress the whole database again.
    pub level: Option<u32>,
    /// Who can decrypt the archive. With nobody, it is not encrypted.
    pub encrypt_to: Recipients,
    /// Stores backups unencrypted although the newest is encrypted, which is otherwise refused.
    pub allow_unencrypted: bool,
    /// Accepts every change of generation, for a database that is reset on purpose. Otherwise
    /// nothing of a replaced database is pruned until `archiver accept` has been run.
    pub auto_accept: bool,
    /// Where a temporary datadir goes, in place of the system's temporary directory.
    pub scratch_dir: Option<PathBuf>,
    /// What the prune after a sound backup keeps.
    pub retention: Policy,
    /// Says what would be done, and writes and deletes nothing.
    pub dry_run: bool,
    /// Is told how much of the snapshot has been read.
    pub progress: Progress,
    /// The Postgres that folds the WAL in, for the method that does.
    pub engine: EngineOptions,
    /// The name to pin the backup under.
    pub(crate) pin: Option<PinName>,
    /// Whether only a copy that WAL can be laid over will do.
    pub(crate) needs_base: bool,
    /// In a fleet, what the run must hold while it moves an archive.
    pub(crate) transfer_slot: Option<TransferSlot>,
}

impl BackupOptions {
    pub(crate) fn check(&self) -> Result<()> {
        self.retention.check()?;
        Packing::check_level(self.codec, self.level)
    }

    /// Refuses to go from encrypted backups to plain ones by a slip, such as an empty variable.
    pub(crate) fn check_encryption(&self, index: &Index) -> Result<()> {
        match index.newest().filter(|newest| newest.encryption() != Encryption::NONE) {
            Some(newest) if self.encrypt_to.is_empty() && !self.allow_unencrypted => Err(usage!(
                "the newest backup, {newest}, is encrypted, and what this run stores would not be; \
                 give --encrypt-to, or --allow-unencrypted if that is meant"
            )),
            _ => Ok(()),
        }
    }

    /// Whether an existing copy of the manifest's commit is what this run would store.
    pub(super) fn is_met_by(&self, copy: &Entry, manifest: &Manifest) -> bool {
        if copy.encryption() != self.encrypt_to.encryption() {
            return false;
        }
        if copy.is_base() || !self.needs_base || manifest.end_lsn().is_none() {
            return true;
        }
        // The copy is no base, and will do only if a new one would be none either.
        match copy.stored_unchecked() {
            Some(postgres) => !postgres.is_known(),
            None => copy.method == Some(Method::Stream),
        }
    }
}
