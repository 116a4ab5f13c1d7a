//! The configuration that a seed selects. Each kind of fault is off in many seeds, so that none
//! hides another.

use chrono::TimeDelta;
use fastrand::Rng;

use crate::retention::Policy;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Job {
    Backup,
    Prune,
    Follow,
}

#[derive(Debug, Clone)]
pub(super) struct Config {
    /// Each archiver's job, and how wrong its clock is.
    pub archivers: Vec<(Job, TimeDelta)>,
    pub policy: Policy,
    pub commits: u32,
    /// The usual number of milliseconds between two commits.
    pub commit_interval: u64,
    /// How much faster the clocks run than the scheduler, so that days can pass within a seed.
    pub clock_speed: i64,
    /// How many requests in a thousand go wrong, and how many stall.
    pub faults: u32,
    pub stalls: u32,
    pub is_multipart: bool,
    pub has_rollbacks: bool,
    pub has_wipes: bool,
    /// Whether each session of the writer, from a start to a stop, has a clock of its own.
    pub skews_writer: bool,
    pub loses_index: bool,
}

impl Config {
    pub fn generate(rng: &mut Rng) -> Self {
        // Long enough for chunks to be packed.
        let is_long = rng.u32(..32) == 0;
        let skews_archivers = rng.bool();
        let mut jobs = vec![Job::Backup];
        if is_long {
            jobs.extend([Job::Follow; 2]);
        } else {
            let others = [Job::Backup, Job::Prune, Job::Follow, Job::Follow];
            jobs.extend((0..rng.u32(1..=3)).map(|_| pick(rng, &others)));
        }
        let clock = |job| (job, if skews_archivers { skew(rng) } else { TimeDelta::zero() });
        let archivers = jobs.into_iter().map(clock).collect();
        let policy = Policy {
            keep_last: pick(rng, &[None, Some(1), Some(1), Some(2)]),
            window_days: pick(rng, &[None, Some(1)]),
            keep_generations: pick(rng, &[None, Some(1)]),
            ..Policy::default()
        };
        Self {
            archivers,
            policy,
            commits: if is_long { 48 } else { rng.u32(3..=8) },
            commit_interval: if is_long { 700 } else { pick(rng, &[200, 600, 1200]) },
            clock_speed: pick(rng, &[1, 1000, 20_000, 100_000]),
            faults: pick(rng, &[0, 20, 60]),
            stalls: pick(rng, &[0, 20, 60]),
            is_multipart: rng.bool(),
            has_rollbacks: rng.u32(..3) == 0,
            has_wipes: rng.u32(..3) == 0,
            skews_writer: rng.u32(..4) == 0,
            loses_index: rng.u32(..6) == 0,
        }
    }
}

/// A clock's error: up to about a year, either way.
pub(super) fn skew(rng: &mut Rng) -> TimeDelta {
    let max = pick(rng, &[0, 2, 3600, 3 * 86_400, 400 * 86_400]);
    TimeDelta::seconds(rng.i64(-max..=max))
}

pub(super) fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.u32(..choices.len() as u32) as usize]
}
