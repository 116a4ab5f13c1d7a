//! What is needed to rebuild an index: the entries beside the archives, and the remains of the old.

use std::collections::{BTreeMap, HashSet};

use anyhow::{Context, Result};
use chrono::{Datelike, NaiveDateTime};
use serde::Deserialize;
use serde_json::json;

use super::{
    Secondary,
    index::{self, Index, WalFloor, WalRange},
    keys,
};
use crate::{
    entry::{Entry, Sha256},
    error::{self, ErrorKind},
    pipeline::blocking,
    store::Condition,
    text,
    time::{Stamp, Time},
};

const MAX_SIDECAR_BYTES: u64 = 1 << 20;

impl Secondary {
    /// The index, and whether it is broken. A broken one gives what can still be read of it, and
    /// counts as changed.
    pub(crate) async fn salvage_index(&self) -> Result<(Index, bool)> {
        let url = self.store.url(keys::INDEX);
        let object = match self.store.get(keys::INDEX, index::MAX_BYTES).await {
            Err(error) if error::kind(&error) == ErrorKind::Damaged => {
                return Err(error.context("move the index away, and run repair-index again"));
            }
            object => object?,
        };
        let Some(object) = object else { return Ok((Index::default(), false)) };
        blocking::run(move |_| {
            let (mut index, is_broken) = match Index::parse(&object.bytes, &url) {
                Err(error) if error::kind(&error) == ErrorKind::Damaged => {
                    (salvage(&object.bytes)?, true)
                }
                parsed => (parsed?, false),
            };
            (index.stored, index.changed) = (Some(object.version), is_broken);
            Ok((index, is_broken))
        })
        .await
    }

    /// Copies the stored index, if there is one, to a key that is neither an archive's nor an
    /// entry's. Returns that key.
    pub(crate) async fn copy_index(&self) -> Result<Option<String>> {
        let Some(object) = self.store.get(keys::INDEX, index::MAX_BYTES).await? else {
            return Ok(None);
        };
        let (day, hash) = (self.clock.now().date_naive(), Sha256::of(&object.bytes).to_string());
        let key = format!("{}.replaced-{day}-{}", keys::INDEX, &hash[..12]);
        let copied = self.store.put(&key, object.bytes, Condition::Absent).await;
        copied.context("cannot keep a copy of the index, so it was left as it is")?;
        Ok(Some(key))
    }

    /// The entry beside the archive `key`. One that is broken counts as absent, with a warning.
    pub(crate) async fn read_sidecar(&self, key: &str) -> Result<Option<Entry>> {
        let sidecar = keys::sidecar(key);
        let parsed = match self.store.get(&sidecar, MAX_SIDECAR_BYTES).await {
            Ok(None) => return Ok(None),
            Ok(Some(object)) => text::parse_json::<Entry>(&object.bytes),
            Err(error) if error::kind(&error) == ErrorKind::Damaged => Err(error.to_string()),
            Err(error) => return Err(error),
        };
        let why = match parsed {
            Ok(entry) if entry.key == key && keys::check(key).is_ok() => return Ok(Some(entry)),
            Ok(_) => "it names another archive".into(),
            Err(why) => why,
        };
        tracing::warn!("ignoring {}: {why}", self.store.url(&sidecar));
        Ok(None)
    }
}

impl Index {
    /// This index, with its tombstones and all else, listing `backups` instead.
    pub(crate) fn relist(self, backups: &[Entry]) -> Result<Self> {
        let mut document = serde_json::to_value(&self)?;
        document["backups"] = serde_json::to_value(backups)?;
        let mut index = Self::parse(&serde_json::to_vec(&document)?, keys::INDEX)?;
        index.changed = self.changed || index.backups() != self.backups();
        index.stored = self.stored;
        Ok(index)
    }
}

/// Every whole entry, tombstone and record of pruned WAL in a broken index, wherever it was cut or garbled.
fn salvage(bytes: &[u8]) -> Result<Index> {
    #[derive(Deserialize)]
    struct Tombstone {
        key: String,
        at: Stamp,
    }
    let decoded = text::decode(bytes);
    let bytes = decoded.as_ref().map_or(bytes, |text| text.as_bytes());
    let (mut backups, mut tombstones) = (BTreeMap::new(), Vec::new());
    let (mut contested, mut wal_floor, mut wal_kept) = (HashSet::new(), None, Vec::new());
    for start in (0..bytes.len()).filter(|at| bytes[*at] == b'{') {
        let rest = || serde_json::Deserializer::from_slice(&bytes[start..]);
        if let Ok(entry) = Entry::deserialize(&mut rest()) {
            let other = backups.insert(entry.key.clone(), entry.clone());
            contested.extend(other.filter(|other| *other != entry).map(|other| other.key));
        } else if let Ok(Tombstone { key, at }) = Tombstone::deserialize(&mut rest())
            && keys::check(&key).is_ok()
        {
            tombstones.push(json!({"key": key, "at": at}));
        } else if let Ok(floor) = WalFloor::deserialize(&mut rest()) {
            wal_floor = Some(floor);
        } else if let Ok(range) = WalRange::deserialize(&mut rest()) {
            wal_kept.push(range);
        }
    }
    backups.retain(|key, _| keys::check(key).is_ok() && !contested.contains(key));
    let backups = Vec::from_iter(backups.into_values());
    let mut document = json!({"version": 1, "backups": backups, "tombstones": tombstones});
    let without_wal = Index::parse(&serde_json::to_vec(&document)?, keys::INDEX)?;
    (document["walFloor"], document["walKept"]) = (json!(wal_floor), json!(wal_kept));
    Ok(Index::parse(&serde_json::to_vec(&document)?, keys::INDEX).unwrap_or(without_wal))
}

/// The commit's number and time, to the second, that an archive's key spells.
pub(crate) fn commit_of_key(key: &str) -> Option<(u64, Time)> {
    keys::check(key).ok()?;
    let (seq, rest) = key.strip_prefix(keys::DIR)?.split_once('-')?;
    let (time, _) = NaiveDateTime::parse_and_remainder(rest, "%Y-%m-%dT%H-%M-%SZ").ok()?;
    Some((seq.parse().ok()?, time.and_utc())).filter(|_| (0..=9999).contains(&time.year()))
}
