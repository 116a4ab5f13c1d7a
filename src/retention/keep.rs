//! The keep-set: which backups the rules want, and why.

use std::{collections::HashSet, fmt};

use chrono::{Datelike, TimeDelta};
use serde::Serialize;

use super::Policy;
use crate::{
    entry::Entry,
    time::{Time, days_before},
};

/// Why a backup is kept.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Reason {
    /// It holds the latest state of the primary.
    Newest,
    /// It is the latest that is not damaged.
    NewestSound,
    /// [`Policy::keep_last`]
    KeepLast,
    /// [`Policy::max_age_days`]
    MaxAge,
    /// [`Policy::window_days`]
    Window,
    /// [`Policy::gfs_hourly`]
    GfsHourly,
    /// [`Policy::gfs_daily`]
    GfsDaily,
    /// [`Policy::gfs_weekly`]
    GfsWeekly,
    /// [`Policy::gfs_monthly`]
    GfsMonthly,
    /// [`Policy::gfs_yearly`]
    GfsYearly,
    /// It is the last, or the last sound one, of an earlier generation.
    LastOfGeneration,
    /// Archived WAL that is kept starts from it.
    WalBase,
    /// Its commit is dated more than a day ahead, so no rule can judge it.
    FutureDated,
    /// The policy has no rule.
    NoRule,
    /// Its generation was replaced, and nobody has accepted that.
    Unaccepted,
    /// It has a pin.
    Pinned,
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

/// The reasons to keep each of `backups`, in their order. `is_sound` tells the undamaged ones.
pub(crate) fn reasons(
    backups: &[Entry],
    policy: &Policy,
    now: Time,
    is_sound: impl Fn(&Entry) -> bool,
) -> Vec<Vec<Reason>> {
    let horizon = now.checked_add_signed(TimeDelta::days(1)).unwrap_or(now);
    let mut newest_first: Vec<_> = (0..backups.len())
        .map(|at| Backup {
            at,
            entry: &backups[at],
            is_sound: is_sound(&backups[at]),
            is_future: backups[at].committed_at() > horizon,
        })
        .collect();
    newest_first.sort_by_key(|backup| backup.entry.rank());
    newest_first.reverse();

    let mut kept = Kept(vec![Vec::new(); backups.len()]);
    kept.always(&newest_first, policy);
    kept.by_commit_time(&newest_first, policy, now);
    if let Some(days @ 1..) = policy.window_days {
        let since = days_before(now, days);
        kept.window(newest_first.iter(), since, horizon);
        kept.window(newest_first.iter().filter(|backup| backup.is_sound), since, horizon);
    }
    if !policy.has_rules() {
        kept.add(&newest_first, Reason::NoRule);
    }
    kept.0.iter_mut().for_each(|reasons| reasons.sort_unstable());
    kept.0
}

/// The generations whose last commit stays.
pub(super) fn generations<'a>(
    newest_first: impl Iterator<Item = &'a Entry>,
    policy: &Policy,
) -> HashSet<&'a str> {
    // A generation that `repair-index` had to make up may be any, so it takes no slot.
    let (known, made_up): (Vec<_>, Vec<_>) = newest_first.partition(|it| it.has_known_generation());
    let mut seen = HashSet::new();
    let known = known.into_iter().map(Entry::generation).filter(|name| seen.insert(*name));
    let limit = policy.keep_generations.map_or(usize::MAX, |count| count as usize);
    known.take(limit).chain(made_up.into_iter().map(Entry::generation)).collect()
}

#[derive(Clone, Copy)]
struct Backup<'a> {
    at: usize,
    entry: &'a Entry,
    is_sound: bool,
    is_future: bool,
}

struct Kept(Vec<Vec<Reason>>);

