//! When the rules let go of each backup of a database that changes before every run.
//!
//! In such a history a backup that no rule wants is never wanted again. So its release does not
//! depend on when the others are deleted, and one answer serves every storage class.

use std::collections::HashSet;

use crate::{
    commit::Commit,
    entry::{Codec, Entry},
    retention::{Policy, retain},
    time::Time,
};

/// About how many backups [`retain`] is shown in all, which bounds the time that a forecast takes.
const BUDGET: usize = 500_000;
/// For how many backups the rules of age are asked, where there are too many to ask for each.
const PROBES: usize = 2000;

/// For each of `runs`, the run whose prune no longer wants its backup, or `runs.len()` if none.
pub(super) fn releases(runs: &[Time], policy: &Policy) -> Vec<usize> {
    if !policy.has_rules() {
        return vec![runs.len(); runs.len()];
    }
    let policy = &Policy { min_storage_days: None, ..policy.clone() };
    run_by_run(runs, policy, BUDGET).unwrap_or_else(|| rule_by_rule(runs, policy))
}

/// `None` if that would take more than `budget`.
fn run_by_run(runs: &[Time], policy: &Policy, mut budget: usize) -> Option<Vec<usize>> {
    budget = budget.checked_sub(runs.len().saturating_mul(8))?;
    let mut store = Store::new(runs, vec![runs.len(); runs.len()]);
    for run in 0..runs.len() {
        store.add(run);
        budget = budget.checked_sub(store.backups.len())?;
        store.prune(policy, run);
    }
    Some(store.releases)
}

/// A policy is the union of its rules, so a backup goes when the last of them lets it go.
fn rule_by_rule(runs: &[Time], policy: &Policy) -> Vec<usize> {
    let Policy { keep_last, max_age_days, window_days, .. } = *policy;
    let by_age = Policy { max_age_days, window_days, ..Policy::default() };
    let by_period =
        Policy { keep_last: Some(1), max_age_days: None, window_days: None, ..policy.clone() };
    let mut releases = by_periods(runs, &by_period);
    let stride = runs.len().div_ceil(PROBES).max(1);
    for (probe, releases) in (0..).step_by(stride).zip(releases.chunks_mut(stride)) {
        let aged = if by_age.has_rules() { outgrown_at(runs, &by_age, probe) - probe } else { 0 };
        let life = aged.max(keep_last.unwrap_or(0) as usize);
        for (run, release) in (probe..).zip(releases) {
            *release = run.saturating_add(life).max(*release).min(runs.len());
        }
    }
    releases
}

/// Only the last backup of the shortest period can outlive the next run, so only those are stored,
/// and only the first run of a period prunes.
fn by_periods(runs: &[Time], policy: &Policy) -> Vec<usize> {
    let seconds = if policy.gfs_hourly > Some(0) { 3600 } else { 86_400 };
    let period = |run: usize| runs[run].timestamp().div_euclid(seconds);
    let firsts: Vec<_> = (1..runs.len()).filter(|&run| period(run) != period(run - 1)).collect();
    let mut store = Store::new(runs, (1..=runs.len()).collect());
    for (step, &first) in firsts.iter().enumerate() {
        store.add(first - 1);
        // The more are kept, the less a few late deletes matter.
        if step % (1 + store.backups.len() * firsts.len() / (4 * BUDGET)) == 0 {
            store.backups.push(backup(runs, first));
            store.prune(policy, first);
            store.backups.pop();
        }
    }
    store.releases
}

/// The rules of age judge a backup by its own time and its successor's alone.
fn outgrown_at(runs: &[Time], policy: &Policy, run: usize) -> usize {
    let Some(later) = runs.get(run + 1..).filter(|later| !later.is_empty()) else {
        return runs.len();
    };
    let pair = [backup(runs, run), backup(runs, run + 1)];
    run + 1 + later.partition_point(|now| retain(&pair, policy, *now).deleted.is_empty())
}

struct Store<'a> {
    runs: &'a [Time],
    backups: Vec<Entry>,
    releases: Vec<usize>,
}

impl<'a> Store<'a> {
    fn new(runs: &'a [Time], releases: Vec<usize>) -> Self {
        Self { runs, backups: Vec::new(), releases }
    }

    fn add(&mut self, run: usize) {
        self.backups.push(backup(self.runs, run));
        self.releases[run] = self.runs.len();
    }

    fn prune(&mut self, policy: &Policy, run: usize) {
        let plan = retain(&self.backups, policy, self.runs[run]);
        let deleted: HashSet<_> = plan.deleted.iter().map(|it| it.key.as_str()).collect();
        for gone in self.backups.extract_if(.., |backup| deleted.contains(backup.key())) {
            self.releases[gone.commit_seq as usize] = run;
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
