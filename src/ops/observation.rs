//! Decides which backup is the newest, whatever the clocks say.
//!
//! A run reads the index before the manifest. Whatever that index lists was therefore seen before
//! the run's own commit, which ranks above it. Only entries that arrive later are in doubt, and
//! there the primary is asked again which state it is in.

use std::cmp::Ordering;

use anyhow::Result;

use crate::{
    commit::{Commit, succession},
    entry::{Entry, RANK_STEP},
    primary::{Primary, manifest::State},
    secondary::index::Index,
    time::Time,
};

/// The primary was seen at `commit`.
pub(crate) struct Observation<'a> {
    primary: &'a Primary,
    commit: Commit,
    pub at: Time,
    /// The top rank in the index that was read just before.
    top_rank: Option<Time>,
    /// The key and rank of that index's newest backup of another commit.
    predecessor: Option<(String, Time)>,
}

impl<'a> Observation<'a> {
    pub fn new(primary: &'a Primary, commit: Commit, at: Time, before: &Index) -> Self {
        let predecessor = competing(&commit, before).map(|it| (it.key.clone(), it.ranked_at()));
        Self { primary, commit, at, top_rank: before.newest().map(Entry::ranked_at), predecessor }
    }

    /// Ranks a new entry of this commit above all that was listed before the observation.
    pub fn rank_new(&self, entry: &mut Entry) {
        self.rank_above(entry, self.top_rank);
    }

    /// Ranks this commit's backup, if it is listed, against the newest of any other commit. An
    /// error means that the primary could not be asked, and that the order is a guess.
    pub async fn correct_order(&self, index: &mut Index) -> Result<()> {
        let ours = index.copies_of(self.commit.id()).next().cloned();
        let Some((ours, other)) = ours.zip(competing(&self.commit, index).cloned()) else {
            return Ok(());
        };
        if self.predecessor == Some((other.key.clone(), other.ranked_at())) {
            self.apply(index, &ours, &other, Some(Ordering::Greater));
            return Ok(());
        }
        let state = self.primary.state_after(Some(&ours)).await;
        let by_primary = state.as_ref().ok().and_then(|now| order_by_primary(now, &ours, &other));
        let order = by_primary
            .or_else(|| order_by_numbers(index, &ours, &other))
            .or_else(|| order_by_descent(state.as_ref().ok()?, &ours, &other));
        let is_current =
            matches!(&state, Ok(State::Committed(now)) if now.commit.id() == self.commit.id());
        // With another generation's backup on top, ours must still not pass a later one of its own.
        match successor(index, &ours).filter(|_| !is_current && order != Some(Ordering::Less)) {
            Some(later) => self.apply(index, &ours, &later, Some(Ordering::Less)),
            None => self.apply(index, &ours, &other, order),
        }
        state.map(drop)
    }

    /// Of the copies of this commit, makes `key` the one that retention keeps longest.
    pub fn prefer_copy(&self, index: &mut Index, key: &str) {
        let (Some(ours), Some(top)) = (index.get(key), index.copies_of(self.commit.id()).next())
        else {
            return;
        };
        if top.encryption() != ours.encryption() {
            let rank = top.ranked_at();
            index.edit(key, |entry| self.rank_above(entry, Some(rank)));
        }
    }

    pub fn is_newest(&self, index: &Index) -> bool {
        index.newest().is_some_and(|newest| newest.commit_id() == self.commit.id())
    }

    /// `order` is how `ours` should stand to `other`. `None` leaves it to the clocks.
    fn apply(&self, index: &mut Index, ours: &Entry, other: &Entry, order: Option<Ordering>) {
        match order.filter(|order| *order != ours.rank().cmp(&other.rank())) {
            Some(Ordering::Greater) => {
                index.edit(&ours.key, |entry| self.rank_above(entry, Some(other.ranked_at())));
            }
            Some(Ordering::Less) => index.edit(&ours.key, |entry| entry.rank_below(other)),
            Some(Ordering::Equal) | None => {}
        }
    }

    fn rank_above(&self, entry: &mut Entry, rank: Option<Time>) {
        entry.observed_at = Some(self.at.into());
        entry.ranked_at = rank.filter(|rank| *rank >= self.at).map(|it| (it + RANK_STEP).into());
    }
}

/// The newest backup of another commit than `commit`.
fn competing<'a>(commit: &Commit, index: &'a Index) -> Option<&'a Entry> {
    index.backups().iter().rfind(|entry| entry.commit_id() != commit.id())
}

/// The newest other backup of the generation of `ours`, if its commit followed ours.
fn successor(index: &Index, ours: &Entry) -> Option<Entry> {
    let is_other =
        |it: &&Entry| it.generation() == ours.generation() && it.commit_id() != ours.commit_id();
    let newest = index.backups().iter().rfind(is_other)?;
    (ours.succession(newest) == Some(Ordering::Less)).then(|| newest.clone())
}

/// The later one is that whose commit the primary is at, or else whose generation it is in.
fn order_by_primary(primary: &State, ours: &Entry, other: &Entry) -> Option<Ordering> {
    let State::Committed(now) = primary else { return None };
    let nearness =
        |it: &Entry| (it.commit_id() == now.commit.id(), it.generation() == now.commit.generation);
    Some(nearness(ours).cmp(&nearness(other))).filter(|order| order.is_ne())
}

fn order_by_numbers(index: &Index, ours: &Entry, other: &Entry) -> Option<Ordering> {
    // `other` may be a commit that the primary went back to, past ours and later ones.
    let mut above = index.backups().iter().filter(|it| it.rank() > ours.rank());
    let is_passed = above.any(|it| ours.succession(it) == Some(Ordering::Less));
    ours.succession(other).filter(|order| order.is_lt() || !is_passed)
}

/// Where the counter and the writer's clock disagree, the later one is that which the primary's
/// commit follows by both.
fn order_by_descent(primary: &State, ours: &Entry, other: &Entry) -> Option<Ordering> {
    let State::Committed(now) = primary else { return None };
    let leads_to_now =
        |it: &Entry| succession(it.commit_id(), now.commit.id()).is_some_and(Ordering::is_lt);
    let order = leads_to_now(ours).cmp(&leads_to_now(other));
    (order.is_ne() && ours.succession(other).is_none()).then_some(order)
}
