//! `backups/index.json`, and the changes that can be made to it. Each change is idempotent.

use std::{
    cmp::Ordering,
    collections::{BTreeMap, BTreeSet, HashMap, HashSet},
};

use anyhow::{Result, bail};
use serde::{Deserialize, Serialize};

use super::keys;
use crate::{
    commit::CommitId,
    entry::Entry,
    error::damaged,
    postgres::lsn::Lsn,
    store::Version,
    text,
    time::{Stamp, Time, days_before},
};

pub(crate) const MAX_BYTES: u64 = 256 << 20;
/// A tombstone must outlive any run. It goes when it is both this old and not among this many of
/// the latest, so that one wrong clock cannot remove it.
const TOMBSTONE_DAYS: u32 = 7;
const TOMBSTONES_ALWAYS_KEPT: usize = 100;
/// No chain gets this far, and counting on from here cannot overflow.
const MAX_CHUNK_NUMBER: u64 = 1 << 62;

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(expecting = "an index")]
pub(crate) struct Index {
    version: FormatVersion,
    /// In order of [`Entry::rank`]: newest last.
    backups: Vec<Entry>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    tombstones: Vec<Tombstone>,
    #[serde(rename = "walFloor", skip_serializing_if = "Option::is_none")]
    wal_floor: Option<WalFloor>,
    /// Chunks below the floor that stay, since they hold an earlier generation's last commits.
    #[serde(rename = "walKept", default, skip_serializing_if = "Vec::is_empty")]
    wal_kept: Vec<WalRange>,
    /// The last WAL chunk that `verify` found damaged.
    #[serde(rename = "walDamage", skip_serializing_if = "Option::is_none")]
    wal_damage: Option<u64>,
    /// Counts the pins that were set, so that each one changes the index.
    #[serde(rename = "pinCount", skip_serializing_if = "Option::is_none")]
    pin_count: Option<u64>,
    #[serde(default, skip_serializing_if = "Copied::is_empty")]
    copied: Copied,
    #[serde(flatten)]
    unknown: serde_json::Map<String, serde_json::Value>,
    /// The version that was read. `None` if the store has no index.
    #[serde(skip)]
    pub(super) stored: Option<Version>,
    #[serde(skip)]
    pub(super) changed: bool,
}

/// A key that is being deleted, or was. We never list or write it again.
#[derive(Debug, Clone, Serialize, Deserialize)]
struct Tombstone {
    key: String,
    at: Stamp,
    #[serde(flatten)]
    unknown: serde_json::Map<String, serde_json::Value>,
}

/// What `copy` has given this store, of all that its source still has.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Copied {
    /// The source's keys.
    pub backups: BTreeSet<String>,
    /// When each pin was set, by its name.
    pub pins: BTreeMap<String, Stamp>,
}

impl Copied {
    fn is_empty(&self) -> bool {
        self.backups.is_empty() && self.pins.is_empty()
    }
}

/// How far the archived WAL has been pruned. What lies before is not missing, and may be deleted.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) struct WalFloor {
    /// The first chunk of the oldest window that is kept, and where in it a restore may start.
    pub window: u64,
    pub lsn: Lsn,
    /// The first chunk that is kept.
    pub chunk: u64,
}

/// A run of chunks.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct WalRange {
    /// The first chunk of the window that the run starts in, and where in it a restore may start.
    pub window: u64,
    pub lsn: Lsn,
    pub first_chunk: u64,
    pub last_chunk: u64,
}

