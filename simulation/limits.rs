//! The cases in which the secondary cannot tell what happened, and a rule is therefore not demanded.
//!
//! Each is under "Known limits" in `docs/testing.md`.

use std::{
    cmp::Ordering,
    collections::BTreeMap,
    sync::{Arc, atomic},
};

use super::{
    chain_invariants::{TrueChain, TrueChunk},
    config::Config,
    history::{History, State},
    network::Network,
    step::Step,
};
use crate::{
    commit::succession,
    entry::Entry,
    secondary::{index::Index, keys},
};

/// What one archiver did while another's work was half done.
#[derive(Default, Clone)]
pub(super) struct Races {
    /// The slot of the archiver that stored each entry beside an archive.
    authors: BTreeMap<String, u64>,
    /// The commits whose backups were listed by another archiver, which could not ask the primary.
    adopted: Vec<Arc<State>>,
    /// The commit of each pruned backup, and the last chunk that the prune had seen.
    pruned: Vec<(Arc<State>, u64)>,
    /// The last chunk of each window that a prune took for over.
    ended: Vec<Arc<TrueChunk>>,
    /// When an object was last deleted behind our back, by the scheduler's time.
    destroyed_at: Option<u64>,
}

impl Races {
    pub fn note_described(&mut self, author: &Network, sidecar: &str) {
        self.authors.insert(sidecar.into(), author.slot);
    }

    pub fn note_destroyed(&mut self, tick: u64) {
        self.destroyed_at = Some(tick);
    }

    /// Whether an object has been destroyed since `author` began its last listing of all objects.
    pub fn has_missed_damage(&self, author: &Network) -> bool {
        let listed_at = author.listed_at.iter().map(|at| at.load(atomic::Ordering::Relaxed)).min();
        listed_at < self.destroyed_at
    }

    pub fn note_listed(&mut self, author: &Network, entry: &Entry, state: &Arc<State>) {
        if self.authors.get(&keys::sidecar(&entry.key)) != Some(&author.slot) {
            self.adopted.push(state.clone());
        }
    }

    pub fn note_pruned(&mut self, author: &Network, state: &Arc<State>) {
        self.pruned.push((state.clone(), author.last_chunk_seen.load(atomic::Ordering::Relaxed)));
    }

    pub fn note_floor(&mut self, index: &Index, chain: &TrueChain) {
        let first = index.wal_floor().and_then(|floor| chain.get(floor.chunk));
        self.ended.extend(first.filter(|chunk| !chunk.is_kept(&index.wal_ranges())).cloned());
    }

    /// Whether a prune took the base of the chunk's window before it could know of the window, or
    /// that the window goes on.
    pub fn is_abandoned(&self, chunk: &TrueChunk) -> bool {
        let window = &chunk.chunk.header.window;
        let took_base = |(state, seen): &(Arc<State>, u64)| {
            state.id() == chunk.first_base() && *seen < window.first_chunk
        };
        let ended_before = |end: &Arc<TrueChunk>| {
            end.chunk.header.window == *window && end.number() < chunk.number()
        };
        self.pruned.iter().any(took_base) || self.ended.iter().any(ended_before)
    }
}

/// The limit by which `found` may be taken for the last commit in place of `later`, if any.
pub(super) fn of_order(
    config: &Config,
    step: &Step,
    found: &State,
    later: &State,
) -> Option<&'static str> {
    let Step { history, truth, .. } = step;
    let was_adopted = truth.races.adopted.iter().any(|state| state.id() == later.id())
        || truth.index.copies_of(later.id()).next().is_none() && truth.was_listed(later);
    let by_clocks = config.skews_archivers().then_some("limit: ordered by wrong clocks");
    // It holds all of a state that the primary has gone back to, and some of what that undid.
    if history.since(later.id()).any(|state| found.descends_from(state.id())) {
        return Some("limit: commits that a rollback undid");
    }
    let undoes_found = |state: &Arc<State>| {
        state.generation() == found.generation() && !state.descends_from(found.id())
    };
    match succession(found.id(), later.id()) {
        // A rollback undid both, and only the index knew that.
        Some(Ordering::Less)
            if truth.lost_indexes > 0 && history.since(later.id()).any(undoes_found) =>
        {
            Some("limit: rollback that a lost index hides")
        }
        // It looks just like a rollback to `found`.
        Some(Ordering::Less) if was_adopted && config.stalls > 0 => {
            Some("limit: ordered by wrong clocks")
        }
        Some(Ordering::Less) => by_clocks.filter(|_| was_adopted || history.has_rollback()),
        // It looks just like a history with no rollback.
        Some(_) if history.has_returned_to(later) || config.skews_writer => {
            Some("limit: rollback that numbers and times hide")
        }
        // Only a listed backup tells that the primary is back in an earlier generation.
        None if found.generation() != later.generation()
            && found.database == later.database
            && history.has_returned_generation()
            && (config.auto_accept || truth.lost_indexes > 0) =>
        {
            Some("limit: a return that no backup records")
        }
        _ => by_clocks,
    }
}

/// The same where `found` is an archive with no entry, of which only its name is known.
pub(super) fn of_bare_archive(
    config: &Config,
    step: &Step,
    found: &State,
    later: &State,
) -> Option<&'static str> {
    let second = |state: &State| state.commit.committed_at.time().timestamp();
    let is_misleading = config.is_shared()
        || step.history.has_rollback()
        || found.generation() != later.generation()
            && (config.skews_writer || second(found) == second(later));
    is_misleading.then_some("limit: archive known by its name alone")
}

/// Whether a wrong clock may rank a new generation's first backup below the one before, so that
/// its next backup looks like a return.
pub(super) fn may_seem_returned(config: &Config, history: &History) -> bool {
    config.skews_archivers() && history.current().generation() != history.0[0].generation()
}
