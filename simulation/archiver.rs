//! A process that does one job again and again, and is started anew when it crashes.

use std::sync::Arc;

use anyhow::{Result, ensure};
use chrono::TimeDelta;
use fastrand::Rng;

use super::{
    config::Job, copies, faulty_store::FaultyStore, harness::Harness, history::Database,
    keyring::Key, limits, network::Network, pins, store::MemoryStore,
};
use crate::{
    clock::Clock,
    ops::{
        accept,
        alarm::{Alarm, Cause},
        backup::{BackupOptions, Outcome, backup},
        follow::Follower,
        prune::{PruneOptions, prune},
    },
    primary::{Primary, bucket::Bucket},
    secondary::Secondary,
};

pub(super) struct Archiver {
    pub job: Job,
    pub database: Database,
    pub network: Arc<Network>,
    primary: Primary,
    secondary: Secondary,
    copy: Secondary,
    /// The running follower, and whom it encrypts to.
    follower: Option<(Key, Follower)>,
}

impl Archiver {
    pub fn new(
        harness: &Arc<Harness>,
        (job, database, skew): (Job, Database, TimeDelta),
        slot: u64,
        rng: &mut Rng,
    ) -> Self {
        let network = Network::new(harness, Some(job), slot, rng.fork());
        let primary = MemoryStore::new("primary", harness.primary(database), Some(&network));
        let secondary = MemoryStore::new("secondary", &harness.secondary, Some(&network));
        let copy = Arc::new(MemoryStore::new("copy", &harness.copy, Some(&network)));
        let (store, harness) = (FaultyStore::wrap(secondary, harness.bug), harness.clone());
        let clock = Clock::new(move || harness.now() + skew, rng.u64(..));
        Self {
            job,
            database,
            network,
            primary: Primary::new(Bucket::new(Arc::new(primary))),
            secondary: Secondary::new(store, clock.clone()),
            copy: Secondary::new(copy, clock),
            follower: None,
        }
    }

    pub async fn run(&mut self) -> Result<()> {
        let network = self.network.clone();
        let Some(outcome) = network.unless_crashed(self.work()).await else {
            self.follower = None;
            return Ok(());
        };
        let shown = outcome.as_ref().map_err(|error| format!("{error:#}"));
        network.harness.log(format_args!("{} ends: {shown:?}", network.name));
        outcome
    }

    pub async fn check_copy(&self) -> Result<()> {
        copies::check_up_to_date(&self.network.harness, &self.secondary, &self.copy).await
    }

    async fn work(&mut self) -> Result<()> {
        let harness = self.network.harness.clone();
        let (config, key) = (&harness.config, *harness.key.lock().unwrap());
        let options = BackupOptions {
            auto_accept: config.auto_accept,
            encrypt_to: key.recipients(),
            // A run that began before encryption was turned on would be refused.
            allow_unencrypted: true,
            ..BackupOptions::default()
        };
        let policy = config.policy.clone();
        match self.job {
            Job::Backup => self.back_up(&BackupOptions { retention: policy, ..options }).await?,
            Job::Prune => {
                let options = PruneOptions { policy, ..PruneOptions::default() };
                prune(&self.secondary, &options).await?.check()?;
            }
            Job::Follow => {
                self.follower.take_if(|(started_with, _)| *started_with != key);
                let (primary, secondary) = (self.primary.clone(), self.secondary.clone());
                let start = || (key, Follower::new(primary, secondary, options));
                let pass = self.follower.get_or_insert_with(start).1.poll().await?;
                harness.check(check_alarm(&harness, pass.alarm));
            }
            Job::Pin => pins::pin_or_unpin(&harness, &self.secondary).await?,
            Job::Copy => drop(copies::run(&harness, &self.secondary, &self.copy).await?),
            Job::Accept => {
                if accept::run(&self.secondary).await?.replaced.is_some() {
                    harness.count("acceptance");
                }
            }
        }
        Ok(())
    }

    async fn back_up(&self, options: &BackupOptions) -> Result<()> {
        let harness = &self.network.harness;
        let checkpoint = || {
            let lost_indexes = harness.invariants.lock().unwrap().lost_indexes;
            (harness.history.lock().unwrap().0.len(), lost_indexes)
        };
        let began = checkpoint();
        let mut report = backup(&self.primary, &self.secondary, options).await?;
        if report.outcome == Outcome::Adopted {
            harness.count("adoption");
        }
        if self.database == Database::Other {
            harness.count("backup of a second database");
        }
        // A run that read the primary before a rollback, or reads another, may list what it saw.
        let history = harness.history.lock().unwrap().clone();
        let is_alone = !harness.config.is_shared() && !history.has_returned_to(history.current());
        if checkpoint() == began && (is_alone || !self.network.is_faulty()) {
            harness.check(harness.invariants.lock().unwrap().confirm(&history));
        }
        harness.check(check_alarm(harness, report.alarm.take()));
        Ok(report.check()?)
    }
}

/// Fails if the primary has never done what the alarm says.
fn check_alarm(harness: &Harness, alarm: Option<Alarm>) -> Result<()> {
    let Some(Alarm { cause, message, .. }) = alarm else { return Ok(()) };
    let history = harness.history.lock().unwrap();
    let (event, has_cause) = match cause {
        Cause::Vanished => ("alarm: vanished", false),
        Cause::Replaced => ("alarm: replaced", history.has_new_database()),
        Cause::Returned => (
            "alarm: returned",
            history.has_returned_generation()
                || limits::may_seem_returned(&harness.config, &history),
        ),
    };
    harness.count(event);
    ensure!(has_cause && !harness.config.auto_accept, "a false alarm: {message}");
    Ok(())
}