impl Kept {
    fn add<'a>(&mut self, backups: impl IntoIterator<Item = &'a Backup<'a>>, reason: Reason) {
        for backup in backups {
            if !self.0[backup.at].contains(&reason) {
                self.0[backup.at].push(reason);
            }
        }
    }

    fn always(&mut self, newest_first: &[Backup], policy: &Policy) {
        self.add(newest_first.iter().filter(|backup| backup.is_future), Reason::FutureDated);
        let Some(newest) = newest_first.first() else { return };
        let mut earlier = generations(newest_first.iter().map(|it| it.entry), policy);
        let current = newest.entry.generation();
        earlier.remove(current);

        // Each promise holds among all backups, and again without those of a doubtful date.
        for dated_only in [false, true] {
            let pool = || newest_first.iter().filter(move |it| !(dated_only && it.is_future));
            self.add(pool().next(), Reason::Newest);
            if pool().next().is_some_and(|newest| !newest.is_sound) {
                self.add(pool().find(|backup| backup.is_sound), Reason::NewestSound);
            }
            for sound_only in [false, true] {
                let mut open = earlier.clone();
                let candidates = pool().filter(|backup| backup.is_sound || !sound_only);
                let last = candidates.filter(|backup| open.remove(backup.entry.generation()));
                self.add(last, Reason::LastOfGeneration);
            }
        }
        let of_current = |it: &&Backup| it.is_sound && it.entry.generation() == current;
        let unkept = newest_first.iter().find(of_current).filter(|it| self.0[it.at].is_empty());
        self.add(unkept, Reason::NewestSound);
    }

    fn by_commit_time(&mut self, newest_first: &[Backup], policy: &Policy, now: Time) {
        let mut latest_first: Vec<_> =
            newest_first.iter().filter(|it| !it.is_future).copied().collect();
        latest_first
            .sort_by_key(|it| std::cmp::Reverse((it.entry.committed_at(), it.entry.commit_seq)));
        let count = |rule: Option<u32>| rule.unwrap_or(0) as usize;
        self.add(latest_first.iter().take(count(policy.keep_last)), Reason::KeepLast);
        let sound = latest_first.iter().filter(|backup| backup.is_sound);
        self.add(sound.take(count(policy.keep_last)), Reason::KeepLast);
        if let Some(days @ 1..) = policy.max_age_days {
            let since = days_before(now, days);
            let young = latest_first.iter().filter(|backup| backup.entry.committed_at() >= since);
            self.add(young, Reason::MaxAge);
        }
        type Period = fn(Time) -> (i64, u32);
        let rules: [(_, _, Period); 5] = [
            (policy.gfs_hourly, Reason::GfsHourly, |at| (at.timestamp().div_euclid(3600), 0)),
            (policy.gfs_daily, Reason::GfsDaily, |at| (at.year().into(), at.ordinal())),
            (policy.gfs_weekly, Reason::GfsWeekly, |at| {
                (at.iso_week().year().into(), at.iso_week().week())
            }),
            (policy.gfs_monthly, Reason::GfsMonthly, |at| (at.year().into(), at.month())),
            (policy.gfs_yearly, Reason::GfsYearly, |at| (at.year().into(), 0)),
        ];
        for (rule, reason, period) in rules {
            let period = |backup: &Backup| period(backup.entry.committed_at());
            for group in latest_first.chunk_by(|a, b| period(a) == period(b)).take(count(rule)) {
                // A damaged backup must not be all that is left of its period.
                self.add(group.first(), reason);
                self.add(group.iter().find(|backup| backup.is_sound), reason);
            }
        }
    }

    /// A backup stopped being the newest when the next one was listed. Where that one's times are
    /// ahead of the clock, a later one must tell.
    fn window<'a>(
        &mut self,
        newest_first: impl Iterator<Item = &'a Backup<'a>>,
        since: Time,
        horizon: Time,
    ) {
        let mut replaced_at = Time::MAX_UTC;
        for backup in newest_first {
            self.add((replaced_at >= since).then_some(backup), Reason::Window);
            let entry = backup.entry;
            let observed_at = entry.observed_at.as_ref().map(|at| at.time());
            let times = observed_at.into_iter().chain([entry.created_at(), entry.committed_at()]);
            let listed_at = times.filter(|at| *at <= horizon).max();
            replaced_at = listed_at.filter(|_| !backup.is_future).unwrap_or(replaced_at);
        }
    }
}
