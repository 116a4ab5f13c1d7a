//! One decision for backups and WAL together: what stays, and why.
//!
//! The index's record of the WAL that is kept is the chain's tombstone. It changes in the same
//! compare-and-swap that decides on the bases, and only then are chunks deleted.

use std::{cmp::Ordering, collections::HashSet};

use super::{Policy, Reason, keep};
use crate::{
    catalog::{
        Catalog, generation,
        window::{Base, Window},
    },
    entry::Entry,
    postgres::lsn::Lsn,
    secondary::index::WalRange,
    time::{Time, days_before},
};

#[derive(Debug)]
pub(crate) struct Decision {
    /// The reasons to keep each of the catalog's backups, in their order.
    pub reasons: Vec<Vec<Reason>>,
    /// The WAL to keep, whose last range has no end. It is empty if all that is there stays.
    pub wal: Vec<WalRange>,
}

/// A window that stays, from `base` on or else whole.
struct KeptWindow<'a> {
    window: &'a Window,
    base: Option<&'a Base>,
}

impl Policy {
    /// The start of the time to which any moment must stay restorable.
    pub(crate) fn window_start(&self, now: Time) -> Option<Time> {
        self.window_days.filter(|days| *days > 0).map(|days| days_before(now, days))
    }
}

/// The catalog must have been loaded for [`Policy::window_start`], or more WAL stays than need be.
pub(crate) fn decide(catalog: &Catalog, policy: &Policy, now: Time) -> Decision {
    let unaccepted = generation::unaccepted(&catalog.index);
    let since = policy.window_start(now).filter(|_| unaccepted.is_none());
    let keep_all = || catalog.windows.iter().map(|window| KeptWindow { window, base: None });
    let (windows, wal) = (since.and_then(|since| prune_wal(catalog, policy, since)))
        .unwrap_or_else(|| (keep_all().collect(), Vec::new()));
    let bases: HashSet<_> = windows.iter().flat_map(|kept| kept.bases(since)).collect();

    let backups = catalog.backups();
    let mut reasons = keep::reasons(backups, policy, now, |entry| catalog.is_sound(entry));
    let pinned = catalog.pins.all.iter().flat_map(|pin| catalog.pinned(pin));
    let pinned: HashSet<_> = pinned.map(Entry::key).collect();
    let ahead = ahead_of_newest(backups).map(Entry::key);
    for (entry, reasons) in backups.iter().zip(&mut reasons) {
        let may_be_newest = reasons.is_empty() && ahead == Some(entry.key());
        let is_replaced = unaccepted.is_some_and(|(newest, mark)| {
            mark.returned || entry.generation() != newest.generation()
        });
        reasons.extend(may_be_newest.then_some(Reason::Newest));
        reasons.extend(bases.contains(entry.key()).then_some(Reason::WalBase));
        reasons.extend((is_replaced && reasons.is_empty()).then_some(Reason::Unaccepted));
        reasons.extend(pinned.contains(entry.key()).then_some(Reason::Pinned));
    }
    Decision { reasons, wal }
}

/// The windows that restoring any time from `since` on needs, and those that hold a kept
/// generation's last commit. `None` if no WAL can safely go.
fn prune_wal<'a>(
    catalog: &'a Catalog,
    policy: &Policy,
    since: Time,
) -> Option<(Vec<KeptWindow<'a>>, Vec<WalRange>)> {
    let (windows, last) = (&catalog.windows, catalog.windows.len().checked_sub(1)?);
    let floor = catalog.index.wal_floor().map_or(0, |floor| floor.chunk);
    let final_windows = final_windows(catalog, policy);
    let is_final = |window: &Window| final_windows.contains(&window.chunks.last_chunk);
    // The follower may be adding to the last window, so a final one there stays open-ended.
    let is_open = |at: &usize| {
        windows[*at].chunks.last_chunk >= floor
            && (!is_over(catalog, *at, since) || *at == last && is_final(&windows[*at]))
    };
    let (closed, open) = windows.split_at((0..=last).find(is_open).unwrap_or(last + 1));

    let from_since = |window| KeptWindow { window, base: base_at(window, since) };
    // A copy that fell behind its source has windows below the floor that are not over.
    let stays = |(at, window): &(usize, &Window)| is_final(window) || !is_over(catalog, *at, since);
    let closed = closed.iter().enumerate().filter(stays);
    let mut kept: Vec<_> = closed.map(|(_, window)| from_since(window)).collect();
    let mut ranges: Vec<_> = kept.iter().map(KeptWindow::chunks).collect();
    match open.split_first() {
        Some((first, later)) => {
            let first = from_since(first);
            // A defect may hide a window that is not over. Only an old base rules that out.
            if first.base.is_none() && !catalog.problems.is_empty() {
                return None;
            }
            let from = first.chunks();
            let keeps_all = from.first_chunk == 1 && from.lsn == first.window.header.start_lsn;
            ranges.extend((!keeps_all).then_some(from));
            kept.push(first);
            kept.extend(later.iter().map(|window| KeptWindow { window, base: None }));
        }
        None => ranges.push(past_the_end(catalog, &windows[last])?),
    }
    Some((kept, ranges))
}

