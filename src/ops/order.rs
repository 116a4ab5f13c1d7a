//! Decides which backup is the newest, whatever the clocks say.
//!
//! A run reads the index before the manifest. Whatever that index lists was therefore seen before
//! the run's own commit, which ranks above it. Only entries that arrive later are in doubt, and
//! there the primary is asked again which state it is in.

use std::cmp::Ordering;

use anyhow::Result;
use chrono::TimeDelta;

use crate::{
    commit::Commit,
    entry::{Codec, Entry},
    primary::{Primary, manifest::State},
    secondary::{index::Index, keys},
    time::Time,
};

const TICK: TimeDelta = TimeDelta::milliseconds(1);

/// The primary was seen at `commit`.
pub(crate) struct Observation<'a> {
    primary: &'a Primary,
    commit: Commit,
    at: Time,
    /// The top rank in the index that was read just before.
    top: Option<Time>,
    /// The key and rank of that index's newest backup of another commit.
    earlier: Option<(String, Time)>,
}

impl<'a> Observation<'a> {
    pub fn new(primary: &'a Primary, commit: Commit, at: Time, before: &Index) -> Self {
        let earlier = rival_of(&commit, before).map(|it| (it.key.clone(), it.ranked_at()));
        Self { primary, commit, at, top: before.newest().map(Entry::ranked_at), earlier }
    }

    /// Ranks an entry of this commit above all that was listed before the observation.
    pub fn stamp(&self, entry: &mut Entry) {
        self.rank_above(entry, self.top);
    }

    /// Stands in for this commit's entry in a dry run.
    pub fn planned_entry(&self) -> Entry {
        let key = format!("{}.tar.gz", keys::stem(&self.commit));
        let mut entry = Entry::new(key, self.commit.clone(), Codec::Gzip, 0, self.at);
        self.stamp(&mut entry);
        entry
    }

    /// Puts this commit's entry, if it is listed, where it belongs. An error means that the primary
    /// could not be asked, and that the place is a guess.
    pub async fn place(&self, index: &mut Index) -> Result<()> {
        let Some(ours) = index.copies_of(self.commit.id()).next().cloned() else { return Ok(()) };
        let Some(rival) = rival_of(&self.commit, index).cloned() else { return Ok(()) };
        let mut asked = Ok(());
        let order = if self.earlier == Some((rival.key.clone(), rival.ranked_at())) {
            Some(Ordering::Greater)
        } else {
            match self.primary.state().await {
                Ok(State::Committed(now)) if now.commit.id() == ours.commit_id() => {
                    Some(Ordering::Greater)
                }
                Ok(State::Committed(now)) if now.commit.id() == rival.commit_id() => {
                    Some(Ordering::Less)
                }
                other => {
                    asked = other.map(drop);
                    // The rival may be a commit that the primary went back to, past later ones.
                    let mut above = index.backups().iter().filter(|it| it.rank() > ours.rank());
                    let is_passed = above.any(|it| succession(&ours, it) == Some(Ordering::Less));
                    succession(&ours, &rival).filter(|order| order.is_lt() || !is_passed)
                }
            }
        };
        match order.filter(|order| *order != ours.rank().cmp(&rival.rank())) {
            Some(Ordering::Greater) => {
                index.edit(&ours.key, |entry| self.rank_above(entry, Some(rival.ranked_at())));
            }
            Some(Ordering::Less) => index.edit(&ours.key, |entry| rank_below(entry, &rival)),
            _ => {}
        }
        asked
    }

    /// [`Self::place`], if another commit has become the newest.
    pub async fn defend(&self, index: &mut Index) -> Result<()> {
        let is_newest = index.newest().is_some_and(|it| it.commit_id() == self.commit.id());
        if is_newest { Ok(()) } else { self.place(index).await }
    }

    fn rank_above(&self, entry: &mut Entry, top: Option<Time>) {
        entry.observed_at = Some(self.at.into());
        entry.ranked_at = top.filter(|top| *top >= self.at).map(|top| (top + TICK).into());
    }
}

/// Keeps an adopted entry, whose clock may have been wrong, from passing a commit that followed it,
/// or one that nothing tells it from.
pub(crate) fn behind_successor(mut entry: Entry, newest: Option<&Entry>) -> Entry {
    if let Some(newest) = newest
        && succession(&entry, newest)
            .map_or(entry.ranked_at() == newest.ranked_at(), Ordering::is_lt)
        && entry.rank() > newest.rank()
    {
        rank_below(&mut entry, newest);
    }
    entry
}

/// The latest backup of a commit that followed the newest one's. Either the primary was rolled
/// back, or a wrong clock ranked it and its own run has yet to put that right.
pub(super) fn ahead_of_newest(index: &Index) -> Option<&Entry> {
    let newest = index.newest()?;
    let follows = |entry: &&Entry| succession(entry, newest) == Some(Ordering::Greater);
    index.backups().iter().filter(follows).max_by_key(|entry| entry.committed_at())
}

fn rival_of<'a>(commit: &Commit, index: &'a Index) -> Option<&'a Entry> {
    index.backups().iter().rfind(|entry| entry.commit_id() != commit.id())
}

fn rank_below(entry: &mut Entry, other: &Entry) {
    entry.ranked_at = Some((other.ranked_at() - TICK).into());
}

/// The order of two commits of one generation, where the counter and the writer's clock agree.
pub(crate) fn succession(a: &Entry, b: &Entry) -> Option<Ordering> {
    let order = a.commit_seq.cmp(&b.commit_seq);
    (a.generation() == b.generation() && order == a.committed_at().cmp(&b.committed_at()))
        .then_some(order)
}
