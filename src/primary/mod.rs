//! The primary: the live database, which is only read.
//!
//! A backup reads it through [`Source`], whatever its kind. Following the WAL, fleets and seeding
//! need a zeropg [`Bucket`], which is the one kind today.

pub(crate) mod bucket;
pub(crate) mod manifest;
pub(crate) mod postgres_version;
mod segments;
mod snapshot_wal;
mod source;

use std::{any::Any, path::Path, sync::Arc};

use anyhow::Result;

use self::{
    bucket::Bucket,
    manifest::{Manifest, State},
    source::Source,
};
use crate::{
    error::{Error, usage},
    secondary::{Secondary, misplaced},
    store::{self, Role, StoreConfig},
};

/// The bucket that zeropg writes.
#[derive(Clone)]
pub struct Primary {
    pub(crate) source: Arc<dyn Source>,
    /// The flags besides its URL that a command needs to reach it.
    pub(crate) access_flags: Vec<String>,
}

impl Primary {
    /// Checks the settings. The store is not contacted until it is used.
    pub async fn open(config: &StoreConfig) -> Result<Self, Error> {
        let store = store::open(config, Role::Primary).await.map_err(Error)?;
        Ok(Self {
            access_flags: config.access_flags(Role::Primary),
            ..Self::new(Bucket::new(store))
        })
    }

    pub(crate) fn new(source: impl Source) -> Self {
        Self { source: Arc::new(source), access_flags: Vec::new() }
    }

    pub(crate) fn bucket(&self) -> Result<&Bucket> {
        let bucket = (&*self.source as &dyn Any).downcast_ref();
        bucket.ok_or_else(|| usage!("this needs a zeropg bucket, and {} is none", self.url()))
    }

    pub(crate) fn url(&self) -> String {
        self.source.url()
    }

    pub(crate) async fn state(&self) -> Result<State> {
        self.source.state().await
    }

    pub(crate) async fn ignore_if_stale(
        &self,
        manifest: &Manifest,
        error: anyhow::Error,
    ) -> Result<()> {
        self.source.ignore_if_stale(manifest, error).await
    }

    /// For a primary with no database and no backups: fails if it is plainly something else.
    pub(crate) async fn check_place(&self) -> Result<()> {
        let Ok(bucket) = self.bucket() else { return Ok(()) };
        misplaced::check_primary(&*bucket.store).await
    }

    pub(crate) fn is_at(&self, secondary: &Secondary) -> bool {
        self.source.identity() == secondary.store.identity()
    }

    pub(crate) fn contains(&self, secondary: &Secondary) -> bool {
        Path::new(&secondary.store.identity()).starts_with(self.source.identity())
    }

    pub(crate) fn check_apart_from(&self, secondary: &Secondary) -> Result<()> {
        if self.is_at(secondary) {
            return Err(usage!(
                "the primary and the secondary are the same place; choose another secondary"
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