/// The last chunks of the windows in which a kept generation goes on past its last sound backup.
fn final_windows(catalog: &Catalog, policy: &Policy) -> HashSet<u64> {
    let mut chunks = HashSet::new();
    let kept = keep::generations(catalog.backups().iter().rev(), policy);
    for name in kept.into_iter().chain(catalog.current_generation()) {
        // They differ where the last commit is not restorable now, which a repair may change.
        for last in [catalog.last_commit(name), catalog.last_sound_commit(name)].iter().flatten() {
            let id = last.point.id();
            if !catalog.index.copies_of(id).any(|backup| catalog.is_sound(backup)) {
                let ending = catalog
                    .windows_of(name)
                    .filter(|it| it.end().is_some_and(|end| end.id() == id));
                chunks.extend(ending.map(|window| window.chunks.last_chunk));
            }
        }
    }
    chunks
}

/// Whether the next window or a backup of a later commit had taken over by `since`.
fn is_over(catalog: &Catalog, at: usize, since: Time) -> bool {
    let window = &catalog.windows[at];
    if let Some((end, next)) = window.end().zip(catalog.windows.get(at + 1))
        && base_at(next, since).is_some_and(|base| base.backup.commit_id() == end.id())
    {
        return true;
    }
    let opened = window.header.base.committed_at.time();
    let ended = window.reached.as_ref().map_or(opened, |reached| reached.committed_at);
    // After a rollback the current window ends at an old time, but its base ranks highest.
    let is_later =
        |it: &&Entry| Some(it.ranked_at()) > window.ranked_at && it.committed_at() > ended;
    catalog
        .backups()
        .iter()
        .filter(is_later)
        .any(|it| it.committed_at().max(it.created_at()) < since)
}

/// The window's last sound base that was in the store at `since`, and served that time.
fn base_at(window: &Window, since: Time) -> Option<&Base> {
    window.bases.iter().rfind(|base| {
        let stored = base.backup.created_at();
        base.backup.damaged.is_none()
            && base.from.as_ref().is_some_and(|from| from.committed_at.max(stored) <= since)
    })
}

/// Keeps only the chain's last chunk, so that its number is never taken again.
fn past_the_end(catalog: &Catalog, last: &Window) -> Option<WalRange> {
    let lsn = Lsn(last.reached.as_ref()?.lsn.0.saturating_add(1));
    let range = WalRange { lsn, first_chunk: last.chunks.last_chunk, ..last.chunks };
    let is_end_lost =
        catalog.lost_tail(last.generation()).is_some_and(|it| it.written_by.is_some());
    (!is_end_lost).then_some(range)
}

/// The latest backup of a commit that followed the newest one's. Either the primary was rolled
/// back, or a wrong clock ranked it and its own run has yet to put that right.
fn ahead_of_newest(backups: &[Entry]) -> Option<&Entry> {
    let newest = backups.last()?;
    let follows = |entry: &&Entry| entry.succession(newest) == Some(Ordering::Greater);
    backups.iter().filter(follows).max_by_key(|entry| entry.committed_at())
}

impl<'a> KeptWindow<'a> {
    fn chunks(&self) -> WalRange {
        self.base.map_or(self.window.chunks, |base| base.chunks)
    }

    /// The keys of the backups that it needs.
    fn bases(&self, since: Option<Time>) -> Vec<&'a str> {
        let all = &self.window.bases;
        let is_sound = |base: &&Base| base.from.is_some() && base.backup.damaged.is_none();
        let needed = match self.base {
            Some(base) => vec![Some(base)],
            None => vec![
                all.first(),
                all.iter().find(|base| base.from.is_some()),
                all.iter().find(is_sound),
                since.and_then(|since| base_at(self.window, since)),
            ],
        };
        needed.into_iter().flatten().map(|base| base.backup.key()).collect()
    }
}

#[cfg(test)]
mod tests;
