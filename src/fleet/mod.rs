//! Many databases, each under its own prefix, which the secondary mirrors.
//!
//! A database's name is its path below the root. One that fails stops no other.

mod discover;
pub(crate) mod follow;
mod pace;
mod restore;
mod shard;
mod stored;
mod thaw;
mod wal;

use std::{cell::RefCell, collections::HashSet, path::Path, sync::Arc, time::Duration};

use anyhow::{Error, Result};
use futures::{StreamExt, stream};
use tokio::sync::Semaphore;
use tracing::Instrument;

pub(crate) use self::{discover::Discovery, shard::Shard};
use crate::{
    error::usage,
    ops::{
        backup::{BackupOptions, BackupReport, backup},
        copy::{self, CopyOptions, CopyReport},
        transfer::TransferSlot,
    },
    primary::Primary,
    secondary::Secondary,
    store::{Role, Store},
};

/// The name of a database that lies at the root itself.
pub(crate) const ROOT: &str = ".";

pub(crate) struct Fleet {
    secondary: Secondary,
    shard: Shard,
    concurrency: usize,
    transfers: Arc<Semaphore>,
    /// As many turns again for followers that copy much WAL, so that no backup holds them up.
    large_copies: Arc<Semaphore>,
    /// Whether the root is the one database, and nothing is searched for.
    is_single: bool,
    /// From the last search of the primary. Each name saves its database's next backup a listing.
    unnumbered: RefCell<HashSet<String>>,
    /// How long a search, or a step on one database, may take.
    pub deadline: Duration,
    /// For [`Self::each_thawed`]. The secondary itself must then be set not to wait.
    pub waits_for_thaws: bool,
}

#[derive(Debug, thiserror::Error)]
#[error("it was abandoned at its deadline of {}; check the stores, or raise --deadline", humantime::format_duration(*.0))]
pub(crate) struct Overdue(Duration);

impl Fleet {
    /// Works on `concurrency` databases at once, of which `transfers` may be moving archives.
    pub fn new(secondary: Secondary, shard: Shard, concurrency: usize, transfers: usize) -> Self {
        Self {
            secondary,
            shard,
            concurrency,
            transfers: Arc::new(Semaphore::new(transfers)),
            large_copies: Arc::new(Semaphore::new(transfers)),
            is_single: false,
            unnumbered: RefCell::default(),
            deadline: Duration::MAX,
            waits_for_thaws: false,
        }
    }

    /// One database, at the root.
    pub fn single(secondary: Secondary) -> Self {
        Self { is_single: true, ..Self::new(secondary, Shard::WHOLE, 1, 1) }
    }

    pub fn is_single(&self) -> bool {
        self.is_single
    }

    /// Refuses a primary that is the secondary.
    pub fn check(&self, primary: &Primary) -> Result<()> {
        primary.check_apart_from(&self.secondary)
    }

    /// Fails if nothing was `found` because the secondary is plainly something else.
    pub async fn check_place(&self, found: &Discovery) -> Result<()> {
        if found.is_empty() { self.secondary.check_holds_no_primaries().await } else { Ok(()) }
    }

    /// This shard's databases in the primary.
    pub async fn live(&self, primary: &Primary) -> Result<Discovery> {
        self.check(primary)?;
        let other = Some(self.secondary.store.identity());
        let mut discovery = self.search(primary.store(), Role::Primary, other, &|_| false).await?;
        self.unnumbered.replace(std::mem::take(&mut discovery.unnumbered));
        Ok(discovery)
    }

    /// This shard's databases in the secondary.
    pub async fn stored(&self) -> Result<Discovery> {
        self.search(&self.secondary.store, Role::Secondary, None, &|_| false).await
    }

    /// This shard's databases that are in the secondary, and not among the `live` ones. Those are
    /// not looked into, which saves a request for each.
    pub async fn vanished(&self, live: &Discovery) -> Result<Discovery> {
        if self.secondary.store.awaits_creation() {
            return Ok(Discovery::default());
        }
        let skip = |name: &str| live.names.binary_search_by(|it| it.as_str().cmp(name)).is_ok();
        self.search(&self.secondary.store, Role::Secondary, None, &skip).await
    }

    /// Every shard reports an obstacle, since any shard's databases may be behind it.
    async fn search(
        &self,
        root: &Arc<dyn Store>,
        role: Role,
        other: Option<String>,
        skip: &dyn Fn(&str) -> bool,
    ) -> Result<Discovery> {
        if self.is_single {
            return Ok(Discovery::of([ROOT.into()]));
        }
        let mut discovery =
            self.in_time(discover::search(root, role, other, skip, self.concurrency)).await?;
        discovery.names.retain(|name| self.shard.holds(name));
        discovery.unnumbered.retain(|name| discovery.names.binary_search(name).is_ok());
        Ok(discovery)
    }

