//! Brings a database back, into a directory or a fresh primary.

mod directory;
mod file;
pub(crate) mod replay;
mod seed;
mod source;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde::Serialize;

pub(crate) use self::file::from_file;
use self::source::Source;
use super::{
    restore::replay::StopPoint,
    select::{self, Select},
};
use crate::{
    archive::{datadir::target::Target, encryption::Identities, inspect::Findings},
    clock::Clock,
    entry::Entry,
    error::{self, Error, ErrorKind, damaged, fault, usage},
    pipeline::progress::Progress,
    primary::Primary,
    secondary::{Secondary, inventory::defect},
};

/// What to restore. The default is the newest backup.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct RestoreOptions {
    /// Which state is wanted.
    pub select: Select,
    /// Looks only at this generation of the database.
    pub generation: Option<String>,
    /// Restores a copy of a damaged database too. A damaged archive still fails.
    pub allow_damaged: bool,
    /// The keys for an encrypted backup.
    pub identities: Identities,
    /// Finds the backup and where the restore would stop, and writes nothing.
    pub dry_run: bool,
    /// Is told how much of the archive has been read.
    pub progress: Progress,
}

/// The result of [`restore`].
#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct RestoreReport {
    /// The backup that was restored, or that archived WAL was laid over.
    pub backup: Entry,
    /// Where the WAL was cut, if any was laid.
    #[serde(flatten)]
    pub(crate) stop_point: Option<StopPoint>,
    /// Whether this is only a plan.
    pub dry_run: bool,
    /// How many files were written.
    pub files: u64,
    /// Their size.
    pub bytes: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) new_generation: Option<String>,
}

/// What a restore wrote.
#[derive(Debug, Clone, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Written {
    pub dry_run: bool,
    pub files: u64,
    pub bytes: u64,
    /// The generation of the primary that was seeded.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub new_generation: Option<String>,
}

pub(crate) enum Destination {
    Dir(PathBuf),
    Primary(Primary),
    /// For a dry run.
    Nowhere,
}

/// Restores into the directory `into`, which must be empty or absent.
///
/// The datadir appears whole, checked and synced, with mode 0700, or not at all.
pub async fn restore(
    secondary: &Secondary,
    into: impl AsRef<Path>,
    options: &RestoreOptions,
) -> Result<RestoreReport, Error> {
    run(secondary, &Destination::Dir(into.as_ref().into()), options).await.map_err(Error)
}

pub(crate) async fn run(
    secondary: &Secondary,
    destination: &Destination,
    options: &RestoreOptions,
) -> Result<RestoreReport> {
    if matches!(destination, Destination::Primary(it) if it.store.identity() == secondary.store.identity())
    {
        return Err(usage!("the new primary and the secondary are the same place; choose another"));
    }
    destination.check(options).await?;
    let index = select::read_index(secondary).await?;
    let (entry, replay) = select::resolve(secondary, &index, options).await?;
    let stop_point = replay.as_ref().map(|replay| replay.stop_point.clone());
    let restore = async {
        match entry.damage().filter(|_| !options.allow_damaged) {
            // With a hash, the object is known to be another than was written. No flag helps.
            Some(why) if entry.is_damaged_in_store() && entry.sha256.is_some() => {
                return Err(damaged!("{why}"));
            }
            damage => source::tolerate(damage, false)?,
        }
        if options.dry_run {
            return match defect(&entry, secondary.store.head(&entry.key).await?.as_ref()) {
                Some(defect) => Err(damaged!("{defect}")),
                None => Ok(Written { dry_run: true, ..Written::default() }),
            };
        }
        entry.unguarded().inspect(|warning| tracing::warn!("{warning}"));
        let source = Source::new(secondary.open_archive(&entry).await?, replay, options);
        Ok(destination.write(source, &entry.key, &secondary.clock).await?.1)
    };
    let instead = || select::alternative(&index, Some(&entry));
    match restore.await.map_err(|cause| (error::kind(&cause), cause)) {
        Ok(Written { dry_run, files, bytes, new_generation }) => {
            Ok(RestoreReport { backup: entry, stop_point, dry_run, files, bytes, new_generation })
        }
        Err((kind @ ErrorKind::Damaged, cause)) => Err(fault(
            kind,
            format!("{entry} is damaged, and was not restored: {cause:#}; {}", instead()),
        )),
        Err((kind @ ErrorKind::NotYet, cause)) => {
            Err(fault(kind, format!("{entry} cannot be read yet: {cause:#}; {}", instead())))
        }
        Err((_, cause)) => Err(cause).with_context(|| format!("cannot restore {entry}")),
    }
}

impl Destination {
    /// Fails early if it would be refused.
    async fn check(&self, options: &RestoreOptions) -> Result<()> {
        match self {
            Self::Dir(dir) => Target::check(dir),
            Self::Primary(primary) => seed::check(primary, options.dry_run).await,
            Self::Nowhere => Ok(()),
        }
    }

    /// `name` is the archive's, which tells whether its data compresses.
    async fn write(
        &self,
        source: Source,
        name: &str,
        clock: &Clock,
    ) -> Result<(Findings, Written)> {
        let (found, new_generation) = match self {
            Self::Dir(dir) => (directory::write(source, dir.clone()).await?, None),
            Self::Primary(primary) => seed::write(source, name, primary, clock)
                .await
                .map(|(found, new)| (found, Some(new)))?,
            Self::Nowhere => return Err(usage!("give --into DIR or --into-primary URL")),
        };
        let written =
            Written { dry_run: false, files: found.files, bytes: found.bytes, new_generation };
        Ok((found, written))
    }
}
