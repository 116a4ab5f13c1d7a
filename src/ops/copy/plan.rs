//! Decides what the target is to be given. Pure.

use std::collections::HashSet;

use super::twins::Twins;
use crate::{
    catalog::{Catalog, window::Window},
    entry::Entry,
    postgres::lsn::Lsn,
    retention::{self, Policy},
    secondary::{index::WalRange, pins::Pin},
    time::Time,
};

pub(super) struct Plan<'a> {
    /// Oldest first.
    pub backups: Vec<&'a Entry>,
    /// Those that the target lacks, and whose objects the source has lost.
    pub broken: Vec<&'a Entry>,
    pub pins: Vec<&'a Pin>,
    /// The source's WAL that the target's policy keeps. The last range has no end.
    pub wal: Vec<WalRange>,
}

impl<'a> Plan<'a> {
    /// `last_chunk` is the number of the target's.
    pub fn new(
        source: &'a Catalog,
        target: &Catalog,
        last_chunk: u64,
        policy: &Policy,
        now: Time,
    ) -> Self {
        let decision = retention::decide(source, policy, now);
        let reasons = source.backups().iter().zip(&decision.reasons);
        let wanted: Vec<_> = reasons.filter(|(_, why)| !why.is_empty()).map(|it| it.0).collect();
        let given = target.index.copied();
        let pins: Vec<_> = source.pins.all.iter().filter(|it| !given.has_pin(it)).collect();

        // These come even if the target has let them go before: it could not know of the need.
        let keys: HashSet<_> = wanted.iter().map(|entry| entry.key()).collect();
        let base = |window| missing_base(window, target, last_chunk, &keys);
        let needed = pins.iter().flat_map(|pin| source.pinned(pin));
        let needed =
            needed.chain(source.index.newest()).chain(source.windows.iter().filter_map(base));
        let needed: HashSet<_> = needed.map(Entry::key).collect();

        let twins = Twins::among(target.backups().iter().filter(|it| target.is_intact(it)));
        let damaged = Twins::among(target.backups().iter().filter(|it| !target.is_intact(it)));
        let tombstoned = target.index.tombstoned();
        let is_missing = |entry: &&Entry| {
            let was_given = given.backups.contains(entry.key()) || tombstoned.contains(entry.key());
            twins.of(entry).is_none()
                && (!was_given || needed.contains(entry.key()) || damaged.of(entry).is_some())
        };
        let (backups, mut broken): (Vec<_>, Vec<_>) =
            wanted.into_iter().filter(is_missing).partition(|entry| source.is_intact(entry));
        broken.retain(|it| !source.index.copies_of(it.commit_id()).any(|it| source.is_intact(it)));

        let mut wal =
            if decision.wal.is_empty() { source.index.wal_ranges() } else { decision.wal };
        if let Some(open) = wal.last_mut() {
            open.last_chunk = u64::MAX;
        }
        Self { backups, broken, pins, wal }
    }
}

/// A base for the source's `window`, if the target is to hold that WAL and has none for it.
fn missing_base<'a>(
    window: &'a Window,
    target: &Catalog,
    last_chunk: u64,
    wanted: &HashSet<&str>,
) -> Option<&'a Entry> {
    let grows = window.chunks.last_chunk > last_chunk;
    let theirs = target.windows.iter().rfind(|it| it.header == window.header);
    let lacks_base =
        theirs.map_or(grows, |it| it.bases.is_empty() && (grows || it.end().is_some()));
    let start = theirs.map_or(Lsn(0), |it| it.chunks.lsn);
    let usable = window.bases.iter().filter(|base| lacks_base && base.chunks.lsn >= start);
    usable.map(|base| &base.backup).find(|backup| wanted.contains(backup.key()))
}
