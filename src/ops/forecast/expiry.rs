//! When each backup expires, for a database that changes before every run.
//!
//! In such a history a backup that no rule wants is never wanted again. So its expiry does not
//! depend on when the others are deleted, and one answer serves every storage class.

use std::collections::HashSet;

use crate::{
    commit::Commit,
    entry::{Codec, Entry},
    retention::{Policy, retain},
    time::Time,
};

/// About how many entries are passed to [`retain`] in all, which bounds the time of a forecast.
const MAX_EXAMINED: usize = 500_000;
/// How many backups the age rules are evaluated for, where there are too many to do each.
const MAX_SAMPLES: usize = 2000;

/// For each of `runs`, the run whose prune no longer wants its backup, or `runs.len()` if none.
pub(super) fn expiries(runs: &[Time], policy: &Policy) -> Vec<usize> {
    if !policy.has_rules() {
        return vec![runs.len(); runs.len()];
    }
    let policy = &Policy { min_storage_days: None, ..policy.clone() };
    run_by_run(runs, policy, MAX_EXAMINED).unwrap_or_else(|| rule_by_rule(runs, policy))
}

/// Simulates a prune after every run. `None` if that would examine more than `budget` entries.
fn run_by_run(runs: &[Time], policy: &Policy, mut budget: usize) -> Option<Vec<usize>> {
    budget = budget.checked_sub(runs.len().saturating_mul(8))?;
    let mut history = History::new(runs, vec![runs.len(); runs.len()]);
    for run in 0..runs.len() {
        history.add(run);
        budget = budget.checked_sub(history.backups.len())?;
        history.prune(policy, run);
    }
    Some(history.expiries)
}

/// A policy is the union of its rules, so a backup expires when no rule keeps it any longer.
fn rule_by_rule(runs: &[Time], policy: &Policy) -> Vec<usize> {
    let Policy { keep_last, max_age_days, window_days, .. } = *policy;
    let by_age = Policy { max_age_days, window_days, ..Policy::default() };
    let by_period =
        Policy { keep_last: Some(1), max_age_days: None, window_days: None, ..policy.clone() };
    let mut expiries = by_periods(runs, &by_period);
    let stride = runs.len().div_ceil(MAX_SAMPLES).max(1);
    for (sample, expiries) in (0..).step_by(stride).zip(expiries.chunks_mut(stride)) {
        let aged = if by_age.has_rules() { age_expiry(runs, &by_age, sample) - sample } else { 0 };
        let lifetime = aged.max(keep_last.unwrap_or(0) as usize);
        for (run, expiry) in (sample..).zip(expiries) {
            *expiry = run.saturating_add(lifetime).max(*expiry).min(runs.len());
        }
    }
    expiries
}

/// Only the last backup of the shortest period can outlive the next run, so only those are stored,
/// and only the first run of a period prunes.
fn by_periods(runs: &[Time], policy: &Policy) -> Vec<usize> {
    let seconds = if policy.gfs_hourly > Some(0) { 3600 } else { 86_400 };
    let period = |run: usize| runs[run].timestamp().div_euclid(seconds);
    let starts: Vec<_> = (1..runs.len()).filter(|&run| period(run) != period(run - 1)).collect();
    let mut history = History::new(runs, (1..=runs.len()).collect());
    for (step, &first) in starts.iter().enumerate() {
        history.add(first - 1);
        // Prunes are skipped to stay in budget when many backups are kept, where it matters least.
        if step % (1 + history.backups.len() * starts.len() / (4 * MAX_EXAMINED)) == 0 {
            history.backups.push(backup(runs, first));
            history.prune(policy, first);
            history.backups.pop();
        }
    }
    history.expiries
}

/// The rules of age judge a backup by its own time and its successor's alone.
fn age_expiry(runs: &[Time], policy: &Policy, run: usize) -> usize {
    let Some(later) = runs.get(run + 1..).filter(|later| !later.is_empty()) else {
        return runs.len();
    };
    let pair = [backup(runs, run), backup(runs, run + 1)];
    run + 1 + later.partition_point(|now| retain(&pair, policy, *now).deleted.is_empty())
}

/// The simulated secondary, and when each of its backups expired.
struct History<'a> {
    runs: &'a [Time],
    backups: Vec<Entry>,
    expiries: Vec<usize>,
}

impl<'a> History<'a> {
    fn new(runs: &'a [Time], expiries: Vec<usize>) -> Self {
        Self { runs, backups: Vec::new(), expiries }
    }

    fn add(&mut self, run: usize) {
        self.backups.push(backup(self.runs, run));
        self.expiries[run] = self.runs.len();
    }

    fn prune(&mut self, policy: &Policy, run: usize) {
        let plan = retain(&self.backups, policy, self.runs[run]);
        let deleted: HashSet<_> = plan.deleted.iter().map(|it| it.key.as_str()).collect();
        for expired in self.backups.extract_if(.., |backup| deleted.contains(backup.key())) {
            self.expiries[expired.commit_seq as usize] = run;
        }
    }
}

fn backup(runs: &[Time], run: usize) -> Entry {
    let commit = Commit {
        generation: "forecast".into(),
        commit_seq: run as u64,
        committed_at: runs[run].into(),
        fencing_token: 0,
    };
    Entry::new(run.to_string(), commit, Codec::Gzip, 0, runs[run])
}

#[cfg(test)]
mod tests {
    use chrono::TimeDelta;

    use super::*;

    #[test]
    fn the_short_way_agrees_with_a_prune_after_every_run() {
        for seed in 0..60 {
            let mut random = fastrand::Rng::with_seed(seed);
            let longest_gap = [30, 600, 9000][seed as usize % 3];
            let mut time: Time = "2026-12-20T00:00:00Z".parse().unwrap();
            let mut next = || {
                time += TimeDelta::minutes(random.i64(1..longest_gap));
                time
            };
            let runs: Vec<_> = (0..200).map(|_| next()).collect();
            let mut rule = |most| random.bool().then(|| random.u32(0..=most));
            let policy = Policy {
                keep_last: rule(9),
                max_age_days: rule(2),
                window_days: rule(2),
                gfs_hourly: rule(30),
                gfs_daily: rule(9),
                gfs_weekly: rule(5),
                gfs_monthly: rule(4),
                gfs_yearly: Some(1 + seed as u32 % 2),
                ..Policy::default()
            };
            let expected = run_by_run(&runs, &policy, usize::MAX).unwrap();
            assert_eq!(rule_by_rule(&runs, &policy), expected, "seed {seed}: {policy:?}");
        }
    }
}
