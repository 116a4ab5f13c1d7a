//! The invariants, checked after every write that lands in the secondary.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Result, anyhow, ensure};
use bytes::Bytes;

use super::{
    harness::Harness,
    writer::{History, wal_between},
};
use crate::{
    archive::encryption::Identities,
    catalog::{load::Scope, window::Window},
    entry::{Entry, Sha256},
    secondary::{index::Index, keys, wal::chunk::Chunk},
};

#[derive(Default)]
pub(super) struct Invariants {
    /// As it is stored.
    pub index: Index,
    /// The size and hash of each archive in the store.
    archives: BTreeMap<String, (u64, Sha256)>,
    /// The first chunk that was ever stored under each number, from 1 on.
    chain: Vec<Chunk>,
    /// The first and last chunk of each WAL object in the store.
    spans: BTreeMap<String, (u64, u64)>,
    /// The highest floor that any index has had.
    floor: u64,
    /// Keys whose tombstones went with a lost index. Their deletes may still be on the way.
    pub pending_deletes: BTreeSet<String>,
    pub has_lost_index: bool,
    /// The place in the history of the last state that a whole run found, and left, current.
    confirmed: Option<usize>,
}

impl Invariants {
    pub fn after_write(
        &mut self,
        harness: &Harness,
        key: &str,
        old: Option<Bytes>,
        new: Option<Bytes>,
    ) -> Result<()> {
        let history = &harness.history.lock().unwrap();
        let is_wal = key.starts_with("wal/");
        match (old, new) {
            (_, Some(bytes)) if key == keys::INDEX => {
                self.index_written(harness, history, &bytes)?
            }
            (Some(_), Some(_)) => return Err(anyhow!("{key} was overwritten")),
            (None, Some(bytes)) if is_wal => self.wal_written(harness, history, key, bytes)?,
            (Some(_), None) if is_wal => self.wal_deleted(harness, key)?,
            (None, Some(bytes)) => {
                if keys::is_archive(key) {
                    self.archives.insert(key.into(), (bytes.len() as u64, Sha256::of(&bytes)));
                }
                return Ok(());
            }
            (_, None) if is_wal => return Ok(()),
            (_, None) => return self.backup_deleted(harness, key),
        }
        self.check_windows(harness, history)
    }

    pub fn lose_index(&mut self) {
        self.pending_deletes.extend(self.index.tombstoned().into_iter().map(String::from));
        (self.index, self.has_lost_index, self.confirmed) = (Index::default(), true, None);
    }

