//! What a prune keeps of the chain, and which backups that needs.
//!
//! The index's floor is the chain's tombstone. It rises in the same compare-and-swap that decides
//! on the bases, and only then are the chunks below it deleted.

use std::collections::HashSet;

use anyhow::Result;

use super::timeline::{Timeline, Window};
use crate::{
    entry::Entry,
    postgres::lsn::Lsn,
    secondary::{
        Secondary,
        index::{Index, WalFloor},
        wal::{
            chain::{Chain, Span},
            chunk::Chunk,
            pack,
        },
    },
    time::Time,
};

/// The floor that an index must have had, if it has none and the chain's first chunks are gone.
pub(crate) async fn lost_floor(secondary: &Secondary, index: &Index) -> Result<Option<WalFloor>> {
    if index.wal_floor().is_some() {
        return Ok(None);
    }
    let chain = Chain::list(&secondary.store, 1).await?;
    let Some(first) = chain.spans.first().filter(|span| span.first > 1) else { return Ok(None) };
    let slot = Chain::load(chain.store.clone(), *first).await?.into_iter().next();
    Ok(slot.and_then(Result::ok).map(|Chunk { header, .. }| WalFloor {
        window: header.window.first_chunk,
        lsn: header.start_lsn,
        chunk: header.number,
    }))
}

impl Timeline {
    /// Raises the floor to what restoring any time from `since` on needs, and returns the keys of
    /// the bases that the remaining windows start from. Without `since` no WAL is given up.
    pub async fn retain(
        &self,
        index: &mut Index,
        since: Option<Time>,
        is_sound: impl Fn(&Entry) -> bool,
    ) -> Result<HashSet<String>> {
        let mut needed = HashSet::new();
        let (mut floor, mut is_safe) = (None, true);
        if let Some(since) = since {
            for window in self.windows.iter().skip_while(|window| is_over(window, index, since)) {
                let mut old = window.candidates(index);
                old.retain(|it| it.committed_at().max(it.created_at()) <= since && is_sound(it));
                old.reverse();
                let base = window.first_base(&self.chain, index, old).await?;
                // Bases can share a floor, and the earliest then need not be the one at `since`.
                needed.extend(base.map(|base| base.key.clone()));
                if floor.is_none() {
                    floor = Some(self.floor_at(window, index, base).await?);
                    // A defect may hide a window that is not over. Only an old base rules that out.
                    is_safe = base.is_some() || self.problems.is_empty();
                }
            }
            floor = floor.or_else(|| self.floor_past_the_end());
        }
        let spares_all = |it: &WalFloor| {
            it.window == 1
                && self.windows.first().is_some_and(|first| it.lsn == first.opening.start_lsn)
        };
        if let Some(floor) = floor.filter(|it| is_safe && !spares_all(it)) {
            index.raise_wal_floor(floor);
        }
        for window in &self.windows {
            let mut candidates = window.candidates(index);
            let Some(first) = window.first_base(&self.chain, index, candidates.clone()).await?
            else {
                continue;
            };
            needed.insert(first.key.clone());
            if !is_sound(first) {
                candidates.retain(|base| is_sound(base));
                let sound = window.first_base(&self.chain, index, candidates).await?;
                needed.extend(sound.map(|base| base.key.clone()));
            }
        }
        Ok(needed)
    }

    /// The floor that keeps `window` from `base` on, or else whole.
    async fn floor_at(
        &self,
        window: &Window,
        index: &Index,
        base: Option<&Entry>,
    ) -> Result<WalFloor> {
        let first = window.opening.first_chunk;
        let (lsn, chunk) = match base {
            Some(base) => (window.start_for(base), window.seek(&self.chain, index, base).await?),
            None => (window.opening.start_lsn, first),
        };
        Ok(WalFloor { window: first, lsn, chunk })
    }

    /// The last chunk stays, so that its number is never taken again.
    fn floor_past_the_end(&self) -> Option<WalFloor> {
        let last = self.windows.last().filter(|last| last.last_chunk == self.chain.last())?;
        let lsn = Lsn(last.reached.as_ref()?.lsn.0.saturating_add(1));
        Some(WalFloor { window: last.opening.first_chunk, lsn, chunk: last.last_chunk })
    }

    /// How many objects lie below the floor, and their size.
    pub fn dead_size(&self, index: &Index) -> (u64, u64) {
        self.dead(index)
            .fold((0, 0), |(count, bytes), span| (count + 1, span.size.saturating_add(bytes)))
    }

    /// Deletes what lies below the floor of `index`, which has been stored.
    pub async fn delete_dead(&self, index: &Index) -> Result<()> {
        pack::delete(&self.chain.store, self.dead(index).collect()).await
    }

    fn dead(&self, index: &Index) -> impl Iterator<Item = Span> {
        let floor = index.wal_floor().map_or(0, |floor| floor.chunk).min(self.chain.last());
        self.chain
            .spans
            .iter()
            .chain(&self.chain.shadowed)
            .copied()
            .filter(move |span| span.last < floor)
    }
}

/// Whether a later state of the primary had been backed up by `since`.
fn is_over(window: &Window, index: &Index, since: Time) -> bool {
    // After a rollback the current window ends at an old time, but its base ranks highest.
    let backed_up = window.candidates(index).into_iter().map(Entry::ranked_at).max();
    let opened = window.opening.base.committed_at.time();
    let ended = window.reached.as_ref().map_or(opened, |reached| reached.committed_at);
    let is_later = |it: &&Entry| Some(it.ranked_at()) > backed_up && it.committed_at() > ended;
    index.backups().iter().filter(is_later).any(|it| it.committed_at().max(it.created_at()) < since)
}
