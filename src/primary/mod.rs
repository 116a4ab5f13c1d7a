//! The primary: the live database, which is only read.
//!
//! It is a zeropg [`Bucket`], a PGlite [`Datadir`] or a [`Tarball`] of one, and operations read all
//! three through [`Source`]. Which it is, is looked up at each use, since a path may be empty until
//! the app first starts.

pub(crate) mod bucket;
pub(crate) mod datadir;
mod identity;
pub(crate) mod manifest;
mod no_database;
pub(crate) mod postgres_version;
mod segments;
mod snapshot_wal;
pub(crate) mod source;
pub(crate) mod tarball;

use std::{
    collections::HashMap,
    path::Path,
    sync::{Arc, Mutex, PoisonError},
};

use anyhow::Result;

use self::{
    bucket::{Bucket, MANIFEST_KEY},
    datadir::Datadir,
    manifest::{Manifest, State},
    source::Source,
    tarball::Tarball,
};
use crate::{
    entry::{Entry, SourceKind},
    error::{Error, usage},
    secondary::{Secondary, misplaced},
    store::{self, Role, Store, StoreConfig},
};

/// The live database: the bucket that zeropg writes, a PGlite datadir, or a tarball from
/// `dumpDataDir()`.
#[derive(Clone)]
pub struct Primary {
    bucket: Arc<Bucket>,
    local: Option<Local>,
    /// For a fleet's root: the readers of its datadirs and tarballs, by name.
    members: Arc<Mutex<HashMap<String, Local>>>,
    /// The flags besides its URL that a command needs to reach it.
    pub(crate) access_flags: Vec<String>,
}

/// What else a path on this machine may hold. Both remember what they last read.
type Local = (Arc<Datadir>, Arc<Tarball>);

impl Primary {
    /// Checks the settings. The store is not contacted until it is used.
    pub async fn open(config: &StoreConfig) -> Result<Self, Error> {
        let store = store::open(config, Role::Primary).await.map_err(Error)?;
        Ok(Self {
            access_flags: config.access_flags(Role::Primary),
            ..Self::new(Bucket::new(store))
        })
    }

    pub(crate) fn new(bucket: Bucket) -> Self {
        let local = bucket
            .store
            .local_path()
            .map(|path| (Arc::new(Datadir::new(path.into())), Arc::new(Tarball::new(path.into()))));
        Self { bucket: Arc::new(bucket), local, members: Arc::default(), access_flags: Vec::new() }
    }

    /// The database under a further prefix. `is_unnumbered` is for [`Bucket::known_unnumbered`].
    pub(crate) fn child(&self, name: &str, is_unnumbered: bool) -> Result<Self> {
        let bucket = Bucket::new(self.store().child(name)?).known_unnumbered(is_unnumbered);
        let mut child = Self { access_flags: self.access_flags.clone(), ..Self::new(bucket) };
        if let Some(new) = child.local.clone().filter(|_| child.kind().is_some()) {
            let mut members = self.members.lock().unwrap_or_else(PoisonError::into_inner);
            child.local = Some(members.entry(name.into()).or_insert(new).clone());
        }
        Ok(child)
    }

    /// The place, whatever it holds.
    pub(crate) fn store(&self) -> &Arc<dyn Store> {
        &self.bucket.store
    }

    /// What the place holds now. `None` for a zeropg bucket, and for no database at all.
    pub(crate) fn kind(&self) -> Option<SourceKind> {
        match self.store().local_path()? {
            path if path.is_file() => Some(SourceKind::Tarball),
            path if Datadir::is_at(path) && !path.join(MANIFEST_KEY).exists() => {
                Some(SourceKind::Datadir)
            }
            _ => None,
        }
    }

    /// The reader of the place that `manifest` came from.
    pub(crate) fn source(&self, manifest: &Manifest) -> Arc<dyn Source> {
        self.source_of_kind(manifest.source)
    }

