//! What each task does to one database.

use anyhow::{Error, Result};

use super::{Daemon, Task, events::Event, failure::Vanished};
use crate::{
    entry::Entry,
    error::{self, ErrorKind},
    hint,
    ops::{
        backup::Outcome,
        drill,
        verify::{self, Status},
    },
    primary::manifest::State,
    schedule::Schedule,
    secondary::Secondary,
    time::Time,
};

/// How a task ended on one database. An `Err` in its place is worth a retry.
pub(super) enum TaskOutcome {
    Succeeded,
    /// It succeeded, and the secondary is as it was.
    Unchanged,
    /// There is no commit to back up, or no backup to check, yet.
    Empty,
    /// It last ran at this time, and no scheduled run has come since.
    NotDue(Time),
    /// It ran to its end and found a fault, which a retry would only find again.
    Fault(Error),
}

pub(super) struct TaskRunner<'a> {
    pub daemon: &'a Daemon,
    pub name: &'a str,
    pub secondary: Secondary,
}

impl TaskRunner<'_> {
    pub async fn run(&self, task: Task) -> Result<TaskOutcome> {
        let outcome = match task {
            Task::Backup => self.back_up().await,
            Task::Copy => return self.copy().await,
            _ => self.check(task).await,
        };
        let event = match outcome {
            Ok(TaskOutcome::Unchanged) => Event::BackupConfirmed,
            _ => Event::SecondaryChanged,
        };
        self.daemon.events.send(self.name, event);
        outcome
    }

    /// When the task last ran, as far as the index tells, unless a run has been missed since.
    pub async fn recent_run(&self, task: Task, schedule: &Schedule) -> Result<Option<Time>> {
        let settings = &self.daemon.settings;
        // The last process may have been killed before its backup on exit.
        if task == Task::Backup && settings.backup_on_exit && settings.follow_wal.is_none() {
            return Ok(None);
        }
        if self.daemon.metrics.health.has_inherited_failure(task, self.name) {
            return Ok(None);
        }
        self.secondary.store.create().await?;
        let index = settings.fleet.in_time(self.secondary.read_index()).await?;
        let verified = |entry: &Entry| entry.verified_at.as_ref().map(|stamp| stamp.time());
        let last = match task {
            Task::Backup => {
                index.newest().filter(|it| it.damaged.is_none()).map(Entry::observed_at)
            }
            Task::Verify => index.backups().iter().filter_map(verified).max(),
            Task::Drill | Task::Wal | Task::Copy => None,
        };
        let now = self.secondary.clock.now();
        Ok(last.filter(|last| *last <= now && schedule.next_after(*last) > Some(now)))
    }

    async fn back_up(&self) -> Result<TaskOutcome> {
        let Self { daemon: Daemon { settings, metrics, events, .. }, name, secondary } = self;
        let (fleet, primary) = (&settings.fleet, &settings.primary);
        let report = fleet.back_up(primary, name, secondary, &settings.backup).await?;
        self.daemon.report_last_alarm(name, report.alarm.as_ref().filter(|it| !it.fails_run()));
        let mut is_unchanged = report.outcome == Outcome::Unchanged;
        if let Some(entry) = report.backup.as_ref().filter(|_| report.outcome == Outcome::Created) {
            metrics.stored(Task::Backup, entry.size_bytes);
        }
        if let Some(pruned) = &report.retention {
            let freed = pruned.plan.bytes_freed.saturating_add(pruned.wal_bytes_freed);
            metrics.pruned_bytes.inc_by(freed);
            is_unchanged &= freed == 0 && pruned.adopted.is_empty();
            events.send(name, Event::DeletesBlocked(pruned.plan.blocked.len() as u64));
        }
        // In a fleet a database may leave at any time, and the monitor reports that.
        if report.outcome == Outcome::Skipped {
            return match report.alarm {
                _ if !fleet.is_single() => Ok(TaskOutcome::Succeeded),
                Some(alarm) => Err(Vanished(alarm.message + &hint::inline(&alarm.hints)).into()),
                None if matches!(fleet.in_time(primary.state()).await?, State::Moved(_)) => {
                    Ok(TaskOutcome::Succeeded)
                }
                None => Ok(TaskOutcome::Empty),
            };
        }
        Ok(match report.check() {
            // A failed delete waits for the next run: each retry would store one more backup.
            Err(error) => TaskOutcome::Fault(error.0),
            Ok(()) if is_unchanged => TaskOutcome::Unchanged,
            Ok(()) => TaskOutcome::Succeeded,
        })
    }

    async fn copy(&self) -> Result<TaskOutcome> {
        let Self { daemon: Daemon { settings, metrics, .. }, name, secondary } = self;
        let Some((target, options)) = &settings.copy else { return Ok(TaskOutcome::Empty) };
        if settings.fleet.in_time(secondary.read_index_or_empty(true)).await?.newest().is_none() {
            return Ok(TaskOutcome::Empty);
        }
        let report = match settings.fleet.copy(name, secondary, target, options).await {
            Ok(report) => report,
            Err(error) => return TaskOutcome::retry_if_it_may_pass(error),
        };
        metrics.stored(Task::Copy, report.bytes);
        match report.check() {
            Err(error) if error::kind(&error) == ErrorKind::NotYet => Err(error),
            Err(error) => Ok(TaskOutcome::Fault(error)),
            Ok(()) if report.bytes == 0 && report.pins.is_empty() => Ok(TaskOutcome::Unchanged),
            Ok(()) => Ok(TaskOutcome::Succeeded),
        }
    }

    async fn check(&self, task: Task) -> Result<TaskOutcome> {
        let fleet = &self.daemon.settings.fleet;
        match fleet.in_time(self.secondary.read_index()).await?.newest() {
            None => Ok(TaskOutcome::Empty),
            Some(_) if task == Task::Verify => fleet.transfer(self.verify()).await,
            Some(_) => fleet.transfer(self.drill()).await,
        }
    }

    async fn verify(&self) -> Result<TaskOutcome> {
        let report = Box::pin(verify::run(&self.secondary, &self.daemon.settings.verify)).await?;
        let Some(result) = report.results.last() else {
            return Ok(TaskOutcome::of(report.check()));
        };
        match (result.status, report.check()) {
            (Status::Frozen, Err(error)) => {
                Ok(TaskOutcome::Fault(error::fault(ErrorKind::NotYet, format!("{error:#}"))))
            }
            (Status::Damaged, checked) => {
                // While its commit is current, a copy that was damaged in the store can be replaced.
                if result.backup.is_damaged_in_store() {
                    self.daemon.backup_requests.send(self.name, ());
                }
                Ok(TaskOutcome::of(checked))
            }
            (_, Err(error)) => TaskOutcome::retry_if_it_may_pass(error),
            (_, Ok(())) => {
                tracing::info!("verified {}", result.backup);
                Ok(TaskOutcome::Succeeded)
            }
        }
    }

    async fn drill(&self) -> Result<TaskOutcome> {
        match Box::pin(drill::run(&self.secondary, &self.daemon.settings.drill)).await {
            Ok(report) => Ok(TaskOutcome::of(report.check().inspect(|()| {
                let (backup, seconds) = (&report.restored.backup, report.recovery_seconds);
                tracing::info!("a drill recovered {backup} in {seconds:.1} s");
            }))),
            Err(error) => TaskOutcome::retry_if_it_may_pass(error),
        }
    }
}

impl TaskOutcome {
    fn of(checked: Result<()>) -> Self {
        checked.map_or_else(Self::Fault, |()| Self::Succeeded)
    }

    fn retry_if_it_may_pass(error: Error) -> Result<Self> {
        // A replaced database is a usage error, and only a person can settle that.
        if matches!(error::kind(&error), ErrorKind::Damaged | ErrorKind::Usage) {
            Ok(Self::Fault(error))
        } else {
            Err(error)
        }
    }
}
