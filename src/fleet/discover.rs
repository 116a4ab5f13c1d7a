//! Finds the databases in a store, with one listing for each directory.

use std::{collections::HashSet, sync::Arc};

use anyhow::{Error, Result, anyhow};
use futures::{StreamExt, stream};

use super::ROOT;
use crate::{
    primary::{
        bucket::{MANIFEST_KEY, NUMBERED_PREFIX, is_numbered},
        datadir::Datadir,
        tarball::Tarball,
    },
    secondary::{keys, wal::chain::Span},
    store::{Listing, Role, Store},
};

/// The directories that are a database's own, in the primary and in the secondary.
const GENERATIONS: &str = "generations/";
const MIRRORED: [&str; 2] = [keys::DIR, "wal/"];
/// At the root of a volume, where only root may read it.
const LOST_AND_FOUND: &str = "lost+found";

/// What a search found.
#[derive(Default)]
pub(crate) struct Discovery {
    /// The databases, sorted.
    pub names: Vec<String>,
    /// Directories that may hold databases, and cannot be searched or mirrored.
    pub obstacles: Vec<(String, Error)>,
    /// The databases of a primary that were seen to have no numbered manifests.
    pub(super) unnumbered: HashSet<String>,
    /// The directories of a secondary that have WAL and no backups. They are not among `names`.
    pub(super) wal_only: Vec<String>,
}

/// Searches `root` level by level, leaving out the store whose identity is `other` and the
/// directories to `skip`.
pub(super) async fn search(
    root: &Arc<dyn Store>,
    role: Role,
    other: Option<String>,
    skip: &dyn Fn(&str) -> bool,
    concurrency: usize,
) -> Result<Discovery> {
    let mut places = Places::new(root, other);
    let (mut discovery, mut level) = (Discovery::default(), vec![(ROOT.to_owned(), root.clone())]);
    while !level.is_empty() {
        let look = |(name, store): (String, Arc<dyn Store>)| async move {
            (name, scan_dir(&*store, role).await)
        };
        let mut scans = stream::iter(std::mem::take(&mut level)).map(look).buffered(concurrency);
        while let Some((name, scan)) = scans.next().await {
            let DirScan { is_database, is_unnumbered, has_chunks, dirs, tarballs } = match scan {
                Ok(found) => found,
                Err(error) if name == ROOT => return Err(error),
                Err(_) if name.rsplit('/').next() == Some(LOST_AND_FOUND) => continue,
                Err(error) => {
                    discovery.obstacles.push((name, error));
                    continue;
                }
            };
            let below =
                |part: &str| if name == ROOT { part.into() } else { format!("{name}/{part}") };
            discovery.names.extend(tarballs.iter().map(|file| below(file)));
            for dir in dirs {
                let path = below(dir.trim_end_matches('/'));
                match root.child(&path) {
                    Ok(store) if !skip(&path) && places.is_new(&path, &*store) => {
                        level.push((path, store))
                    }
                    Ok(_) => {}
                    Err(error) => discovery.obstacles.push((path, error.context("rename it"))),
                }
            }
            // The search enters a `wal/` only where the directory around it is no database.
            let owner = if name == "wal" { Some(ROOT) } else { name.strip_suffix("/wal") };
            discovery.wal_only.extend(owner.filter(|_| has_chunks).map(String::from));
            discovery.unnumbered.extend(is_unnumbered.then(|| name.clone()));
            discovery.names.extend(is_database.then_some(name));
        }
    }
    discovery.names.sort_unstable();
    discovery.set_clashes_aside();
    Ok(discovery)
}

#[derive(Default)]
struct DirScan {
    is_database: bool,
    is_unnumbered: bool,
    /// Whether it has objects that are named as archived WAL is.
    has_chunks: bool,
    /// The directories that are not the database's own.
    dirs: Vec<String>,
    /// The files that `dumpDataDir()` wrote, each of which is a database.
    tarballs: Vec<String>,
}

