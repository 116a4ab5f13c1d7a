//! One seed: archivers work through faults beside the writer, then one fault-free run must recover.

use std::{cell::Cell, sync::Arc};

use anyhow::{Context, Result, ensure};
use chrono::TimeDelta;
use fastrand::Rng;
use futures::future::join_all;

use super::{
    config::{Config, Job},
    faulty_store::{FaultyStore, InjectedBug},
    harness::{Harness, Trace},
    network::Network,
    restore_check::check_restores,
    store::MemoryStore,
    writer::Writer,
};
use crate::{
    catalog::{load::Scope, window::Window},
    clock::Clock,
    error::{self, ErrorKind},
    ops::{
        backup::{BackupOptions, Outcome, backup},
        follow::Follower,
        prune::{PruneOptions, prune},
    },
    primary::{Primary, bucket::Bucket},
    secondary::{Secondary, keys},
    store::Store,
};

pub(super) fn simulate(seed: u64, bug: Option<InjectedBug>) -> Trace {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    runtime.enable_time().start_paused(true).build().unwrap().block_on(async {
        let rng = &mut Rng::with_seed(seed);
        let harness = Arc::new(Harness::new(Config::generate(rng)));
        let specs = harness.config.archivers.iter().zip(2..);
        let mut archivers = Vec::from_iter(
            specs.map(|(&(job, skew), slot)| Archiver::new(&harness, job, skew, slot, bug, rng)),
        );
        let mut writer = Writer::new(&harness, rng.fork());
        run_with_faults(&harness, &mut writer, &mut archivers, rng).await;
        harness.check(check_recovery(&harness, &mut writer, &mut archivers, rng).await);
        std::mem::take(&mut *harness.trace.lock().unwrap())
    })
}

async fn run_with_faults(
    harness: &Arc<Harness>,
    writer: &mut Writer,
    archivers: &mut [Archiver],
    rng: &mut Rng,
) {
    let Config { commits, commit_interval, loses_index, .. } = harness.config;
    let (writer_is_done, length) = (&Cell::new(false), u64::from(commits) * commit_interval);
    let app = Network::new(harness, "app", 0, rng.fork());
    let write = async {
        for _ in 0..commits {
            app.pause(2 * commit_interval).await;
            writer.step();
        }
        app.pause(commit_interval).await;
        writer_is_done.set(true);
    };
    let (user, mut user_rng) = (Network::new(harness, "user", 1, rng.fork()), rng.fork());
    let user_actions = async {
        user.pause(length).await;
        harness.check(check_restores(harness, &mut user_rng).await);
        if loses_index {
            harness.count("index lost");
            harness.log("THE INDEX IS LOST");
            harness.secondary.lock().unwrap().set(keys::INDEX, None, harness.now());
            harness.invariants.lock().unwrap().lose_index();
        }
    };
    let work = archivers.iter_mut().map(async |archiver| {
        let interval = if archiver.job == Job::Follow { commit_interval / 2 } else { length / 4 };
        loop {
            archiver.network.pause(interval).await;
            if writer_is_done.get() {
                break;
            }
            // A run may fail, but nothing here damages data, so none may say that it is.
            let failure = archiver.run().await.err();
            let false_alarm = failure.filter(|error| error::kind(error) != ErrorKind::Failed);
            harness.check(false_alarm.map_or(Ok(()), Err).context("a false alarm"));
        }
    });
    futures::join!(write, user_actions, join_all(work));
    // Every late write arrives.
    tokio::time::sleep(std::time::Duration::from_secs(3)).await;
}