    pub fn is_whole(&self) -> bool {
        self.shard == Shard::WHOLE
    }

    pub fn shard(&self) -> Shard {
        self.shard
    }

    /// Gives `work` each database's name and secondary. The results are sorted by name, with the
    /// discovery's errors among them.
    pub async fn each<T>(
        &self,
        discovery: Discovery,
        work: impl AsyncFn(&str, Secondary) -> Result<T>,
    ) -> Vec<(String, Result<T, Error>)> {
        let work = &work;
        let one = |name: String| async move {
            let result = async { work(&name, self.secondary.member(&name)?).await };
            let result = Box::pin(result).instrument(self.span(&name)).await;
            (name, result)
        };
        let results = stream::iter(discovery.names).map(one).buffer_unordered(self.concurrency);
        let mut results: Vec<_> = results.collect().await;
        results.extend(discovery.obstacles.into_iter().map(|(name, error)| (name, Err(error))));
        results.sort_by(|a, b| a.0.cmp(&b.0));
        results
    }

    /// At the highest level, so that --quiet still says which database a warning is about.
    fn span(&self, name: &str) -> tracing::Span {
        match self.is_single {
            true => tracing::Span::none(),
            false => tracing::error_span!("fleet", database = name),
        }
    }

    /// Backs up the database `name` below `root`. Most are unchanged, and need no turn to transfer.
    pub async fn back_up(
        &self,
        root: &Primary,
        name: &str,
        secondary: &Secondary,
        options: &BackupOptions,
    ) -> Result<BackupReport> {
        let primary = member(root, name, self.unnumbered.borrow_mut().remove(name))?;
        self.transfer_if_needed(async |slot| {
            let options = BackupOptions { transfer_slot: Some(slot), ..options.clone() };
            backup(&primary, secondary, &options).await.map_err(|error| error.0)
        })
        .await
    }

    /// Refuses a second store whose databases a search of the secondary would find.
    pub fn check_copy(&self, target: &Secondary) -> Result<()> {
        copy::check_apart(&self.secondary, target)?;
        let is_inside =
            Path::new(&target.store.identity()).starts_with(self.secondary.store.identity());
        if is_inside && !self.is_single {
            return Err(usage!("--copy-to lies inside the fleet, which would copy its own copies"));
        }
        Ok(())
    }

    /// Copies the database `name` to the same path below `root`.
    pub async fn copy(
        &self,
        name: &str,
        secondary: &Secondary,
        root: &Secondary,
        options: &CopyOptions,
    ) -> Result<CopyReport> {
        let target = root.member(name)?;
        if self.is_single {
            // The one slot is left to the backups.
            return self.in_time(Box::pin(copy::run(secondary, &target, options))).await;
        }
        self.transfer_if_needed(async |slot| {
            let options = CopyOptions { transfer_slot: Some(slot), ..options.clone() };
            copy::run(secondary, &target, &options).await
        })
        .await
    }

    /// Runs work that moves an archive, and so takes memory, when its turn comes.
    pub async fn transfer<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let _turn = self.transfers.acquire().await?;
        self.in_time(work).await
    }

    /// Runs work that acquires its slot only if it finds an archive to move. The deadline does not
    /// count the wait for that.
    async fn transfer_if_needed<T>(
        &self,
        work: impl AsyncFnOnce(TransferSlot) -> Result<T>,
    ) -> Result<T> {
        let slot = TransferSlot::new(&self.transfers);
        let (mut waiting, mut work) = (slot.watch_waiting(), Box::pin(work(slot)));
        loop {
            let is_waiting = *waiting.borrow_and_update();
            tokio::select! {
                result = &mut work => return result,
                Ok(()) = waiting.changed() => {}
                () = tokio::time::sleep(self.deadline), if !is_waiting => return Err(Overdue(self.deadline).into()),
            }
        }
    }

    pub async fn in_time<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        tokio::time::timeout(self.deadline, work).await.map_err(|_| Overdue(self.deadline))?
    }
}

impl Secondary {
    /// The backups of the database of this name, in the fleet whose root this is.
    pub(crate) fn member(&self, name: &str) -> Result<Self> {
        if name == ROOT { Ok(self.clone()) } else { self.child(name) }
    }
}

impl Primary {
    /// The database of this name, in the fleet whose root this is.
    pub(crate) fn member(&self, name: &str) -> Result<Self> {
        member(self, name, false)
    }
}

fn member(root: &Primary, name: &str, is_unnumbered: bool) -> Result<Primary> {
    if name == ROOT { Ok(root.clone()) } else { root.child(name, is_unnumbered) }
}
