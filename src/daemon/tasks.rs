//! What each task does to one database.

use anyhow::{Error, Result};

use super::{Daemon, Task, failure::Vanished, schedule::Schedule};
use crate::{
    entry::Entry,
    error::{self, ErrorKind},
    ops::{
        backup::Outcome,
        drill,
        status::taken_at,
        verify::{self, Status},
    },
    primary::manifest::State,
    secondary::Secondary,
    time::Time,
};

/// How a task ended on one database. An `Err` in its place is worth trying again.
pub(super) enum Ending {
    Done,
    /// Done, and the secondary is as it was.
    Unchanged,
    /// There is nothing to work on yet.
    Nothing,
    /// It ran at this time, and no scheduled run has come since.
    NotDue(Time),
    /// It ran to its end and found a fault, which running it again would only find again.
    Found(Error),
}

impl Daemon {
    pub(super) async fn perform(
        &self,
        task: Task,
        name: &str,
        secondary: &Secondary,
    ) -> Result<Ending> {
        let fleet = &self.settings.fleet;
        if task == Task::Backup {
            return self.back_up(name, secondary).await;
        }
        if fleet.in_time(secondary.read_index()).await?.newest().is_none() {
            return Ok(Ending::Nothing);
        }
        let verdict = match task {
            Task::Verify => fleet.transfer(self.verify(name, secondary)).await?,
            _ => fleet.transfer(self.drill(secondary)).await?,
        };
        Ok(verdict.map_or_else(Ending::Found, |()| Ending::Done))
    }

    /// When the task last ran, as far as the index tells, unless a run has been missed since.
    pub(super) async fn ran_in_time(
        &self,
        task: Task,
        schedule: &Schedule,
        secondary: &Secondary,
    ) -> Result<Option<Time>> {
        secondary.store.create().await?;
        let index = self.settings.fleet.in_time(secondary.read_index()).await?;
        let verified = |entry: &Entry| entry.verified_at.as_ref().map(|stamp| stamp.time());
        let last = match task {
            Task::Backup => index.newest().filter(|it| it.damaged.is_none()).map(taken_at),
            Task::Verify => index.backups().iter().filter_map(verified).max(),
            Task::Drill | Task::Wal => None,
        };
        let now = secondary.clock.now();
        Ok(last.filter(|last| *last <= now && schedule.next_after(*last) > Some(now)))
    }

    async fn back_up(&self, name: &str, secondary: &Secondary) -> Result<Ending> {
        let (fleet, primary) = (&self.settings.fleet, &self.settings.primary);
        let report = fleet.back_up(primary, name, secondary, &self.settings.backup).await?;
        let mut is_unchanged = report.outcome == Outcome::Unchanged;
        if let Some(entry) = report.backup.as_ref().filter(|_| report.outcome == Outcome::Created) {
            self.metrics.stored(Task::Backup, entry.size_bytes);
        }
        if let Some(pruned) = &report.retention {
            let freed = pruned.plan.bytes_freed.saturating_add(pruned.wal_bytes_freed);
            self.metrics.pruned(freed);
            is_unchanged &= freed == 0 && pruned.adopted.is_empty();
            self.inbox.post(name, |news| news.blocked = Some(pruned.plan.blocked.len() as u64));
        }
        // In a fleet a database may leave at any time, and the lookout reports that.
        if report.outcome != Outcome::Skipped || !fleet.is_single() {
            // A failed delete waits for the next run: each retry would store one more backup.
            let ending = if is_unchanged { Ending::Unchanged } else { Ending::Done };
            return Ok(report.check().map_or_else(Ending::Found, |()| ending));
        }
        let why_skipped = async {
            Ok(match (secondary.read_index().await?.newest(), primary.state().await?) {
                (_, State::Moved(_)) => Ending::Done,
                (Some(_), State::Empty) => return Err(Vanished(primary.store.url("")).into()),
                _ => Ending::Nothing,
            })
        };
        fleet.in_time(why_skipped).await
    }

    async fn verify(&self, name: &str, secondary: &Secondary) -> Result<Result<()>> {
        let report = verify::run(secondary, &self.settings.verify).await?;
        let verdict = report.check();
        let Some(result) = report.results.last() else { return Ok(verdict) };
        match (result.status, verdict) {
            (Status::Frozen, Err(error)) => {
                Ok(Err(error::fault(ErrorKind::NotYet, format!("{error:#}"))))
            }
            (Status::Damaged, verdict) => {
                // While its commit is current, a copy that rotted in the store can be replaced.
                if result.backup.is_damaged_in_store() {
                    self.want_backup(name);
                }
                Ok(verdict)
            }
            (_, Err(error)) if error::kind(&error) == ErrorKind::Damaged => Ok(Err(error)),
            (_, Err(error)) => Err(error),
            (_, Ok(())) => {
                tracing::info!("verified {}", result.backup);
                Ok(Ok(()))
            }
        }
    }

    async fn drill(&self, secondary: &Secondary) -> Result<Result<()>> {
        match Box::pin(drill::run(secondary, &self.settings.drill)).await {
            Ok(report) => Ok(report.check().inspect(|()| {
                let (backup, seconds) = (&report.restored.backup, report.recovery_seconds);
                tracing::info!("a drill recovered {backup} in {seconds:.1} s");
            })),
            Err(error) if error::kind(&error) == ErrorKind::Damaged => Ok(Err(error)),
            Err(error) => Err(error),
        }
    }
}
