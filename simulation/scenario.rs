//! One seed: archivers work through faults beside the writer, then one run must put all right.

use std::{cell::Cell, sync::Arc};

use anyhow::{Context, Result, ensure};
use chrono::TimeDelta;
use fastrand::Rng;
use futures::future::join_all;

use super::{
    audit::audit,
    conditions::{Conditions, Job},
    sabotage::{Sabotage, Saboteur},
    stage::{Stage, Story},
    store::Memory,
    wire::Wire,
    writer::Writer,
};
use crate::{
    catalog::timeline::Timeline,
    clock::Clock,
    error::{self, ErrorKind},
    ops::{
        backup::{BackupOptions, Outcome, backup},
        follow::Follower,
        prune::{PruneOptions, prune},
    },
    primary::Primary,
    secondary::{Secondary, keys},
    store::Store,
};

pub(super) fn play(seed: u64, sabotage: Option<Sabotage>) -> Story {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    runtime.enable_time().start_paused(true).build().unwrap().block_on(async {
        let dice = &mut Rng::with_seed(seed);
        let stage = Arc::new(Stage::new(Conditions::draw(dice)));
        let cast = stage.conditions.archivers.iter().zip(2..);
        let mut archivers =
            Vec::from_iter(cast.map(|(&(job, skew), slot)| {
                Archiver::new(&stage, job, skew, slot, sabotage, dice)
            }));
        let mut writer = Writer::new(&stage, dice.fork());
        storm(&stage, &mut writer, &mut archivers, dice).await;
        stage.judge(calm(&stage, &mut writer, &mut archivers, dice).await);
        std::mem::take(&mut *stage.story.lock().unwrap())
    })
}

async fn storm(
    stage: &Arc<Stage>,
    writer: &mut Writer,
    archivers: &mut [Archiver],
    dice: &mut Rng,
) {
    let Conditions { commits, pace, loses_index, .. } = stage.conditions;
    let (is_over, length) = (&Cell::new(false), u64::from(commits) * pace);
    let app = Wire::new(stage, "app", 0, dice.fork());
    let write = async {
        for _ in 0..commits {
            app.pause(2 * pace).await;
            writer.step();
        }
        app.pause(pace).await;
        is_over.set(true);
    };
    let (user, mut user_dice) = (Wire::new(stage, "user", 1, dice.fork()), dice.fork());
    let meddle = async {
        user.pause(length).await;
        stage.judge(audit(stage, &mut user_dice).await);
        if loses_index {
            stage.count("index lost");
            stage.note("THE INDEX IS LOST");
            stage.secondary.lock().unwrap().set(keys::INDEX, None, stage.now());
            stage.rules.lock().unwrap().lose_index();
        }
    };
    let work = archivers.iter_mut().map(async |archiver| {
        let rest = if archiver.job == Job::Follow { pace / 2 } else { length / 4 };
        loop {
            archiver.wire.pause(rest).await;
            if is_over.get() {
                break;
            }
            // A run may fail, but nothing here damages data, so none may say that it is.
            let failure = archiver.run().await.err();
            let alarm = failure.filter(|error| error::kind(error) != ErrorKind::Failed);
            stage.judge(alarm.map_or(Ok(()), Err).context("a false alarm"));
        }
    });
    futures::join!(write, meddle, join_all(work));
    // Every late write arrives.
    tokio::time::sleep(std::time::Duration::from_secs(3)).await;
}

