//! What is really in the secondary, and the invariants that are checked as each write lands.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use anyhow::{Result, bail, ensure};
use bytes::Bytes;

use super::{
    acceptance::Acceptances,
    chain_invariants::{TrueChain, TrueChunk},
    config::Job,
    harness::Harness,
    history::{Database, History, State},
    limits::Races,
    network::Network,
    pins,
};
use crate::{
    entry::{Entry, Sha256},
    secondary::{index::Index, keys},
};

#[derive(Default, Clone)]
pub(super) struct Invariants {
    /// As it is stored.
    pub index: Arc<Index>,
    /// Every index that an archiver has stored.
    pub indexes: Vec<Bytes>,
    /// The size and hash of each archive in the store.
    archives: BTreeMap<String, (u64, Sha256)>,
    /// Every backup that an index has listed.
    listed: BTreeMap<String, (Arc<Entry>, Arc<State>)>,
    pub chain: TrueChain,
    pub acceptances: Acceptances,
    pub races: Races,
    /// The archived commits of kept generations, but for those that damage has taken.
    pub promised: Vec<Arc<State>>,
    /// Keys whose tombstones went with a lost index. Their deletes may still be on the way.
    pending_deletes: BTreeSet<String>,
    /// The keys of archives that were deleted behind our back.
    destroyed: BTreeSet<String>,
    /// Whether an object is gone that the index had not given up, or that a window turned out to need.
    pub has_damage: bool,
    /// How often the index was lost, or an older one put back.
    pub lost_indexes: u32,
    /// The place in the history of the last state that a whole run found, and left, current.
    confirmed: Option<usize>,
}

impl Invariants {
    pub fn after_write(
        &mut self,
        author: &Network,
        key: &str,
        old: Option<Bytes>,
        new: Option<Bytes>,
    ) -> Result<()> {
        let harness = &*author.harness;
        let history = &harness.history.lock().unwrap();
        let is_wal = key.starts_with("wal/");
        match (old, new) {
            (_, Some(bytes)) if key == keys::INDEX => self.index_written(author, history, bytes)?,
            (Some(_), Some(_)) => bail!("{key} was overwritten"),
            _ if key.ends_with(".pin") => {}
            (None, Some(bytes)) if is_wal => {
                let added = self.chain.write(harness, history, key, bytes)?;
                added.into_iter().for_each(|chunk| self.chunk_added(&chunk));
            }
            (Some(_), None) if is_wal => {
                let (gone, kept) = (self.chain.delete(harness, key)?, self.index.wal_ranges());
                if gone.iter().any(|chunk| chunk.is_in(&kept)) {
                    ensure!(self.lost_indexes > 0, "{key} was deleted, though the index keeps it");
                    self.note_damage();
                }
            }
            (None, Some(bytes)) if keys::is_archive(key) => {
                self.archives.insert(key.into(), (bytes.len() as u64, Sha256::of(&bytes)));
            }
            (None, Some(_)) => self.races.note_described(author, key),
            (_, None) if is_wal => {}
            (_, None) => self.backup_deleted(harness, key)?,
        }
        self.drop_abandoned_windows(harness);
        if harness.config.policy.keep_generations.is_some()
            && let Some(newest) = self.index.newest()
        {
            self.promised.retain(|state| state.generation() == newest.generation());
        }
        Ok(())
    }

    /// The index is lost, or `older` is put in its place.
    pub fn replace_index(&mut self, older: Option<&[u8]>) {
        self.pending_deletes.extend(self.index.tombstoned().into_iter().map(String::from));
        let older = older.map(|bytes| Index::parse(bytes, keys::INDEX).unwrap());
        (self.index, self.confirmed) = (Arc::new(older.unwrap_or_default()), None);
        self.lost_indexes += 1;
        self.acceptances.note_lost_index();
    }

    /// An archive or a WAL object is deleted behind our back.
    pub fn destroy(&mut self, key: &str, tick: u64) {
        self.races.note_destroyed(tick);
        self.destroyed.extend(self.archives.remove(key).map(|_| key.into()));
        self.chain.destroy(key);
        self.note_damage();
    }

    /// Whether the store has the very object that `entry` describes.
    pub fn holds(&self, entry: &Entry) -> bool {
        self.archives.get(&entry.key).copied() == entry.sha256.map(|hash| (entry.size_bytes, hash))
    }

    pub fn was_listed(&self, state: &State) -> bool {
        self.listed.values().any(|(_, listed)| listed.id() == state.id())
    }