async fn check_recovery(
    harness: &Harness,
    writer: &mut Writer,
    archivers: &mut [Archiver],
    rng: &mut Rng,
) -> Result<()> {
    harness.log("THE FAULTS STOP");
    archivers.iter().for_each(|archiver| archiver.network.stop_faults());
    archivers[0].run().await.context("a fault-free backup failed")?;
    {
        let (invariants, bucket) =
            (harness.invariants.lock().unwrap(), harness.secondary.lock().unwrap());
        let newest = invariants.index.newest().context("nothing is listed")?;
        ensure!(bucket.keys().any(|key| *key == newest.key), "the newest backup has no object");
        let tombstoned = invariants.index.tombstoned();
        let left = bucket.keys().find(|key| tombstoned.contains(key.trim_end_matches(".json")));
        let has_pruned = harness.config.policy.has_rules();
        ensure!(!has_pruned || left.is_none(), "a fault-free prune left {left:?}");
    }
    if let Some(follower) = archivers.iter_mut().find(|archiver| archiver.job == Job::Follow) {
        // A follower looks for its base again at the first commit after five minutes.
        let wait = 301_000 / harness.config.clock_speed as u64 + 1;
        tokio::time::sleep(std::time::Duration::from_millis(wait)).await;
        writer.commit_again();
        follower.run().await.context("a fault-free pass failed")?;
        let ranges = Vec::from_iter(
            harness.catalog(Scope::AllWindows)?.0.windows.iter().filter_map(Window::range),
        );
        let current = harness.history.lock().unwrap().current().clone();
        ensure!(
            ranges.last().is_some_and(|range| range.to.id() == current.commit.id()),
            "after a fault-free pass, no window reaches the current commit"
        );
    }
    check_restores(harness, rng).await
}

/// A process that does one job again and again, and is started anew when it crashes.
struct Archiver {
    job: Job,
    network: Arc<Network>,
    primary: Primary,
    secondary: Secondary,
    follower: Option<Follower>,
}

impl Archiver {
    fn new(
        harness: &Arc<Harness>,
        job: Job,
        skew: TimeDelta,
        slot: u64,
        bug: Option<InjectedBug>,
        rng: &mut Rng,
    ) -> Self {
        let network = Network::new(harness, &format!("{job:?}"), slot, rng.fork());
        let primary = Primary::new(Bucket::new(Arc::new(MemoryStore::new(
            "primary",
            &harness.primary,
            Some(&network),
        ))));
        let store = MemoryStore::new("secondary", &harness.secondary, Some(&network));
        let store: Arc<dyn Store> = match bug {
            Some(bug) => Arc::new(FaultyStore::new(store, bug)),
            None => Arc::new(store),
        };
        let harness = harness.clone();
        let clock = Clock::new(move || harness.now() + skew, rng.u64(..));
        Self { job, network, primary, secondary: Secondary::new(store, clock), follower: None }
    }

    async fn run(&mut self) -> Result<()> {
        let network = self.network.clone();
        let Some(outcome) = network.unless_crashed(self.work()).await else {
            self.follower = None;
            return Ok(());
        };
        let shown = outcome.as_ref().map_err(|error| format!("{error:#}"));
        network.harness.log(format_args!("{} ends: {shown:?}", network.name));
        outcome
    }

    async fn work(&mut self) -> Result<()> {
        let Self { primary, secondary, network, follower, .. } = self;
        let (harness, policy) = (&network.harness, network.harness.config.policy.clone());
        match self.job {
            Job::Backup => {
                let checkpoint = || {
                    (
                        harness.history.lock().unwrap().0.len(),
                        harness.invariants.lock().unwrap().has_lost_index,
                    )
                };
                let (began, options) = (
                    checkpoint(),
                    BackupOptions {
                        retention: policy,
                        auto_accept: true,
                        ..BackupOptions::default()
                    },
                );
                let report = backup(primary, secondary, &options).await?;
                if report.outcome == Outcome::Adopted {
                    harness.count("adoption");
                }
                // After a rollback a run that read the primary before may still list what it saw.
                let is_settled =
                    !network.is_faulty() || !harness.history.lock().unwrap().is_rolled_back();
                if checkpoint() == began && is_settled {
                    harness.check(
                        harness
                            .invariants
                            .lock()
                            .unwrap()
                            .confirm(&harness.history.lock().unwrap()),
                    );
                }
                report.check()?;
            }
            Job::Prune => {
                prune(secondary, &PruneOptions { policy, ..PruneOptions::default() })
                    .await?
                    .check()?;
            }
            Job::Follow => {
                let options = BackupOptions { auto_accept: true, ..BackupOptions::default() };
                let start = || Follower::new(primary.clone(), secondary.clone(), options);
                follower.get_or_insert_with(start).poll().await?;
            }
        }
        Ok(())
    }
}
