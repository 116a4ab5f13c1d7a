//! Finds the databases for a command that needs backups.

use std::collections::BTreeSet;

use anyhow::Result;

use super::{Discovery, Fleet, ROOT, discover};
use crate::{error::damaged, secondary::keys, store::Role};

impl Fleet {
    /// This shard's databases in the secondary. A shard may have none, and a whole fleet may not.
    pub async fn backed_up(&self) -> Result<Discovery> {
        Ok(self.own_part(self.require_any(self.search_all_shards().await?).await?))
    }

    /// [`Self::stored`], with a failure for each database that has lost its backups.
    pub async fn to_verify(&self) -> Result<Discovery> {
        Ok(self.with_losses(self.stored().await?))
    }

    /// The databases of all shards, with a failure for each of this one that has lost its backups.
    pub(super) async fn to_restore(&self) -> Result<Discovery> {
        self.require_any(self.with_losses(self.search_all_shards().await?)).await
    }

    fn with_losses(&self, mut found: Discovery) -> Discovery {
        let lost = found.wal_only.drain(..).filter(|name| self.shard.holds(name));
        found.obstacles.extend(lost.map(|name| (name, lost_backups())));
        found
    }

    /// [`Self::backed_up`], and the databases of which a bucket keeps only earlier versions.
    pub async fn ever_backed_up(&self) -> Result<Discovery> {
        let histories = self.secondary.store.histories("").await?;
        let kept = histories.iter().filter(|history| !history.versions.is_empty());
        let all: BTreeSet<_> = kept.filter_map(|history| owner(&history.key)).collect();
        let names = all.iter().filter(|name| !is_set_aside(name, &all)).map(|it| it.to_string());
        let found = self.search_all_shards().await?.join(Discovery::of(names));
        Ok(self.own_part(self.require_any(found).await?))
    }

    pub(super) fn own_part(&self, mut found: Discovery) -> Discovery {
        found.names.retain(|name| self.shard.holds(name));
        found
    }

    async fn search_all_shards(&self) -> Result<Discovery> {
        let root = &self.secondary.store;
        self.in_time(discover::search(root, Role::Secondary, None, &|_| false, self.concurrency))
            .await
    }

    async fn require_any(&self, found: Discovery) -> Result<Discovery> {
        self.check_place(&found).await?;
        if found.is_empty() { Err(self.secondary.no_backups()) } else { Ok(found) }
    }
}

pub(super) fn lost_backups() -> anyhow::Error {
    damaged!(
        "it has archived WAL and no backups, without which the WAL cannot be restored; bring its \
         backups/ back, or take a new backup"
    )
}

/// The database whose index or archive has this key below the fleet's root.
fn owner(key: &str) -> Option<&str> {
    let dir = &key[..key.rfind('/')? + 1];
    let name = dir.strip_suffix(keys::DIR)?;
    let own_key = &key[name.len()..];
    let name = if name.is_empty() { ROOT } else { name.strip_suffix('/')? };
    (own_key == keys::INDEX || keys::is_archive(own_key)).then_some(name)
}

/// An undelete may make a secondary inside a database's `wal/`, which is no database of the fleet.
fn is_set_aside(name: &str, all: &BTreeSet<&str>) -> bool {
    let hosts = name.match_indices("/wal/").map(|(at, _)| &name[..at]);
    hosts.chain(name.starts_with("wal/").then_some(ROOT)).any(|host| all.contains(host))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_index_or_an_archive_shows_a_database() {
        for (key, name) in [
            ("backups/index.json", Some(".")),
            ("eu/acme/backups/1.tar.gz", Some("eu/acme")),
            ("backups/backups/index.json", Some("backups")),
            ("old-backups/index.json", None),
            ("acme/backups/notes.txt", None),
            ("acme/wal/1.chunk", None),
            ("index.json", None),
        ] {
            assert_eq!(owner(key), name, "{key}");
        }
    }

    #[test]
    fn a_secondary_among_a_databases_wal_is_not_another_database() {
        let names = ["a", "a/staging", "a/wal/before-1", "wal/b"];
        let set_aside = names.map(|name| is_set_aside(name, &names.into()));
        assert_eq!(set_aside, [false, false, true, false]);
    }
}