    /// The archived commits that an entry, a whole backup or a chunk still tells of.
    pub fn recorded(&self) -> Vec<&Arc<State>> {
        let is_recorded =
            |entry: &Entry| self.index.get(&entry.key).is_some() || self.is_whole(entry);
        let backups = self.listed.values().filter(|(entry, _)| is_recorded(entry));
        let kept = self.index.wal_ranges();
        let chunks = self.chain.stored().filter(|it| it.is_kept(&kept)).map(|it| &it.state);
        backups.map(|(_, state)| state).chain(chunks).collect()
    }

    /// A backup has succeeded, and the primary has not changed since it began.
    pub fn confirm(&mut self, history: &History) -> Result<()> {
        self.confirmed = Some(history.0.len());
        self.check_newest(history)
    }

    fn check_newest(&self, history: &History) -> Result<()> {
        let newest = self.index.newest();
        ensure!(
            self.confirmed != Some(history.0.len())
                || newest.map(Entry::commit_id) == Some(history.current().id()),
            "the current commit is backed up, but the newest is {:?}",
            newest.map(Entry::key)
        );
        Ok(())
    }

    /// Whether the backup is there, and no prune has let it go.
    fn is_whole(&self, entry: &Entry) -> bool {
        self.holds(entry)
            && !self.pending_deletes.contains(&entry.key)
            && !self.index.tombstoned().contains(entry.key())
    }

    fn whole_backups(&self) -> impl Iterator<Item = &State> {
        self.listed.values().filter(|(entry, _)| self.is_whole(entry)).map(|(_, state)| &**state)
    }

    /// Whether the chunk's window is all there up to it, with the backup that it began at.
    fn has_whole_window(&self, chunk: &TrueChunk) -> bool {
        let kept = self.index.wal_ranges();
        let run = self.chain.run_from(chunk.chunk.header.window.first_chunk);
        self.whole_backups().any(|state| state.id() == chunk.first_base())
            && run.take_while(|it| it.is_kept(&kept)).any(|it| it.chunk.hash == chunk.chunk.hash)
    }

    fn note_damage(&mut self) {
        let in_wal = self.chain.stored().filter(|chunk| self.has_whole_window(chunk));
        let left = Vec::from_iter(in_wal.map(|chunk| &*chunk.state).chain(self.whole_backups()));
        let is_left = |state: &&Arc<State>| left.iter().any(|it| it.id() == state.id());
        self.promised = self.promised.iter().filter(is_left).cloned().collect();
        self.has_damage = true;
    }

    fn drop_abandoned_windows(&mut self, harness: &Harness) {
        let abandoned = self.chain.stored().filter(|chunk| self.races.is_abandoned(chunk));
        let is_lost = |state: &&Arc<State>| self.whole_backups().all(|it| it.id() != state.id());
        let lost = Vec::from_iter(abandoned.map(|chunk| &chunk.state).filter(is_lost).cloned());
        if !lost.is_empty() && !std::mem::replace(&mut self.has_damage, true) {
            harness.count("limit: base pruned under the follower");
        }
        self.promised.retain(|state| lost.iter().all(|it| it.id() != state.id()));
    }

    fn chunk_added(&mut self, chunk: &TrueChunk) {
        if !self.has_damage || self.has_whole_window(chunk) {
            self.promised.push(chunk.state.clone());
        }
    }

    fn index_written(&mut self, author: &Network, history: &History, bytes: Bytes) -> Result<()> {
        let harness = &*author.harness;
        let index = Arc::new(Index::parse(&bytes, keys::INDEX)?);
        let old = std::mem::replace(&mut self.index, index.clone());
        self.indexes.push(bytes);
        log_index(harness, &index);
        let floor = |index: &Index| index.wal_floor().map(|it| (it.chunk, it.window, it.lsn));
        ensure!(floor(&index) >= floor(&old), "the WAL's floor sank");
        self.chain.give_up_all_but(&index.wal_ranges());
        self.races.note_floor(&index, &self.chain);
        if index.wal_ranges().len() > old.wal_ranges().len() {
            harness.count("WAL kept for an earlier generation");
        }

        let (tombstoned, was_tombstoned) = (index.tombstoned(), old.tombstoned());
        for entry in old.backups().iter().filter(|entry| index.get(&entry.key).is_none()) {
            ensure!(tombstoned.contains(entry.key()), "{entry} left the index without a tombstone");
            self.check_not_latest(harness, history, entry)?;
            self.races.note_pruned(author, history.state(entry.commit_id())?);
        }
        for entry in index.backups() {
            let state = history.state(entry.commit_id())?;
            ensure!(
                !was_tombstoned.contains(entry.key()),
                "{entry} is listed again after its tombstone"
            );
            self.check_entry(entry)?;
            if old.get(&entry.key).is_none() {
                self.listed.insert(entry.key.clone(), (Arc::new(entry.clone()), state.clone()));
                self.races.note_listed(author, entry, state);
                self.promised.extend(self.is_whole(entry).then(|| state.clone()));
            }
        }
        if self.races.has_missed_damage(author) && !self.pruned_since(&old).is_empty() {
            harness.count("limit: damage during a prune");
            self.note_damage();
        }
        for pin in harness.pins.lock().unwrap().iter() {
            pins::check_kept(pin, &old, &index)?;
        }
        if author.job == Some(Job::Accept) {
            self.acceptances.note_accepted(history, &index);
        }
        self.acceptances.note_listed(history, &index)?;
        if !harness.config.auto_accept {
            for state in self.pruned_since(&old) {
                self.acceptances.check_pruned(history, &index, state)?;
            }
        }
        self.check_newest(history)
    }

