//! Resolves a time, which may lie inside a window, in a gap, or after a generation's last commit.

use chrono::TimeDelta;

use super::{Resolved, Resolver, RestorePlan};
use crate::{
    catalog::{ArchivedCommit, generation, target::Position, window::Window},
    commit::Point,
    time::Time,
};

/// How far ahead of the clock a time may be, and still mean the present.
const CLOCK_TOLERANCE: TimeDelta = TimeDelta::seconds(5);

/// What one generation was at a time.
enum StateAt<'a> {
    InWindow(&'a Window),
    /// The primary was seen at this commit at that time or later.
    Unchanged(Point),
    /// This is its last commit, and the primary was last seen at it before that time.
    AfterLast(ArchivedCommit),
}

impl<'a> Resolver<'a, '_> {
    pub(super) fn at_time(self, time: Time, now: Time) -> Resolved<RestorePlan<'a>> {
        let position = Position::Time(time);
        let windows = self.windows_holding(position);
        if windows.is_empty() && time > now + CLOCK_TOLERANCE {
            return Err(self.in_future(position));
        }
        let mut states = Vec::new();
        for name in self.catalog.generations().into_iter().filter(|it| self.target.allows(it)) {
            // A window after a rollback starts at an old time, which the earlier one really saw.
            let state = match windows.iter().find(|window| window.generation() == name) {
                Some(window) => Some(StateAt::InWindow(window)),
                None => self.between_commits(name, time),
            };
            states.extend(state.filter(|it| !self.is_superseded(it, time)).map(|it| (name, it)));
        }
        match &states[..] {
            [] => Err(self.outside(position)),
            [(_, StateAt::InWindow(window))] => {
                self.replay(window, position).map(Into::into).ok_or_else(|| self.outside(position))
            }
            [(_, StateAt::Unchanged(commit))] => self.route_to(commit).map(Into::into),
            [(_, StateAt::AfterLast(ArchivedCommit { point, observed_at }))] => {
                self.check_chain_end(point)?;
                let route = match self.stray().filter(|stray| stray.committed_at() <= time) {
                    Some(stray) => return Err(self.after_stray(position, stray)),
                    None => self.route_to(point)?,
                };
                Ok(RestorePlan { complete_until: Some(*observed_at), ..route.into() })
            }
            several => Err(self.in_several_generations(time, several.iter().map(|it| it.0))),
        }
    }

    /// The state of a generation at a time that none of its windows holds. `None` if that is before
    /// its first commit, or in a gap.
    fn between_commits(self, generation: &str, time: Time) -> Option<StateAt<'a>> {
        let (before, after): (Vec<_>, Vec<_>) =
            self.commits_of(generation).partition(|it| it.point.committed_at <= time);
        let last = self.catalog.last_commit(generation)?;
        // After a rollback the last commit is an old one, and the primary is known to have been
        // back at it only from when it was seen there.
        let is_back = last.point.committed_at <= time && last.observed_at <= time;
        let by_time =
            before.iter().max_by_key(|it| (it.point.committed_at, it.point.commit_seq))?;
        let point = if is_back && after.is_empty() { last.point } else { by_time.point.clone() };

        let observations = before.iter().filter(|it| it.point.id() == point.id());
        let observed_at = observations.map(|it| it.observed_at).max()?.max(point.committed_at);
        // To be seen after a later commit was made proves nothing about the time in between.
        let is_proof = after.iter().all(|later| observed_at <= later.point.committed_at);
        if time == point.committed_at || time <= observed_at && is_proof {
            return Some(StateAt::Unchanged(point));
        }
        after.is_empty().then_some(StateAt::AfterLast(ArchivedCommit { point, observed_at }))
    }

    /// Every backup and window end of the generation.
    fn commits_of(self, generation: &str) -> impl Iterator<Item = ArchivedCommit> {
        let backups = self.catalog.backups_of(generation).map(ArchivedCommit::of_backup);
        let ends = self.catalog.windows_of(generation).filter_map(Window::archived);
        backups.chain(ends).collect::<Vec<_>>().into_iter()
    }

    /// Whether another generation may have taken this one's place by `time`, and that was accepted.
    fn is_superseded(self, state: &StateAt, time: Time) -> bool {
        let (StateAt::Unchanged(last) | StateAt::AfterLast(ArchivedCommit { point: last, .. })) =
            state
        else {
            return false;
        };
        let name = last.generation.as_str();
        if self.target.generation.is_some()
            || self.catalog.current_generation() == Some(name)
            || generation::candidates(&self.catalog.index).contains(&name)
        {
            return false;
        }
        let backups = self.catalog.backups().iter();
        let backups = backups.map(|it| (it.committed_at(), it.commit_seq, it.generation()));
        let windows = self.catalog.windows.iter().map(|it| {
            (it.header.base.committed_at.time(), it.header.base.commit_seq, it.generation())
        });
        let later = backups.chain(windows).filter(|it| it.2 != name && last.committed_at < it.0);
        let Some((successor_at, seq, _)) = later.min() else { return false };
        // The successor's earlier commits were pruned or never archived, and may be before `time`.
        let is_start_unknown = seq > 1 && matches!(state, StateAt::AfterLast(_));
        successor_at <= time || is_start_unknown
    }
}