    fn source_of_kind(&self, kind: Option<SourceKind>) -> Arc<dyn Source> {
        match kind.zip(self.local.clone()) {
            Some((SourceKind::Datadir, (datadir, _))) => datadir,
            Some((SourceKind::Tarball, (_, tarball))) => tarball,
            None => self.bucket.clone(),
        }
    }

    /// For following the WAL, which only zeropg publishes.
    pub(crate) fn bucket(&self) -> Result<&Bucket> {
        match self.kind() {
            None => Ok(&self.bucket),
            Some(kind) => Err(usage!(
                "--follow-wal and archive-wal need a zeropg bucket, and {} is {kind}; remove \
                 --follow-wal, and back it up on a --schedule instead",
                self.url()
            )),
        }
    }

    /// For seeding, which must not write among a datadir's files.
    pub(crate) fn bucket_to_seed(&self) -> Result<&Bucket> {
        let Some(kind) = self.kind() else { return Ok(&self.bucket) };
        Err(usage!(
            "{} is {kind}, and was left as it is; --into-primary makes a zeropg bucket, and --into \
             a datadir",
            self.url()
        ))
    }

    pub(crate) fn url(&self) -> String {
        self.store().url("")
    }

    pub(crate) async fn state(&self) -> Result<State> {
        self.source_of_kind(self.kind()).state().await
    }

    /// [`Self::state`] for a caller that knows the `last` backup, as [`Index::last_state`] gives it.
    ///
    /// Where that is of a datadir or a tarball, a path that does not exist is no error but a
    /// database that has gone, and a state that does not follow from it is a new generation.
    ///
    /// [`Index::last_state`]: crate::secondary::index::Index::last_state
    pub(crate) async fn state_after(&self, last: Option<&Entry>) -> Result<State> {
        let Some((last, path)) =
            last.filter(|it| it.source.is_some()).zip(self.store().local_path())
        else {
            return self.state().await;
        };
        if matches!(path.try_exists(), Ok(false)) {
            return Ok(State::Empty);
        }
        let mut state = self.state().await?;
        if let State::Committed(manifest) = &mut state
            && manifest.commit.generation == identity::origin(last.generation())
        {
            let has_forked = identity::is_sound(manifest)
                && last.damaged.is_none()
                && (manifest.commit.commit_seq < last.commit_seq
                    || self.source(manifest).has_forked_from(last, manifest).await?);
            identity::place_after(manifest, last, !has_forked);
        }
        Ok(state)
    }

    pub(crate) async fn ignore_if_stale(
        &self,
        manifest: &Manifest,
        error: anyhow::Error,
    ) -> Result<()> {
        self.source(manifest).ignore_if_stale(manifest, error).await
    }

    /// For a primary with no database and no backups: fails if it is plainly something else.
    pub(crate) async fn check_place(&self) -> Result<()> {
        misplaced::check_primary(&**self.store()).await?;
        no_database::check(&**self.store()).await
    }

    /// The same for a path that may be the root of a fleet, as one with directories alone may.
    pub(crate) async fn check_place_or_fleet(&self) -> Result<()> {
        if misplaced::check_primary(&**self.store()).await.is_err() {
            return Ok(());
        }
        let listing = self.store().list("", None).await?;
        if listing.objects.is_empty() { Ok(()) } else { no_database::check(&**self.store()).await }
    }

    pub(crate) fn is_at(&self, secondary: &Secondary) -> bool {
        self.store().identity() == secondary.store.identity()
    }

    pub(crate) fn contains(&self, secondary: &Secondary) -> bool {
        Path::new(&secondary.store.identity()).starts_with(self.store().identity())
    }

    pub(crate) fn check_apart_from(&self, secondary: &Secondary) -> Result<()> {
        if self.is_at(secondary) {
            return Err(usage!(
                "the primary and the secondary are the same place; choose another secondary"
            ));
        }
        if self.contains(secondary) && self.kind().is_some() {
            return Err(usage!(
                "the secondary is inside the datadir, so each backup would hold the earlier ones; \
                 choose another secondary"
            ));
        }
        Ok(())
    }
}

impl std::fmt::Debug for Primary {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Primary({})", self.url())
    }
}
