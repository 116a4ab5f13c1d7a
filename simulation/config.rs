//! The configuration that a seed selects. Each kind of fault is off in many seeds, so that none
//! hides another.

use chrono::TimeDelta;
use fastrand::Rng;

use super::{disturbance::Disturbance, history::Database, keyring::Key};
use crate::retention::Policy;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Job {
    Backup,
    Prune,
    Follow,
    /// A user who runs `accept` now and then.
    Accept,
    /// A user who pins and unpins backups.
    Pin,
    /// Copies to the second store.
    Copy,
}

#[derive(Debug, Clone)]
pub(super) struct Config {
    /// Each archiver's job and database, and how wrong its clock is.
    pub archivers: Vec<(Job, Database, TimeDelta)>,
    pub policy: Policy,
    /// The second store's.
    pub copy_policy: Policy,
    pub commits: u32,
    /// The least number of runs that a backup job starts while the writer works, if they are quick.
    pub backups: u64,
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
    pub has_seeded_generations: bool,
    pub has_snapshots_ahead: bool,
    pub auto_accept: bool,
    /// Whom the archivers encrypt to at the start.
    pub key: Key,
    /// Whether each session of the writer, from a start to a stop, has a clock of its own.
    pub skews_writer: bool,
    pub disturbances: Vec<Disturbance>,
}

impl Config {
    pub fn generate(rng: &mut Rng) -> Self {
        let config = Self::any(rng);
        let config = if rng.u32(..8) == 0 { config.with_expiring_wal() } else { config };
        config.with_keeping(&mut rng.clone())
    }

    /// Adds pins and copies to some seeds, as far as the scheduler has slots for them.
    fn with_keeping(mut self, rng: &mut Rng) -> Self {
        for (job, odds) in [(Job::Pin, 5), (Job::Copy, 5), (Job::Copy, 20)] {
            if rng.u32(..odds) == 0 && self.archivers.len() < 5 && !self.is_shared() {
                self.archivers.push((job, Database::Main, TimeDelta::zero()));
            }
        }
        self.copy_policy.keep_last = pick(rng, &[None, Some(1)]);
        self.copy_policy.window_days = pick(rng, &[None, Some(1)]);
        self
    }

    /// Makes it likely that a replaced generation ends in WAL, which then outlives the window.
    fn with_expiring_wal(mut self) -> Self {
        self.archivers[1].0 = Job::Follow;
        self.policy.window_days = Some(1);
        Self { backups: 1, commit_interval: 1200, clock_speed: 100_000, has_wipes: true, ..self }
    }

    fn any(rng: &mut Rng) -> Self {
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
        let mut jobs = Vec::from_iter(jobs.into_iter().map(|job| (job, Database::Main)));
        let is_shared = !is_long && rng.u32(..10) == 0;
        let auto_accept = !is_shared && rng.bool();
        if is_shared {
            jobs.push((pick(rng, &[Job::Backup, Job::Backup, Job::Follow]), Database::Other));
        } else if !auto_accept && rng.bool() {
            jobs.push((Job::Accept, Database::Main));
        }
        let mut clock = || if skews_archivers { skew(rng) } else { TimeDelta::zero() };
        let archivers = jobs.into_iter().map(|(job, database)| (job, database, clock())).collect();
        let disturbances = Disturbance::generate(rng);
        let is_encrypted = disturbances.contains(&Disturbance::ChangeRecipients) && rng.bool();
        let policy = Policy {
            keep_last: pick(rng, &[None, Some(1), Some(1), Some(2)]),
            window_days: pick(rng, &[None, Some(1)]),
            keep_generations: pick(rng, &[None, Some(1)]),
            ..Policy::default()
        };
        Self {
            archivers,
            policy,
            copy_policy: Policy::default(),
            commits: if is_long { 48 } else { rng.u32(3..=8) },
            backups: pick(rng, &[1, 4, 4]),
            commit_interval: if is_long { 700 } else { pick(rng, &[200, 600, 1200]) },
            clock_speed: pick(rng, &[1, 1000, 20_000, 100_000]),
            faults: pick(rng, &[0, 20, 60]),
            stalls: pick(rng, &[0, 20, 60]),
            is_multipart: rng.bool(),
            has_rollbacks: rng.u32(..3) == 0,
            has_wipes: rng.u32(..3) == 0,
            // A seeded generation is trusted, whichever database it is of.
            has_seeded_generations: rng.u32(..5) == 0 && !is_shared,
            has_snapshots_ahead: rng.u32(..5) == 0,
            auto_accept,
            key: if is_encrypted { Key::First } else { Key::None },
            skews_writer: rng.u32(..4) == 0,
            disturbances,
        }
    }

    /// Whether two databases use the secondary.
    pub fn is_shared(&self) -> bool {
        self.archivers.iter().any(|(_, database, _)| *database == Database::Other)
    }

    pub fn skews_archivers(&self) -> bool {
        self.archivers.iter().any(|(.., skew)| !skew.is_zero())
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