async fn scan_dir(store: &dyn Store, role: Role) -> Result<DirScan> {
    let local = store.local_path().filter(|_| role == Role::Primary);
    if local.is_some_and(|path| path.is_file() || Datadir::is_at(path)) {
        return Ok(DirScan { is_database: true, ..DirScan::default() });
    }
    let Listing { objects, mut dirs } = store.list("", None).await?;
    let has = |name: &str| dirs.iter().any(|dir| dir == name);
    let (is_database, own) = match role {
        Role::Primary => (
            objects.iter().any(|object| object.key == MANIFEST_KEY)
                || has(NUMBERED_PREFIX) && holds(store, NUMBERED_PREFIX, is_numbered).await?,
            [GENERATIONS, NUMBERED_PREFIX],
        ),
        // Archives alone count too, so that a prune can list them again after a lost index.
        Role::Secondary | Role::Copy => (
            has(keys::DIR)
                && holds(store, keys::DIR, |key| key == keys::INDEX || keys::is_archive(key))
                    .await?,
            MIRRORED,
        ),
    };
    let is_unnumbered = is_database && matches!(role, Role::Primary) && !has(NUMBERED_PREFIX);
    dirs.retain(|dir| !(is_database && own.contains(&dir.as_str())));
    let is_tarball = |file: &String| {
        [".tar", ".tar.gz", ".tgz"].iter().any(|suffix| file.ends_with(suffix))
            && !keys::is_litter(file)
            && local.is_some_and(|path| Tarball::is_from_pglite(&path.join(file)))
    };
    let has_chunks = objects.iter().any(|it| Span::parse(&format!("wal/{}", it.key), 0).is_some());
    let tarballs = objects.into_iter().map(|object| object.key).filter(is_tarball).collect();
    Ok(DirScan { is_database, is_unnumbered, has_chunks, dirs, tarballs })
}

async fn holds(store: &dyn Store, dir: &str, is_wanted: fn(&str) -> bool) -> Result<bool> {
    Ok(store.list(dir, None).await?.objects.iter().any(|object| is_wanted(&object.key)))
}

impl Discovery {
    /// Databases that are known without a search.
    pub fn of(names: impl IntoIterator<Item = String>) -> Self {
        Self { names: names.into_iter().collect(), ..Self::default() }
    }

    pub fn is_empty(&self) -> bool {
        self.names.is_empty() && self.obstacles.is_empty()
    }

    pub fn join(mut self, other: Self) -> Self {
        self.names.extend(other.names);
        self.names.sort_unstable();
        self.names.dedup();
        self.obstacles.extend(other.obstacles);
        self
    }

    /// A database's mirror may not lie among the backups of the database around it.
    fn set_clashes_aside(&mut self) {
        let all = std::mem::take(&mut self.names);
        let host = |name: &str| {
            let path = format!("{name}/");
            let mut starts = std::iter::once(0).chain(name.match_indices('/').map(|it| it.0 + 1));
            starts.find_map(|at| {
                let outer = if at == 0 { ROOT } else { &name[..at - 1] };
                let found = all.binary_search_by(|other| other.as_str().cmp(outer)).ok()?;
                MIRRORED.iter().any(|dir| path[at..].starts_with(dir)).then(|| &all[found])
            })
        };
        for name in &all {
            match host(name) {
                None => self.names.push(name.clone()),
                Some(outer) => self.obstacles.push((
                    name.clone(),
                    anyhow!("its backups would lie among those of {outer:?}; move it elsewhere"),
                )),
            }
        }
    }
}

/// Keeps symbolic links from leading the search in circles, or to one database by two names.
struct Places {
    root: String,
    other: Option<String>,
    /// Those outside the root that links have led to.
    visited: HashSet<String>,
}

impl Places {
    fn new(root: &Arc<dyn Store>, other: Option<String>) -> Self {
        Self { root: as_dir(root.identity()), other: other.map(as_dir), visited: HashSet::new() }
    }

    fn is_new(&mut self, path: &str, store: &dyn Store) -> bool {
        let place = as_dir(store.identity());
        if self.other.as_ref() == Some(&place) {
            return false;
        }
        match place.strip_prefix(&self.root) {
            Some(real) => real.strip_suffix('/') == Some(path),
            None => !self.root.starts_with(&place) && self.visited.insert(place),
        }
    }
}

fn as_dir(identity: String) -> String {
    if identity.ends_with('/') { identity } else { identity + "/" }
}
