//! The WAL objects that are really in the secondary, and the invariants of writing and deleting one.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::RangeInclusive,
    sync::Arc,
};

use anyhow::{Context, Result, anyhow, ensure};
use bytes::Bytes;

use super::{
    harness::Harness,
    history::{History, State, wal_between},
    keyring::{Key, identities},
};
use crate::{
    commit::CommitId,
    secondary::{index::WalRange, wal::chunk::Chunk},
};

/// A chunk that has been found to hold the writer's WAL up to `state`.
pub(super) struct TrueChunk {
    pub chunk: Chunk,
    pub state: Arc<State>,
    /// The key that opened it.
    pub key: Key,
}

#[derive(Default, Clone)]
pub(super) struct TrueChain {
    /// Every chunk that was ever stored.
    written: Vec<Arc<TrueChunk>>,
    /// The chunks of each object in the store.
    objects: BTreeMap<String, Vec<Arc<TrueChunk>>>,
    /// The numbers that a stored index has given up.
    given_up: BTreeSet<u64>,
    /// The numbers of chunks that were deleted behind our back.
    destroyed: BTreeSet<u64>,
}

impl TrueChunk {
    pub fn number(&self) -> u64 {
        self.chunk.header.number
    }

    /// The commit whose backup its window began at.
    pub fn first_base(&self) -> CommitId<'_> {
        let window = &self.chunk.header.window;
        (&window.generation, window.base.commit_seq, window.base.committed_at.time())
    }

    /// Whether a restore may still reach the commit that it ends with.
    pub fn is_kept(&self, kept: &[WalRange]) -> bool {
        let header = &self.chunk.header;
        let is_before =
            |it: &WalRange| it.window == header.window.first_chunk && header.end_lsn < it.lsn;
        kept.iter().any(|range| self.is_in(&[*range]) && !is_before(range))
    }

    pub fn is_in(&self, ranges: &[WalRange]) -> bool {
        ranges.iter().any(|it| (it.first_chunk..=it.last_chunk).contains(&self.number()))
    }
}

impl TrueChain {
    /// The chunk that a reader finds under `number`. A pack is believed over its parts.
    pub fn get(&self, number: u64) -> Option<&Arc<TrueChunk>> {
        let holders = self.objects.values().filter(|chunks| span(chunks).contains(&number));
        holders.max_by_key(|chunks| chunks.len())?.iter().find(|it| it.number() == number)
    }

    pub fn stored(&self) -> impl Iterator<Item = &Arc<TrueChunk>> {
        (1..=self.last()).filter_map(|number| self.get(number))
    }

    /// The highest number that was ever taken.
    pub fn last(&self) -> u64 {
        self.written.iter().map(|it| it.number()).max().unwrap_or(0)
    }

    /// The chunks from `first` on, as far as they are there and each follows the one before.
    pub fn run_from(&self, first: u64) -> impl Iterator<Item = &Arc<TrueChunk>> {
        std::iter::successors(self.get(first), |before| {
            self.get(before.number() + 1).filter(|next| next.chunk.follows(&before.chunk))
        })
    }

    /// Whether a follower has given the number of a destroyed chunk to one that does not fit there.
    pub fn has_foreign_chunk(&self) -> bool {
        let is_foreign = |number: u64| match (self.get(number), self.get(number + 1)) {
            (Some(ours), Some(next)) => {
                !next.chunk.header.opens_window() && !next.chunk.follows(&ours.chunk)
            }
            _ => false,
        };
        self.destroyed.iter().any(|number| is_foreign(*number) || is_foreign(number - 1))
    }

    pub fn give_up_all_but(&mut self, kept: &[WalRange]) {
        let is_kept =
            |at: &u64| kept.iter().any(|it| (it.first_chunk..=it.last_chunk).contains(at));
        self.given_up.extend((1..=self.last()).filter(|number| !is_kept(number)));
    }

    /// Whether `kept` names WAL that an index, since lost, had given up.
    pub fn has_lost_floor(&self, kept: &[WalRange]) -> bool {
        self.written.iter().any(|it| self.given_up.contains(&it.number()) && it.is_in(kept))
    }

