//! The secondary: the colder store that holds the backups.
//!
//! A backup writes its archive, then its entry beside it, then appends to the index, so every
//! listed key names a whole object. A delete goes the other way: the entry becomes a tombstone, and
//! only then the object goes. The index changes through [`Secondary::update_index`] alone. There is
//! no lease and no lock object; any number of archivers may run, and any may die at any point.

pub(crate) mod index;
pub(crate) mod inventory;
pub(crate) mod keys;
pub(crate) mod misplaced;
mod open;
pub(crate) mod pins;
mod preflight;
pub(crate) mod read;
pub(crate) mod rebuild;
pub(crate) mod wal;
pub(crate) mod write;

use std::sync::Arc;

use anyhow::{Result, bail};

use self::index::Index;
use crate::{
    clock::Clock,
    error::Error,
    hint::CommandLine,
    pipeline::blocking,
    store::{self, Condition, Role, Store, StoreConfig, StoreErrorKind},
};

const MAX_SWAP_ATTEMPTS: u32 = 40;
const MAX_UNANSWERED_SWAPS: u32 = 2;

/// The store that holds the backups.
#[derive(Clone)]
pub struct Secondary {
    pub(crate) store: Arc<dyn Store>,
    pub(crate) clock: Clock,
    /// The flags besides its URL that a command needs to reach it.
    pub(crate) access_flags: Vec<String>,
}

impl Secondary {
    /// Checks the settings. The store is not contacted until it is used.
    pub async fn open(config: &StoreConfig) -> Result<Self, Error> {
        Self::open_as(config, Role::Secondary).await.map_err(Error)
    }

    /// [`Self::open`] for either role. The store that `--copy-to` names has credentials of its own.
    pub(crate) async fn open_as(config: &StoreConfig, role: Role) -> Result<Self> {
        let store = store::open(config, role).await?;
        let access_flags = config.access_flags(Role::Secondary);
        Ok(Self { access_flags, ..Self::new(store, Clock::real()) })
    }

    pub(crate) fn new(store: Arc<dyn Store>, clock: Clock) -> Self {
        Self { store, clock, access_flags: Vec::new() }
    }

    /// The secondary under a further prefix.
    pub(crate) fn child(&self, prefix: &str) -> Result<Self> {
        Ok(Self { store: self.store.child(prefix)?, ..self.clone() })
    }

    /// `archiver COMMAND`, with the flags that name this store.
    pub(crate) fn command(&self, command: &str) -> CommandLine {
        let flags = ["--secondary".into(), self.store.url("")];
        CommandLine::archiver(command.split(' ')).with(flags).with(&self.access_flags)
    }

    /// An index that is absent reads as empty. One that cannot be read is an error.
    pub(crate) async fn read_index(&self) -> Result<Index> {
        let url = self.store.url(keys::INDEX);
        let object = match self.store.get(keys::INDEX, index::MAX_BYTES).await {
            Ok(Some(object)) => object,
            Ok(None) => return Ok(Index::default()),
            Err(error) if StoreErrorKind::of(&error) == Some(StoreErrorKind::Frozen) => bail!(
                "the index {url} is frozen in an archive class; thaw it with the provider's \
                 tools, and keep lifecycle rules off the .json files (--storage-class makes only \
                 the archives cold)"
            ),
            Err(error) => return Err(error),
        };
        let mut index = blocking::run(move |_| Index::parse(&object.bytes, &url)).await?;
        index.stored = Some(object.version);
        Ok(index)
    }

    /// [`Self::read_index`] for a command that `only_reads`, and so creates no directory.
    pub(crate) async fn read_index_or_empty(&self, only_reads: bool) -> Result<Index> {
        if only_reads && self.store.awaits_creation() {
            Ok(Index::default())
        } else {
            self.read_index().await
        }
    }

    /// The error of a command that needs a backup.
    pub(crate) fn no_backups(&self) -> anyhow::Error {
        anyhow::anyhow!(
            "no backups are listed in {}; check the URL, or run `archiver repair-index` if the \
             index was lost",
            self.store.url("")
        )
    }

    /// Applies `decide` to the index and stores the result by compare-and-swap, starting from
    /// `index` as it was last read. After a lost race it reads again and decides afresh.
    ///
    /// A write that seemed to fail may have landed, so `decide` must cope with its own earlier
    /// change. Nothing is written if it changes nothing. The index returned is for reading only.
    pub(crate) async fn update_index<T, F: Future<Output = Result<(Index, T)>>>(
        &self,
        mut index: Index,
        mut decide: impl FnMut(Index) -> F,
    ) -> Result<(Index, T)> {
        let mut unanswered = 0;
        for attempt in 0..MAX_SWAP_ATTEMPTS {
            let (decided, outcome) = decide(index).await?;
            if !decided.changed {
                return Ok((decided, outcome));
            }
            if !decided.exists() {
                self.store.check_writes(keys::INDEX).await?;
            }
            let condition = decided.stored.as_ref().map_or(Condition::Absent, Condition::Is);
            match self.store.put(keys::INDEX, decided.encode()?.into(), condition).await {
                Ok(true) => return Ok((decided, outcome)),
                Ok(false) => tracing::debug!("the index changed meanwhile; deciding again"),
                Err(error) => {
                    unanswered += 1;
                    let may_pass = StoreErrorKind::of(&error) == Some(StoreErrorKind::Unavailable);
                    if !may_pass || unanswered > MAX_UNANSWERED_SWAPS {
                        return Err(error);
                    }
                }
            }
            drop(decided);
            self.clock.back_off(attempt).await;
            index = self.read_index().await?;
        }
        bail!(
            "cannot update {}: it was refused {MAX_SWAP_ATTEMPTS} times as changed; run fewer \
             archivers at once, or check the store's conditional writes",
            self.store.url(keys::INDEX)
        )
    }

    /// Deletes an archive that has a tombstone in the stored index, and then the entry beside it.
    pub(crate) async fn delete_tombstoned(&self, key: &str) -> Result<()> {
        self.store.delete(key).await?;
        self.store.delete(&keys::sidecar(key)).await
    }
}

impl std::fmt::Debug for Secondary {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Secondary({})", self.store.url(""))
    }
}
