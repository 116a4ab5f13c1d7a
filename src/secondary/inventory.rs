//! What is really in the secondary, set against what its index says.

use std::collections::BTreeMap;

use anyhow::Result;
use futures::{StreamExt, TryStreamExt, stream};

use super::{Secondary, index::Index, keys};
use crate::{entry::Entry, store::Meta};

const IN_FLIGHT: usize = 16;

/// The objects under a prefix of `backups/`, by key.
#[derive(Default)]
pub(crate) struct Inventory(BTreeMap<String, Meta>);

/// Archives that the index does not know.
#[derive(Default)]
pub(crate) struct Orphans {
    /// Those with an entry beside them that fits, the latest first.
    pub described: Vec<Entry>,
    pub undescribed: Vec<Meta>,
}

impl Inventory {
    pub fn get(&self, key: &str) -> Option<&Meta> {
        self.0.get(key)
    }

    /// Whether the archive or its entry is there.
    pub fn has_trace_of(&self, key: &str) -> bool {
        self.0.contains_key(key) || self.0.contains_key(&keys::sidecar(key))
    }

    /// The archives that are gone, though the entry beside them is there.
    pub fn vanished(&self) -> impl Iterator<Item = &str> {
        let described = self.0.keys().filter_map(|key| key.strip_suffix(".json"));
        described.filter(|key| keys::is_archive(key) && !self.0.contains_key(*key))
    }

    pub fn objects(&self) -> impl Iterator<Item = &Meta> {
        self.0.values()
    }

    pub fn archives(&self) -> impl Iterator<Item = &Meta> {
        self.0.values().filter(|meta| keys::is_archive(&meta.key))
    }
}

/// What is wrong with an entry's object, as far as its size tells.
pub(crate) fn defect(entry: &Entry, object: Option<&Meta>) -> Option<String> {
    match object.map(|meta| meta.size) {
        None => Some("its object is missing from the store".into()),
        Some(size) if size == entry.size_bytes => None,
        Some(size) => Some(format!("its object has {size} bytes, not {}", entry.size_bytes)),
    }
}

impl Secondary {
    pub(crate) async fn inventory(&self, prefix: &str) -> Result<Inventory> {
        let mut objects = BTreeMap::new();
        let mut pending = vec![prefix.to_owned()];
        while let Some(prefix) = pending.pop() {
            let listing = self.store.list(&prefix, None).await?;
            objects.extend(listing.objects.into_iter().map(|meta| (meta.key.clone(), meta)));
            pending.extend(listing.dirs.into_iter().filter(|dir| !keys::is_litter(dir)));
        }
        Ok(Inventory(objects))
    }

    /// The [`defect`] of each entry of `index` that has one, by key. `inventory` was taken after it.
    pub(crate) async fn defects(
        &self,
        index: &Index,
        inventory: &Inventory,
    ) -> Result<BTreeMap<String, String>> {
        let judge =
            |entry: &Entry| Some((entry.key.clone(), defect(entry, inventory.get(&entry.key))?));
        let mut defects: BTreeMap<_, _> = index.backups().iter().filter_map(judge).collect();
        if !defects.is_empty() {
            // Another run may have pruned them between the two reads.
            let (now, _) = self.salvage_index().await?;
            let pruned = now.tombstoned();
            defects.retain(|key, _| !pruned.contains(key.as_str()));
        }
        Ok(defects)
    }

    pub(crate) async fn orphans(&self, index: &Index, inventory: &Inventory) -> Result<Orphans> {
        let known = index.known_keys();
        let unknown = inventory.archives().filter(|meta| !known.contains(meta.key.as_str()));
        let lookups: Vec<_> = unknown.map(|meta| self.describe(meta, inventory)).collect();
        let mut lookups = stream::iter(lookups).buffered(IN_FLIGHT);
        let mut orphans = Orphans::default();
        while let Some((meta, entry)) = lookups.try_next().await? {
            match entry {
                Some(entry) => orphans.described.push(entry),
                None => orphans.undescribed.push(meta.clone()),
            }
        }
        orphans.described.sort_by_key(|entry| std::cmp::Reverse(entry.created_at()));
        Ok(orphans)
    }

    /// The archive, with the entry beside it if that describes this very object.
    async fn describe<'a>(
        &self,
        archive: &'a Meta,
        inventory: &Inventory,
    ) -> Result<(&'a Meta, Option<Entry>)> {
        if inventory.get(&keys::sidecar(&archive.key)).is_none() {
            return Ok((archive, None));
        }
        let fits = |entry: &Entry| {
            let url = self.store.url(&keys::sidecar(&entry.key));
            let defect = defect(entry, Some(archive));
            defect.inspect(|why| tracing::warn!("ignoring {url}: {why}")).is_none()
        };
        Ok((archive, self.read_sidecar(&archive.key).await?.filter(fits)))
    }
}