impl WalRange {
    pub fn contains(&self, chunk: u64) -> bool {
        (self.first_chunk..=self.last_chunk).contains(&chunk)
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
struct FormatVersion(u64);

impl Default for FormatVersion {
    fn default() -> Self {
        Self(1)
    }
}

impl Index {
    pub fn parse(bytes: &[u8], url: &str) -> Result<Self> {
        #[derive(Deserialize)]
        struct Envelope {
            version: u64,
        }
        let parsed: Result<Self, _> = text::parse_json(bytes);
        let version = match &parsed {
            Ok(index) => index.version.0,
            Err(_) => text::parse_json(bytes).map_or(1, |it: Envelope| it.version),
        };
        if version > 1 {
            bail!("the index {url} has version {version}; upgrade archiver, which knows version 1");
        }
        parsed.and_then(Self::check).map_err(|why| {
            damaged!(
                "the index {url} is broken: {why}; no backup was touched, and `archiver \
                 repair-index` rebuilds it"
            )
        })
    }

    fn check(mut self) -> Result<Self, String> {
        if self.version.0 == 0 {
            return Err("its version is 0, which does not exist".into());
        }
        self.sort();
        self.backups.dedup();
        let mut seen = HashSet::new();
        for entry in &self.backups {
            keys::check(&entry.key)?;
            if !seen.insert(&entry.key) {
                return Err(format!("it has two different entries for {}", entry.key));
            }
        }
        self.tombstones.iter().try_for_each(|tombstone| keys::check(&tombstone.key))?;
        let ranges = self.wal_ranges();
        let highest = |range: &WalRange| range.last_chunk.min(MAX_CHUNK_NUMBER);
        if ranges.iter().any(|range| !(1..=highest(range)).contains(&range.first_chunk))
            || ranges.windows(2).any(|pair| pair[0].last_chunk >= pair[1].first_chunk)
        {
            return Err("its walKept or walFloor is impossible".into());
        }
        Ok(self)
    }

    pub(super) fn encode(&self) -> Result<Vec<u8>> {
        let bytes = serde_json::to_vec_pretty(self)?;
        if bytes.len() as u64 > MAX_BYTES {
            bail!("the index would pass its limit of {} MiB; prune it", MAX_BYTES >> 20);
        }
        Ok(bytes)
    }

    pub fn exists(&self) -> bool {
        self.stored.is_some()
    }

    /// Newest last.
    pub fn backups(&self) -> &[Entry] {
        &self.backups
    }

    pub fn newest(&self) -> Option<&Entry> {
        self.backups.last()
    }

    /// The backup that the primary should have gone on from: the newest, or the last sound one of
    /// its generation if that is damaged.
    pub fn last_state(&self) -> Option<&Entry> {
        let newest = self.newest()?;
        let is_sound = |it: &&Entry| it.damaged.is_none() && it.generation() == newest.generation();
        self.backups.iter().rfind(is_sound).or(Some(newest))
    }

    pub fn get(&self, key: &str) -> Option<&Entry> {
        self.backups.iter().rfind(|entry| entry.key == key)
    }

    /// The backups of one commit, newest first.
    pub fn copies_of<'a>(&'a self, commit: CommitId<'a>) -> impl Iterator<Item = &'a Entry> {
        self.backups.iter().rev().filter(move |entry| entry.commit_id() == commit)
    }

    /// The keys that are to be deleted, or were. zeropg knows no tombstones and may store and list
    /// such a key anew; then its entry counts.
    pub fn tombstoned(&self) -> HashSet<&str> {
        let mut tombstoned: HashSet<_> = self.tombstones.iter().map(|it| it.key.as_str()).collect();
        for entry in &self.backups {
            tombstoned.remove(entry.key.as_str());
        }
        tombstoned
    }

    /// Every key that is listed or has a tombstone.
    pub fn known_keys(&self) -> HashSet<&str> {
        let listed = self.backups.iter().map(|entry| entry.key.as_str());
        listed.chain(self.tombstones.iter().map(|it| it.key.as_str())).collect()
    }

    /// Lists whole archives, so that each commit is stored once. An archive whose commit has a good
    /// copy gets a tombstone instead; a sound archive replaces the copies that are not good.
    ///
    /// `broken` names listed objects that are known to be missing or wrong.
    pub fn insert(&mut self, entries: &[Entry], broken: &HashSet<String>, now: Time) {
        let mut known = self.known_keys();
        let mut copies: HashMap<CommitId, Vec<&Entry>> =
            entries.iter().map(|entry| (entry.commit_id(), Vec::new())).collect();
        for listed in &self.backups {
            copies.entry(listed.commit_id()).and_modify(|copies| copies.push(listed));
        }
        let is_broken = |copy: &Entry| copy.is_damaged_in_store() || broken.contains(&copy.key);
        let (mut inserted, mut refused) = (Vec::new(), Vec::new());
        for entry in entries.iter().filter(|entry| known.insert(&entry.key)) {
            let copies = copies.entry(entry.commit_id()).or_default();
            if copies.iter().any(|copy| !is_broken(copy) && copy.serves_for(entry)) {
                refused.push(entry.key.clone());
                continue;
            }
            let replaced = copies.iter().filter(|copy| is_broken(copy) && entry.damaged.is_none());
            let mut listed = entry.clone();
            for copy in replaced {
                refused.push(copy.key.clone());
                // The commit keeps its place, whatever the new copy's clock said.
                if copy.ranked_at() > listed.ranked_at() {
                    listed.ranked_at = Some(copy.ranked_at().into());
                }
            }
            copies.push(entry);
            inserted.push(listed);
        }
        if !inserted.is_empty() {
            self.backups.append(&mut inserted);
            self.sort();
            self.changed = true;
        }
        self.tombstone(&refused, now);
    }

    /// Lists archives that were found with an entry beside them, and returns the keys of those
    /// that are new. Their clocks may have been wrong, so none passes a commit that followed it.
    pub fn adopt(&mut self, found: &[Entry], broken: &HashSet<String>, now: Time) -> Vec<String> {
        if found.is_empty() {
            return Vec::new();
        }
        let known = self.known_keys();
        let unknown = found.iter().filter(|entry| !known.contains(entry.key()));
        let generations = self.backups.iter().map(Entry::generation).collect();
        let behind = |entry: &Entry| behind_successor(entry.clone(), self.newest(), &generations);
        let mut entries: Vec<_> = unknown.map(behind).collect();
        self.drop_outdated_marks(&mut entries);
        self.insert(&entries, broken, now);
        self.rank_below_successors(&entries.iter().map(Entry::key).collect());
        if !entries.is_empty() {
            mark_newcomers(&mut self.backups);
        }
        let tombstoned = self.tombstoned();
        entries.into_iter().map(|it| it.key).filter(|key| !tombstoned.contains(&**key)).collect()
    }

    /// A run that began before `accept` marks its archive all the same.
    fn drop_outdated_marks(&self, found: &mut [Entry]) {
        let is_accepted = |it: &&Entry| {
            it.observed_at.is_some() && it.unaccepted.is_none() && !it.first_generation
        };
        let Some(accepted) = self.newest().filter(is_accepted) else { return };
        let is_same = |it: &Entry| it.generation() == accepted.generation();
        if found.iter().all(|entry| is_same(entry) || entry.rank() < accepted.rank()) {
            found.iter_mut().filter(|it| is_same(it)).for_each(|entry| entry.unaccepted = None);
        }
    }

    /// Moves each of `keys` below the backup before it in its generation, if that commit followed it.
    fn rank_below_successors(&mut self, keys: &HashSet<&str>) {
        let mut newest = HashMap::<&str, &Entry>::new();
        for entry in &mut self.backups {
            let follows = |it: &&&Entry| entry.succession(it) == Some(Ordering::Less);
            match newest.get(entry.generation()).filter(follows) {
                Some(successor) if keys.contains(entry.key()) => entry.rank_below(successor),
                _ => {
                    let entry = &*entry;
                    newest.insert(entry.generation(), entry);
                }
            }
        }
        self.sort();
    }

    /// Records that the present generation is meant.
    pub fn accept_generation(&mut self) {
        for entry in self.backups.iter_mut().filter(|entry| entry.unaccepted.is_some()) {
            (entry.unaccepted, entry.first_generation) = (None, false);
            self.changed = true;
        }
    }

    /// Changes the entry of `key`, if it is listed.
    pub fn edit(&mut self, key: &str, edit: impl FnOnce(&mut Entry)) {
        let Some(entry) = self.backups.iter_mut().rfind(|entry| entry.key == key) else { return };
        let before = entry.clone();
        edit(entry);
        if *entry != before {
            self.sort();
            self.changed = true;
        }
    }

    /// Replaces entries by tombstones. Once that is stored, and only then, their objects may go.
    pub fn tombstone(&mut self, keys: &[String], now: Time) {
        if keys.is_empty() {
            return;
        }
        let doomed: HashSet<_> = keys.iter().collect();
        self.backups.retain(|entry| !doomed.contains(&entry.key));
        self.tombstones.retain(|old| !doomed.contains(&old.key));
        let new =
            |key: &String| Tombstone { key: key.clone(), at: now.into(), unknown: <_>::default() };
        self.tombstones.extend(keys.iter().map(new));
        self.changed = true;
    }

    /// Drops old tombstones, except those whose objects are `still_there`.
    pub fn expire_tombstones(&mut self, now: Time, still_there: impl Fn(&str) -> bool) {
        let count = self.tombstones.len();
        let latest = self.tombstones.split_off(count.saturating_sub(TOMBSTONES_ALWAYS_KEPT));
        let cutoff = days_before(now, TOMBSTONE_DAYS);
        self.tombstones.retain(|old| old.at.time() >= cutoff || still_there(&old.key));
        self.tombstones.extend(latest);
        self.changed |= self.tombstones.len() != count;
    }

    /// For archives that have been undeleted.
    pub fn remove_tombstones(&mut self, keys: &HashSet<&str>) {
        let count = self.tombstones.len();
        self.tombstones.retain(|old| !keys.contains(old.key.as_str()));
        self.changed |= self.tombstones.len() != count;
    }

    /// For WAL that has been undeleted. No chunk counts as pruned any more.
    pub fn remove_wal_floor(&mut self) {
        self.changed |= self.wal_floor.take().is_some();
        self.wal_kept.clear();
    }

    pub fn wal_floor(&self) -> Option<WalFloor> {
        self.wal_floor
    }

    /// The chunks that have not been pruned, in order. The last range has no end.
    pub fn wal_ranges(&self) -> Vec<WalRange> {
        let floor = self.wal_floor.unwrap_or(WalFloor { window: 0, lsn: Lsn(0), chunk: 1 });
        let WalFloor { window, lsn, chunk } = floor;
        let open = WalRange { window, lsn, first_chunk: chunk.max(1), last_chunk: u64::MAX };
        self.wal_kept.iter().filter(|_| self.wal_floor.is_some()).copied().chain([open]).collect()
    }

    /// Gives up all WAL but `ranges`, the last of which has no end. The floor never sinks.
    pub fn keep_wal(&mut self, ranges: &[WalRange]) {
        let Some((&WalRange { window, lsn, first_chunk, .. }, closed)) = ranges.split_last() else {
            return;
        };
        let before = self.wal_ranges();
        if self.wal_floor.is_none_or(|old| (old.window, old.lsn) < (window, lsn)) {
            let chunk = self.wal_floor.map_or(1, |old| old.chunk).max(first_chunk);
            self.wal_floor = Some(WalFloor { window, lsn, chunk });
        }
        self.wal_kept = closed.to_vec();
        self.changed |= self.wal_ranges() != before;
    }

    pub fn wal_damage(&self) -> Option<u64> {
        self.wal_damage
    }

    pub fn set_wal_damage(&mut self, chunk: Option<u64>) {
        self.changed |= std::mem::replace(&mut self.wal_damage, chunk) != chunk;
    }

    /// Makes the swap of any prune fail that may not have seen a new pin.
    pub(super) fn count_pin(&mut self) {
        self.pin_count = Some(self.pin_count.unwrap_or(0).wrapping_add(1));
        self.changed = true;
    }

    pub fn copied(&self) -> &Copied {
        &self.copied
    }

    pub fn set_copied(&mut self, copied: Copied) {
        self.changed |= self.copied != copied;
        self.copied = copied;
    }

    fn sort(&mut self) {
        self.backups.sort_by_key(Entry::rank);
    }
}

/// Marks each database that was taken for the secondary's first, though another came before it:
/// that one's backups were gone then, and have been put back. A restore of such a database is
/// marked too. `backups` are in order of rank.
pub(crate) fn mark_newcomers(backups: &mut [Entry]) {
    let mut accepted = None::<String>;
    let mut newcomers = HashSet::new();
    for entry in backups.iter_mut().filter(|entry| entry.has_known_generation()) {
        let replaces_newcomer =
            entry.unaccepted.as_ref().is_some_and(|mark| newcomers.contains(&mark.replaces));
        let source = entry.restored_from.as_ref().and_then(|from| from.generation.as_ref());
        let is_newcomer = entry.first_generation || source.is_some_and(|it| newcomers.contains(it));
        match accepted.as_ref().filter(|name| *name != entry.generation()) {
            Some(earlier) if is_newcomer => {
                entry.mark_as_replacing(earlier);
                newcomers.insert(entry.generation().to_owned());
            }
            Some(earlier) if replaces_newcomer => entry.mark_as_replacing(earlier),
            _ => {
                newcomers.remove(entry.accepted_generation());
                accepted = Some(entry.accepted_generation().into());
            }
        }
    }
}

/// Ranks an adopted entry below `newest` if that followed it, if nothing tells the two apart, or if
/// the entry's generation is among the `listed` ones that have been replaced.
pub(crate) fn behind_successor(
    mut entry: Entry,
    newest: Option<&Entry>,
    listed: &HashSet<&str>,
) -> Entry {
    let Some(newest) = newest.filter(|newest| entry.rank() > newest.rank()) else { return entry };
    let is_replaced =
        entry.generation() != newest.generation() && listed.contains(entry.generation());
    let is_tied = entry.ranked_at() == newest.ranked_at();
    if entry.succession(newest).map_or(is_tied || is_replaced, Ordering::is_lt) {
        entry.rank_below(newest);
    }
    entry
}