    /// Whether a lost index has taken with it the record of how far the WAL was pruned.
    pub fn has_lost_floor(&self) -> bool {
        self.index.wal_floor().map_or(0, |floor| floor.chunk) < self.floor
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
                || newest.map(Entry::commit_id) == Some(history.current().commit.id()),
            "the current commit is backed up, but the newest is {:?}",
            newest.map(Entry::key)
        );
        Ok(())
    }

    fn index_written(&mut self, harness: &Harness, history: &History, bytes: &[u8]) -> Result<()> {
        let old = std::mem::replace(&mut self.index, Index::parse(bytes, keys::INDEX)?);
        let (index, floor) = (&self.index, self.index.wal_floor());
        let show = |it: &Entry| {
            format!("{}/{}@{}", it.generation(), it.commit_seq, it.ranked_at().timestamp_millis())
        };
        let listed = Vec::from_iter(index.backups().iter().map(show));
        harness.log(format_args!("    lists {listed:?}, floor {floor:?}"));
        let floor_position =
            |index: &Index| index.wal_floor().map(|it| (it.chunk, it.window, it.lsn));
        ensure!(floor_position(index) >= floor_position(&old), "the WAL's floor sank");
        self.floor = self.floor.max(floor.map_or(0, |floor| floor.chunk));

        let (tombstoned, was_tombstoned) = (index.tombstoned(), old.tombstoned());
        for entry in old.backups().iter().filter(|entry| index.get(&entry.key).is_none()) {
            ensure!(tombstoned.contains(entry.key()), "{entry} left the index without a tombstone");
            self.check_not_latest(history, entry)?;
        }
        for entry in index.backups() {
            history.state(entry.commit_id())?;
            ensure!(
                !was_tombstoned.contains(entry.key()),
                "{entry} is listed again after its tombstone"
            );
            if self.pending_deletes.contains(&entry.key) {
                continue;
            }
            let object = self.archives.get(&entry.key).copied();
            ensure!(object.is_some(), "{entry} is listed without its object");
            let recorded = entry.sha256.map(|hash| (entry.size_bytes, hash));
            ensure!(object == recorded, "{entry} has another size or hash than its object");
            ensure!(entry.damaged.is_none(), "{entry} is marked damaged");
            let is_duplicate = |it: &&Entry| {
                it.is_base() == entry.is_base() && !self.pending_deletes.contains(&it.key)
            };
            let copies = index.copies_of(entry.commit_id()).filter(is_duplicate).count();
            ensure!(copies == 1, "{entry} is stored {copies} times");
        }
        self.check_newest(history)
    }

    /// Some commit that stays must have been the primary's state since `deleted` was made.
    fn check_not_latest(&self, history: &History, deleted: &Entry) -> Result<()> {
        // Only clocks can order two racing backups of states that the primary has left, or the
        // archives that a prune finds after a lost index.
        let is_known = history.current().commit.id() == deleted.commit_id() && !self.has_lost_index;
        if !is_known && self.index.newest().is_some_and(|it| deleted.succession(it).is_none()) {
            return Ok(());
        }
        let mut since =
            history.0.iter().skip_while(|state| state.commit.id() != deleted.commit_id());
        ensure!(
            since.any(|state| self.index.copies_of(state.commit.id()).next().is_some()),
            "the newest backup, {deleted}, was deleted"
        );
        Ok(())
    }

    fn backup_deleted(&mut self, harness: &Harness, key: &str) -> Result<()> {
        let archive = key.strip_suffix(".json").unwrap_or(key);
        ensure!(
            self.index.tombstoned().contains(archive) || self.pending_deletes.contains(archive),
            "{key} was deleted without a tombstone"
        );
        self.archives.remove(key).inspect(|_| harness.count("archive deleted"));
        Ok(())
    }

    fn wal_written(
        &mut self,
        harness: &Harness,
        history: &History,
        key: &str,
        mut bytes: Bytes,
    ) -> Result<()> {
        let mut chunks = Vec::new();
        while !bytes.is_empty() {
            chunks.push(Chunk::take(&mut bytes).map_err(|why| anyhow!("{key} {why}"))?);
        }
        let span = (chunks[0].header.number, chunks[chunks.len() - 1].header.number);
        harness.count(if chunks.len() == 1 { "chunk" } else { "pack" });
        for chunk in chunks {
            let number = chunk.header.number;
            match self.chain.get(number as usize - 1) {
                // A slow follower may find a number free again, where no reader will look.
                Some(first) => ensure!(
                    first.hash == chunk.hash || number < self.floor || self.is_packed(span),
                    "the chain forks at chunk {number}"
                ),
                None => self.chain_extended(harness, history, chunk)?,
            }
        }
        self.spans.insert(key.into(), span);
        Ok(())
    }

    fn chain_extended(&mut self, harness: &Harness, history: &History, chunk: Chunk) -> Result<()> {
        let (header, number) = (&chunk.header, chunk.header.number);
        ensure!(number == self.chain.len() as u64 + 1, "chunk {number} skips a number");
        let reached =
            header.reached.as_ref().ok_or_else(|| anyhow!("chunk {number} is partial"))?;
        harness.log(format_args!(
            "    reaches {}/{} from {}, in window {} from commit {}, gap {:?}",
            reached.generation,
            reached.commit_seq,
            header.start_lsn,
            header.window.first_chunk,
            header.window.base.commit_seq,
            header.window.gap
        ));
        let state = history.state(reached.id())?;
        let wal = chunk.wal(&Identities::default())?;
        ensure!(
            wal_between(&state.log, header.start_lsn, state.log.end()) == Some(&wal),
            "chunk {number} is not the writer's WAL"
        );
        match self.chain.last() {
            Some(_) if header.opens_window() => harness.count("gap"),
            Some(before) => ensure!(
                chunk.follows(before)
                    && before.header.reached.iter().all(|it| state.descends_from(it.id())),
                "the chain forks: chunk {number} does not continue the one before"
            ),
            None => {}
        }
        self.chain.push(chunk);
        Ok(())
    }

    fn wal_deleted(&mut self, harness: &Harness, key: &str) -> Result<()> {
        let span = self.spans.remove(key).ok_or_else(|| anyhow!("{key} was never stored"))?;
        if !self.is_packed(span) {
            ensure!(span.1 < self.floor, "{key} was deleted, though it is not below the floor");
            ensure!(span.1 < self.chain.len() as u64, "the last chunk, {key}, was deleted");
            harness.count("chunk pruned");
        }
        Ok(())
    }

    fn is_packed(&self, (first, last): (u64, u64)) -> bool {
        self.spans.values().any(|it| *it != (first, last) && it.0 <= first && last <= it.1)
    }

    /// What `list` would offer is of one history, and the WAL for it is all there.
    fn check_windows(&self, harness: &Harness, history: &History) -> Result<()> {
        if self.chain.is_empty() || self.has_lost_floor() {
            return Ok(());
        }
        let (catalog, _) = harness.catalog(Scope::AllWindows)?;
        ensure!(catalog.problems.is_empty(), "the chain is broken: {:?}", catalog.problems);
        for range in catalog.windows.iter().filter_map(Window::range) {
            ensure!(
                history.state(range.to.id())?.descends_from(range.from.id()),
                "a window joins two histories: {} to {}",
                range.from,
                range.to
            );
        }
        Ok(())
    }
}
