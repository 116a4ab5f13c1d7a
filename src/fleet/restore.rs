//! Gives each database of a fleet its own place below the destination of a restore.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail};

use super::{Discovery, Fleet, ROOT, stored::lost_backups};
use crate::{
    archive::inspect::VERSION_FILE,
    error::usage,
    ops::restore::{self, Destination, IfAbsent, RestoreOptions},
    primary::Primary,
    secondary::Secondary,
};

type Results<T> = Vec<(String, Result<T>)>;

impl Fleet {
    /// Gives `work` each database that has backups, and the place for it below `root`. Those to
    /// `skip` get no result.
    pub async fn restore_each<T>(
        &self,
        root: &Destination,
        is_dry_run: bool,
        skip: &[String],
        work: impl AsyncFn(Secondary, Destination) -> Result<T>,
    ) -> Result<Results<T>> {
        if let Destination::Primary(primary) = root {
            self.check(primary)?;
        }
        let mut found = self.to_restore().await?;
        let all = found.names.clone();
        let is_known = |name: &String| {
            all.contains(name) || found.obstacles.iter().any(|(other, _)| other == name)
        };
        if let Some(name) = skip.iter().find(|name| self.shard.holds(name) && !is_known(name)) {
            return Err(usage!("--skip names {name:?}, which is no database of the fleet"));
        }
        found.names.retain(|name| !skip.contains(name));
        found.obstacles.retain(|(name, _)| !skip.contains(name));
        if let Destination::Dir(dir) = root
            && dir.join(VERSION_FILE).exists()
            && !all.iter().any(|name| name == ROOT)
        {
            return Err(usage!("{} holds a database; give a directory of its own", dir.display()));
        }
        let restore = async |name: &str, secondary| {
            let place = match root {
                Destination::Dir(dir) => {
                    check_room(dir, name, &hosts(name, &all), is_dry_run)?;
                    Destination::Dir(dir_of(dir, name))
                }
                Destination::Primary(primary) => Destination::Primary(primary.member(name)?),
                Destination::Nowhere => Destination::Nowhere,
            };
            self.transfer(work(secondary, place)).await
        };

        // A datadir must be restored before another can be put inside it.
        let Discovery { mut names, obstacles, .. } = self.own_part(found);
        let depth = |name: &String| match root {
            Destination::Dir(_) => hosts(name, &all).len(),
            Destination::Primary(_) | Destination::Nowhere => 0,
        };
        names.sort_by_cached_key(depth);
        let mut results = Vec::from_iter(obstacles.into_iter().map(|(name, why)| (name, Err(why))));
        for level in names.chunk_by(|a, b| depth(a) == depth(b)) {
            results.extend(self.each_thawed(Discovery::of(level.to_vec()), &restore).await);
        }
        results.sort_by(|a, b| a.0.cmp(&b.0));
        Ok(results)
    }

    /// Restores each database that has backups, and of which `root` has none. Before the first
    /// start of the apps there are no backups, so that is no error here.
    pub async fn restore_absent(
        &self,
        root: &Primary,
        options: &RestoreOptions,
    ) -> Result<Results<IfAbsent>> {
        self.check(root)?;
        if self.secondary.store.awaits_creation() {
            return Ok(Vec::new());
        }
        let mut databases = self.stored().await?;
        let mut wal_only = std::mem::take(&mut databases.wal_only);
        wal_only.retain(|name| self.shard.holds(name));
        let databases = databases.join(Discovery::of(wal_only.clone()));
        self.check_place(&databases).await?;
        // Without the typed command, which is the fleet's, a hint is made for the one database.
        let options = &RestoreOptions { command: None, is_in_fleet: true, ..options.clone() };
        let restore = async |name: &str, secondary| {
            let place = root.member(name)?;
            match self.transfer(restore::if_absent(&secondary, &place, options)).await? {
                IfAbsent::Empty if wal_only.iter().any(|it| it == name) => Err(lost_backups()),
                outcome => Ok(outcome),
            }
        };
        Ok(self.each_thawed(databases, restore).await)
    }
}

fn dir_of(root: &Path, name: &str) -> PathBuf {
    if name == ROOT { root.into() } else { root.join(name) }
}

/// The databases among `all`, which is sorted, that have `name` inside them. The nearest is last.
fn hosts<'a>(name: &'a str, all: &[String]) -> Vec<&'a str> {
    let above = name.match_indices('/').map(|(at, _)| &name[..at]);
    let above = (name != ROOT).then_some(ROOT).into_iter().chain(above);
    above.filter(|host| all.binary_search_by(|it| it.as_str().cmp(host)).is_ok()).collect()
}

/// Fails if the directory of `name` would lie in Postgres's own files, or would keep the datadir
/// around it from being restored later.
fn check_room(root: &Path, name: &str, hosts: &[&str], is_dry_run: bool) -> Result<()> {
    let Some(&host) = hosts.last() else { return Ok(()) };
    let inner = if host == ROOT { name } else { &name[host.len() + 1..] };
    let first = inner.split('/').next().unwrap_or_default();
    if matches!(first, "base" | "global") || first.starts_with("pg_") {
        bail!("it would lie among Postgres's own files of {host:?}; restore it alone, elsewhere");
    }
    if !is_dry_run && restore::restored_state(&dir_of(root, host)).is_none() {
        bail!("it lies inside {host:?}, which is not restored; run this again when that is");
    }
    Ok(())
}
