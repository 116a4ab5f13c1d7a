//! The target as it would be after a copy, so that a dry run can plan its prune with the real code.

use std::{collections::BTreeMap, sync::Arc};

use anyhow::{Result, bail};
use async_trait::async_trait;
use bytes::Bytes;

use super::{Copier, plan::Plan, twins::Twins, wal::record_skip};
use crate::{
    entry::Entry,
    secondary::{Secondary, index::Index, keys, pins::Pin},
    store::{
        Condition, Download, Listing, Meta, Object, StorageState, Store, Tiering, Upload,
        UploadPlan,
    },
    time::Time,
};

/// A store that can only be read.
struct Preview {
    source: Arc<dyn Store>,
    target: Arc<dyn Store>,
    /// What the copy would write, by key.
    planned: BTreeMap<String, Planned>,
    now: Time,
}

enum Planned {
    /// An object of this size, which the source has.
    Copy(u64),
    Document(Bytes),
}

impl Copier<'_> {
    pub(super) fn preview(&self, plan: &Plan) -> Result<Secondary> {
        let (source, target) = (&self.source, &self.target);
        let class = target.secondary.store.tiering().and_then(|tiering| tiering.class.clone());
        let entry = |backup: &&Entry| Entry {
            storage_class: class.clone(),
            ..self.entry_of_copy(backup, self.upload_plan(backup).key)
        };
        let entries: Vec<_> = plan.backups.iter().map(entry).collect();
        let mut index = target.catalog.index.clone();
        self.add_entries(&mut index, &entries, source.catalog.index.clone());
        let mut planned: BTreeMap<_, _> =
            entries.into_iter().map(|it| (it.key, Planned::Copy(it.size_bytes))).collect();

        let mut last_chunk = target.objects.chain.last();
        for range in &plan.wal {
            for span in self.missing_wal(&[*range]).into_iter().map(|missing| missing.span) {
                record_skip(&mut index, last_chunk, *range);
                last_chunk = last_chunk.max(span.last);
                planned.insert(span.key(), Planned::Copy(span.size));
            }
        }
        for pin in self.planned_pins(plan, &index) {
            planned.insert(pin.name.key(), Planned::Document(serde_json::to_vec(&pin)?.into()));
        }
        planned.insert(keys::INDEX.into(), Planned::Document(serde_json::to_vec(&index)?.into()));

        let (source, target) = (source.secondary, target.secondary);
        let now = target.clock.now();
        let store =
            Preview { source: source.store.clone(), target: target.store.clone(), planned, now };
        Ok(Secondary { store: Arc::new(store), ..target.clone() })
    }

    /// A pin whose name is taken goes by its dated name, so that both backups stay pinned.
    fn planned_pins(&self, plan: &Plan, index: &Index) -> Vec<Pin> {
        let twins = Twins::among(index.backups());
        let planned = |pin: &&Pin| {
            let twin = self.source.catalog.pinned(pin).into_iter().find_map(|it| twins.of(it));
            let twin = twin.or_else(|| pin.backups(index, |_| false).first().copied())?;
            let is_taken = self.target.catalog.pins.get(pin.name.as_str()).is_some();
            let name = if is_taken { pin.dated_name() } else { pin.name.clone() };
            Some(Pin::new(name, twin, pin.pinned_at.time()))
        };
        plan.pins.iter().filter_map(planned).collect()
    }
}

impl Preview {
    fn meta(&self, key: &str, planned: &Planned) -> Meta {
        let size = match planned {
            Planned::Copy(size) => *size,
            Planned::Document(bytes) => bytes.len() as u64,
        };
        Meta { key: key.into(), size, modified: self.now }
    }
}

#[async_trait]
impl Store for Preview {
    fn url(&self, key: &str) -> String {
        self.target.url(key)
    }

    fn child(&self, prefix: &str) -> Result<Arc<dyn Store>> {
        self.target.child(prefix)
    }

    async fn get(&self, key: &str, limit: u64) -> Result<Option<Object>> {
        match self.planned.get(key) {
            Some(Planned::Copy(_)) => self.source.get(key, limit).await,
            Some(Planned::Document(bytes)) => {
                Ok(Some(Object { bytes: bytes.clone(), version: Default::default() }))
            }
            None => self.target.get(key, limit).await,
        }
    }

    async fn head(&self, key: &str) -> Result<Option<Meta>> {
        match self.planned.get(key) {
            Some(planned) => Ok(Some(self.meta(key, planned))),
            None => self.target.head(key).await,
        }
    }

    async fn list(&self, prefix: &str, after: Option<&str>) -> Result<Listing> {
        let mut listing = match self.target.awaits_creation() {
            true => Listing::default(),
            false => self.target.list(prefix, after).await?,
        };
        listing.objects.retain(|object| !self.planned.contains_key(&object.key));
        for (key, planned) in self.planned.iter().filter(|it| Some(it.0.as_str()) > after) {
            match key.strip_prefix(prefix).map(|rest| rest.split_once('/')) {
                Some(Some((dir, _))) => listing.dirs.push(format!("{prefix}{dir}/")),
                Some(None) => listing.objects.push(self.meta(key, planned)),
                None => {}
            }
        }
        listing.objects.sort_by(|a, b| a.key.cmp(&b.key));
        listing.dirs.sort();
        listing.dirs.dedup();
        Ok(listing)
    }

    async fn download(&self, key: &str) -> Result<Download> {
        let holder = if self.planned.contains_key(key) { &self.source } else { &self.target };
        holder.download(key).await
    }

    fn tiering(&self) -> Option<&Tiering> {
        self.target.tiering()
    }

    async fn storage_state(&self, key: &str) -> Result<Option<StorageState>> {
        self.target.storage_state(key).await
    }

    async fn put(&self, key: &str, _: Bytes, _: Condition<'_>) -> Result<bool> {
        bail!("a dry run must not write {key}")
    }

    async fn delete(&self, key: &str) -> Result<()> {
        bail!("a dry run must not delete {key}")
    }

    async fn upload(&self, plan: UploadPlan) -> Result<Box<dyn Upload>> {
        bail!("a dry run must not write {}", plan.key)
    }
}