async fn calm(
    stage: &Stage,
    writer: &mut Writer,
    archivers: &mut [Archiver],
    dice: &mut Rng,
) -> Result<()> {
    stage.note("THE FAULTS STOP");
    archivers.iter().for_each(|archiver| archiver.wire.heal());
    archivers[0].run().await.context("a quiet backup failed")?;
    {
        let (rules, bucket) = (stage.rules.lock().unwrap(), stage.secondary.lock().unwrap());
        let newest = rules.index.newest().context("nothing is listed")?;
        ensure!(bucket.keys().any(|key| *key == newest.key), "the newest backup has no object");
        let tombstoned = rules.index.tombstoned();
        let left = bucket.keys().find(|key| tombstoned.contains(key.trim_end_matches(".json")));
        let has_pruned = stage.conditions.policy.has_rules();
        ensure!(!has_pruned || left.is_none(), "a quiet prune left {left:?}");
    }
    if let Some(follower) = archivers.iter_mut().find(|archiver| archiver.job == Job::Follow) {
        // A follower looks for its base again at the first commit after five minutes.
        let wait = 301_000 / stage.conditions.clock_speed as u64 + 1;
        tokio::time::sleep(std::time::Duration::from_millis(wait)).await;
        writer.commit_again();
        follower.run().await.context("a quiet pass failed")?;
        let index = stage.rules.lock().unwrap().index.clone();
        let ranges = Timeline::read(&stage.view(), &index).await?.ranges();
        let current = stage.history.lock().unwrap().current().clone();
        ensure!(
            ranges.last().is_some_and(|range| range.to.id() == current.commit.id()),
            "after a quiet pass, no window reaches the current commit"
        );
    }
    audit(stage, dice).await
}

/// A process that does one job again and again, and is started anew when it crashes.
struct Archiver {
    job: Job,
    wire: Arc<Wire>,
    primary: Primary,
    secondary: Secondary,
    follower: Option<Follower>,
}

impl Archiver {
    fn new(
        stage: &Arc<Stage>,
        job: Job,
        skew: TimeDelta,
        slot: u64,
        sabotage: Option<Sabotage>,
        dice: &mut Rng,
    ) -> Self {
        let wire = Wire::new(stage, &format!("{job:?}"), slot, dice.fork());
        let primary =
            Primary { store: Arc::new(Memory::new("primary", &stage.primary, Some(&wire))) };
        let store = Memory::new("secondary", &stage.secondary, Some(&wire));
        let store: Arc<dyn Store> = match sabotage {
            Some(sabotage) => Arc::new(Saboteur::new(store, sabotage)),
            None => Arc::new(store),
        };
        let stage = stage.clone();
        let clock = Clock::new(move || stage.now() + skew, dice.u64(..));
        Self { job, wire, primary, secondary: Secondary { store, clock }, follower: None }
    }

    async fn run(&mut self) -> Result<()> {
        let wire = self.wire.clone();
        let Some(outcome) = wire.unless_crashed(self.work()).await else {
            self.follower = None;
            return Ok(());
        };
        let shown = outcome.as_ref().map_err(|error| format!("{error:#}"));
        wire.stage.note(format_args!("{} ends: {shown:?}", wire.name));
        outcome
    }

    async fn work(&mut self) -> Result<()> {
        let Self { primary, secondary, wire, follower, .. } = self;
        let (stage, policy) = (&wire.stage, wire.stage.conditions.policy.clone());
        match self.job {
            Job::Backup => {
                let moment = || {
                    (
                        stage.history.lock().unwrap().0.len(),
                        stage.rules.lock().unwrap().has_lost_index,
                    )
                };
                let (began, options) =
                    (moment(), BackupOptions { retention: policy, ..BackupOptions::default() });
                let report = backup(primary, secondary, &options).await?;
                if report.outcome == Outcome::Adopted {
                    stage.count("adoption");
                }
                // After a rollback a run that read the primary before may still list what it saw.
                let is_settled =
                    !wire.is_faulty() || !stage.history.lock().unwrap().has_gone_back();
                if moment() == began && is_settled {
                    stage
                        .judge(stage.rules.lock().unwrap().confirm(&stage.history.lock().unwrap()));
                }
                report.check()?;
            }
            Job::Prune => {
                prune(secondary, &PruneOptions { policy, ..PruneOptions::default() })
                    .await?
                    .check()?;
            }
            Job::Follow => {
                let start = || Follower::new(primary.clone(), secondary.clone(), <_>::default());
                follower.get_or_insert_with(start).poll().await?;
            }
        }
        Ok(())
    }
}