    pub fn destroy(&mut self, key: &str) {
        self.destroyed.extend(self.objects.remove(key).iter().flat_map(|chunks| span(chunks)));
    }

    /// Checks a new object, and returns the chunk that it adds to the chain, if any.
    pub fn write(
        &mut self,
        harness: &Harness,
        history: &History,
        key: &str,
        mut bytes: Bytes,
    ) -> Result<Option<Arc<TrueChunk>>> {
        let (mut chunks, mut added) = (Vec::new(), None);
        while !bytes.is_empty() {
            let chunk = Chunk::take(&mut bytes).map_err(|why| anyhow!("{key} {why}"))?;
            let known = self.written.iter().find(|it| it.chunk.hash == chunk.hash).cloned();
            chunks.push(match known {
                Some(known) => known,
                None => added.insert(self.check_new(harness, history, chunk)?).clone(),
            });
        }
        harness.count(if chunks.len() == 1 { "chunk" } else { "pack" });
        ensure!(chunks.len() == 1 || added.is_none(), "{key} packs a chunk that was never stored");
        self.written.extend(added.clone());
        self.objects.insert(key.into(), chunks);
        Ok(added.filter(|added| self.get(added.number()).is_some_and(|it| Arc::ptr_eq(it, added))))
    }

    fn check_new(
        &self,
        harness: &Harness,
        history: &History,
        chunk: Chunk,
    ) -> Result<Arc<TrueChunk>> {
        let (header, number) = (&chunk.header, chunk.header.number);
        ensure!(number <= self.last() + 1, "chunk {number} skips a number");
        // A slow follower may find a number free again, where no reader will look.
        let is_packed = self.objects.values().any(|it| it.len() > 1 && span(it).contains(&number));
        let is_free = self.given_up.contains(&number) || self.destroyed.contains(&number);
        ensure!(number > self.last() || is_free || is_packed, "the chain forks at chunk {number}");

        let reached =
            header.reached.as_ref().with_context(|| format!("chunk {number} is partial"))?;
        let state = history.state(reached.id())?.clone();
        harness.log(format_args!(
            "    reaches {state} from {}, in window {} from commit {}, gap {:?}",
            header.start_lsn,
            header.window.first_chunk,
            header.window.base.commit_seq,
            header.window.gap
        ));
        let mut named = header.encryptions().into_iter().rev().filter_map(|it| Key::of(&it));
        let opened = named.find_map(|key| Some((key, chunk.wal(&identities(&[key])).ok()?)));
        let (key, wal) =
            opened.with_context(|| format!("no key that chunk {number} names opens it"))?;
        ensure!(
            wal_between(&state.log, header.start_lsn, state.log.end()) == Some(&wal),
            "chunk {number} is not the writer's WAL"
        );
        let continues = |before: &Arc<TrueChunk>| {
            before.number() + 1 == number
                && chunk.follows(&before.chunk)
                && state.descends_from(before.state.id())
        };
        ensure!(
            header.opens_window() || self.written.iter().any(continues),
            "the chain forks: chunk {number} does not continue the one before"
        );
        if header.opens_window() && number > 1 {
            harness.count("gap");
        }
        let key = if header.encrypted { key } else { Key::None };
        Ok(Arc::new(TrueChunk { chunk, state, key }))
    }

    /// Checks a delete, and returns the chunks that are gone with it.
    pub fn delete(&mut self, harness: &Harness, key: &str) -> Result<Vec<Arc<TrueChunk>>> {
        let mut chunks =
            self.objects.remove(key).with_context(|| format!("{key} was never stored"))?;
        chunks
            .retain(|it| self.get(it.number()).is_none() && !self.destroyed.contains(&it.number()));
        for number in chunks.iter().map(|it| it.number()) {
            ensure!(
                self.given_up.contains(&number),
                "{key} was deleted, though the index keeps it"
            );
            ensure!(number < self.last(), "the last chunk, {key}, was deleted");
            harness.count("chunk pruned");
        }
        Ok(chunks)
    }
}

fn span(chunks: &[Arc<TrueChunk>]) -> RangeInclusive<u64> {
    chunks[0].number()..=chunks[chunks.len() - 1].number()
}