    fn check_entry(&self, entry: &Entry) -> Result<()> {
        let may_be_gone =
            |it: &Entry| self.pending_deletes.contains(&it.key) || self.destroyed.contains(&it.key);
        if may_be_gone(entry) {
            return Ok(());
        }
        ensure!(self.archives.contains_key(&entry.key), "{entry} is listed without its object");
        ensure!(self.holds(entry), "{entry} has another size or hash than its object");
        ensure!(entry.damaged.is_none(), "{entry} is marked damaged");
        let is_duplicate = |it: &&Entry| {
            (it.is_base(), it.encryption()) == (entry.is_base(), entry.encryption())
                && !may_be_gone(it)
        };
        let copies = self.index.copies_of(entry.commit_id()).filter(is_duplicate).count();
        ensure!(copies == 1, "{entry} is stored {copies} times");
        Ok(())
    }

    /// The commits whose last backup, or whose WAL, `old` kept and the index has given up.
    fn pruned_since(&self, old: &Index) -> Vec<&Arc<State>> {
        let (tombstoned, was_tombstoned) = (self.index.tombstoned(), old.tombstoned());
        let backups = self.listed.values().filter(|(entry, _)| {
            tombstoned.contains(entry.key())
                && !was_tombstoned.contains(entry.key())
                && self.index.copies_of(entry.commit_id()).next().is_none()
        });
        let (kept, was_kept) = (self.index.wal_ranges(), old.wal_ranges());
        let chunks = self.chain.stored().filter(|it| it.is_kept(&was_kept) && !it.is_kept(&kept));
        backups.map(|(_, state)| state).chain(chunks.map(|chunk| &chunk.state)).collect()
    }

    /// Some commit that stays must have been the primary's state since `deleted` was made.
    fn check_not_latest(
        &self,
        harness: &Harness,
        history: &History,
        deleted: &Entry,
    ) -> Result<()> {
        // Only clocks can order two racing backups of states that the primary has left, or the
        // archives that a prune finds after a lost index.
        let is_known = history.current().id() == deleted.commit_id() && self.lost_indexes == 0;
        let is_unordered = self.index.newest().is_some_and(|it| deleted.succession(it).is_none());
        if !is_known && is_unordered && harness.config.skews_archivers() {
            return Ok(());
        }
        // Whoever accepts the main database gives up the other.
        if history.state(deleted.commit_id())?.database == Database::Other {
            return Ok(());
        }
        let mut since = history.since(deleted.commit_id());
        ensure!(
            since.any(|state| self.index.copies_of(state.id()).next().is_some()),
            "the newest backup, {deleted}, was deleted"
        );
        Ok(())
    }

    fn backup_deleted(&mut self, harness: &Harness, key: &str) -> Result<()> {
        let archive = key.strip_suffix(".json").unwrap_or(key);
        let has_tombstone = self.index.tombstoned().contains(archive);
        ensure!(
            has_tombstone || self.pending_deletes.contains(archive),
            "{key} was deleted without a tombstone"
        );
        if self.archives.remove(key).is_some() {
            harness.count("archive deleted");
            if !has_tombstone {
                self.note_damage();
            }
        }
        Ok(())
    }
}

fn log_index(harness: &Harness, index: &Index) {
    let show = |it: &Entry| {
        let mark = it.unaccepted.as_ref().map_or(String::new(), |mark| {
            format!(" {} {}", if mark.returned { "returned to" } else { "replaces" }, mark.replaces)
        });
        format!("{}/{}@{}{mark}", it.generation(), it.commit_seq, it.ranked_at().timestamp_millis())
    };
    let listed = Vec::from_iter(index.backups().iter().map(show));
    harness.log(format_args!("    lists {listed:?}, keeps {:?}", index.wal_ranges()));
}
