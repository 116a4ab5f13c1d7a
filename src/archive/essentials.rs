//! Notices the loss of what Postgres cannot start without.
//!
//! A directory on a disk can lose files to a power cut or a careless copy, which zeropg's snapshots
//! cannot. Only what every database has is looked for, since the rest takes its catalogs to know.

use std::collections::{HashMap, HashSet};

use super::tar::Member;
use crate::postgres::{
    control::Cluster,
    page::{FIRST_USER_FILE, Fork, RelationFile},
    relation_map,
};

const DIRS: [&str; 8] = [
    "pg_commit_ts",
    "pg_logical/mappings",
    "pg_logical/snapshots",
    "pg_multixact/members",
    "pg_notify",
    "pg_replslot",
    "pg_subtrans",
    "pg_twophase",
];
/// Each holds at least one file that is not empty.
const FILLED_DIRS: [&str; 2] = ["pg_xact", "pg_multixact/offsets"];
const CONFIG: &str = "postgresql.conf";
/// The shared catalogs, and the databases that PGlite opens: `template1` up to 0.3, then `postgres`.
const CATALOG_DIRS: [&str; 3] = ["global", "base/1", "base/5"];
/// `pg_type`, `pg_attribute`, `pg_proc`, `pg_class`, `pg_authid` and `pg_database`
const NEVER_EMPTY: [u32; 6] = [1247, 1249, 1255, 1259, 1260, 1262];

#[derive(Default)]
pub(super) struct Essentials {
    /// Those of the names above that were seen.
    found: HashSet<&'static str>,
    /// Whether each catalog's file has any page.
    catalogs: HashMap<(&'static str, u32), bool>,
    maps: HashMap<&'static str, Vec<u8>>,
    has_own_database: bool,
}

impl Essentials {
    pub fn note(&mut self, member: &Member) {
        let (dir, name) = member.path.rsplit_once('/').unwrap_or(("", &member.path));
        self.found
            .extend(DIRS.into_iter().chain([CONFIG]).find(|it| *it == member.path || *it == dir));
        self.found.extend(FILLED_DIRS.into_iter().find(|it| *it == dir && member.size > 0));
        let catalog_dir = CATALOG_DIRS.into_iter().find(|it| *it == dir);
        self.found.extend(catalog_dir);
        let Some(RelationFile { file, fork: Fork::Main, .. }) = RelationFile::parse(&member.path)
        else {
            return;
        };
        self.has_own_database |= file.database >= FIRST_USER_FILE;
        if let Some(dir) =
            catalog_dir.filter(|_| file.number < FIRST_USER_FILE && !name.contains('.'))
        {
            self.catalogs.insert((dir, file.number), member.size > 0);
        }
    }

    /// The directory whose map of catalog files is at `path`, if that is one that we check.
    pub fn map_dir(path: &str) -> Option<&'static str> {
        let dir = path.strip_suffix(relation_map::NAME)?.strip_suffix('/')?;
        CATALOG_DIRS.into_iter().find(|it| *it == dir)
    }

    pub fn add_map(&mut self, dir: &'static str, bytes: Vec<u8>) {
        self.maps.insert(dir, bytes);
    }

    /// The first thing that is gone, empty or broken.
    pub fn missing(&self, cluster: Cluster) -> Option<String> {
        // The size of the WAL files tells which database the PGlite that made it opens.
        let default_database = if cluster.wal.file_bytes < 16 << 20 { "base/1" } else { "base/5" };
        let database = Some(default_database).filter(|_| !self.has_own_database);
        let mut needed = DIRS.into_iter().chain(FILLED_DIRS).chain([CONFIG]).chain(database);
        if let Some(name) = needed.find(|name| !self.found.contains(name)) {
            return Some(name.into());
        }
        CATALOG_DIRS.into_iter().filter(|dir| self.found.contains(dir)).find_map(|dir| {
            let Some(mut files) = self.maps.get(dir).and_then(|map| relation_map::parse(map))
            else {
                return Some(format!("{dir}/{}", relation_map::NAME));
            };
            // A catalog that was rewritten has another number, and a copy may have missed its file.
            let is_lost = |(catalog, file): &(u32, u32)| {
                let has_pages = self.catalogs.get(&(dir, *file));
                catalog == file && has_pages.is_none_or(|it| !it && NEVER_EMPTY.contains(catalog))
            };
            files.find(is_lost).map(|(_, file)| format!("{dir}/{file}"))
        })
    }
}
