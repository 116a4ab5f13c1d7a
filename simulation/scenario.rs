//! One seed: archivers work through faults beside the writer, then fault-free runs must recover.

use std::{cell::Cell, sync::Arc, time::Duration};

use anyhow::{Context, Result, ensure};
use chrono::TimeDelta;
use fastrand::Rng;
use futures::future::join_all;

use super::{
    archiver::Archiver,
    catalog_check::{check_steps, run_status},
    config::{Config, Job},
    faulty_store::InjectedBug,
    harness::{Harness, Trace},
    history::Database,
    network::Network,
    restore_check::check_restore,
    step::Changed,
    writer::Writer,
};
use crate::{
    catalog::target::{Select, Target},
    error::{self, ErrorKind},
    ops::list::list,
};

/// The scheduler's slots. The archivers have those in between.
const APP_SLOT: u64 = 0;
const DISTURBANCE_SLOT: u64 = 1;
const LAST_SLOT: u64 = 7;

pub(super) fn simulate(seed: u64, bug: Option<InjectedBug>) -> Trace {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    runtime.enable_time().start_paused(true).build().unwrap().block_on(async {
        let rng = &mut Rng::with_seed(seed);
        let harness = Arc::new(Harness::new(Config::generate(rng), bug));
        let specs = harness.config.archivers.iter().zip(DISTURBANCE_SLOT + 1..LAST_SLOT);
        let mut archivers =
            Vec::from_iter(specs.map(|(spec, slot)| Archiver::new(&harness, *spec, slot, rng)));
        let mut writer = Writer::new(&harness, Database::Main, rng.fork());
        run_with_faults(&harness, &mut writer, &mut archivers, rng).await;
        archivers.retain(|archiver| archiver.database == Database::Main);
        harness.check(check_recovery(&harness, &mut writer, &mut archivers, rng).await);

        let failure = check_steps(&harness, rng).await;
        let mut trace = std::mem::take(&mut *harness.trace.lock().unwrap());
        // No step is kept after a violation, so this one is the first.
        if let Some((line, violation)) = failure {
            trace.lines.insert(line, format!("       VIOLATION: {violation:#}"));
            trace.violation = Some(format!("{violation:#}"));
        }
        trace
    })
}

async fn run_with_faults(
    harness: &Arc<Harness>,
    writer: &mut Writer,
    archivers: &mut [Archiver],
    rng: &mut Rng,
) {
    let Config { commits, commit_interval, ref disturbances, .. } = harness.config;
    let (writer_is_done, length) = (&Cell::new(false), u64::from(commits) * commit_interval);
    let app = Network::new(harness, None, APP_SLOT, rng.fork());
    let mut other =
        harness.config.is_shared().then(|| Writer::new(harness, Database::Other, rng.fork()));
    let write = async {
        for _ in 0..commits {
            app.pause(2 * commit_interval).await;
            writer.step();
            other.iter_mut().for_each(Writer::step);
        }
        app.pause(commit_interval).await;
        writer_is_done.set(true);
    };
    let user = Network::new(harness, None, DISTURBANCE_SLOT, rng.fork());
    let disturb = async {
        user.pause(length / 2).await;
        for disturbance in disturbances {
            user.pause(length / disturbances.len() as u64).await;
            disturbance.happen(harness, rng);
        }
    };
    let work = archivers.iter_mut().map(async |archiver| {
        let interval = match archiver.job {
            Job::Follow => commit_interval / 2,
            Job::Backup => length / harness.config.backups,
            Job::Prune | Job::Pin | Job::Copy => length / 4,
            Job::Accept => length / 2,
        };
        loop {
            archiver.network.pause(interval).await;
            if writer_is_done.get() {
                break;
            }
            // A run may fail, but it mends what is missing, so none may end by calling that damage.
            let began = harness.history.lock().unwrap().0.len();
            let failure = archiver.run().await.err();
            // A primary that leaves a commit and comes back to it seems to have lacked its objects.
            let history = harness.history.lock().unwrap().clone();
            let seems_damaged =
                history.0[began..].iter().any(|state| history.has_returned_to(state));
            let false_alarm = failure.filter(|error| match error::kind(error) {
                ErrorKind::Failed => false,
                ErrorKind::Damaged => !seems_damaged,
                _ => true,
            });
            harness.check(false_alarm.map_or(Ok(()), Err).context("a false alarm"));
        }
    });
    futures::join!(write, disturb, join_all(work));
    // Every late write arrives.
    tokio::time::sleep(Duration::from_secs(3)).await;
}

async fn check_recovery(
    harness: &Arc<Harness>,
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
    if !harness.config.auto_accept {
        let spec = (Job::Accept, Database::Main, TimeDelta::zero());
        let mut user = Archiver::new(harness, spec, LAST_SLOT, rng);
        user.network.stop_faults();
        user.run().await.context("a fault-free accept failed")?;
        archivers[0].run().await.context("a fault-free backup failed")?;
    }
    if let Some(follower) = archivers.iter_mut().find(|archiver| archiver.job == Job::Follow) {
        // A follower looks for its base again at the first commit after five minutes.
        let wait = 301_000 / harness.config.clock_speed as u64 + 1;
        tokio::time::sleep(Duration::from_millis(wait)).await;
        writer.commit_again();
        follower.run().await.context("a fault-free pass failed")?;
        let step = harness.step(Changed::Secondary);
        let windows = list(&step.open_secondary(harness.bug)).await?.windows;
        ensure!(
            windows.last().is_some_and(|range| range.to.id() == step.history.current().id()),
            "after a fault-free pass, no window reaches the current commit"
        );
    } else {
        writer.commit_again();
        archivers[0].run().await.context("a fault-free backup failed")?;
    }
    check_all_is_well(harness).await.context("after fault-free runs")?;
    match archivers.iter().find(|archiver| archiver.job == Job::Copy) {
        Some(copier) => copier.check_copy().await.context("after a fault-free copy"),
        None => Ok(()),
    }
}

/// `status` passes, and `--latest` gives the current commit without any earlier key.
async fn check_all_is_well(harness: &Harness) -> Result<()> {
    let (step, key) = (harness.step(Changed::Secondary), *harness.key.lock().unwrap());
    let status = run_status(harness, &step).await?;
    ensure!(status.state == "current", "`status` says: {}", status.reason);
    if step.truth.chain.has_foreign_chunk() {
        return Ok(());
    }
    let generation = Some(step.history.current().generation().into());
    let latest = Target { select: Select::Latest, generation, keys: Vec::new() };
    let secondary = step.open_secondary(harness.bug);
    check_restore(harness, &secondary, &latest, &[key], step.history.current()).await
}
