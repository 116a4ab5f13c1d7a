//! A job runs one task over the databases, reports the result, and plans its own retries.

use std::{collections::BTreeMap, time::Duration};

use anyhow::{Error, Result};
use tokio::time::Instant;

use super::{
    Daemon, Task,
    health::Source,
    tasks::{TaskOutcome, TaskRunner},
    timer::{Timer, back_off},
};
use crate::{
    error,
    fleet::{Discovery, ROOT},
    hint,
    schedule::Schedule,
    text::count,
    time::{Time, roughly},
};

const MAX_RETRY_DELAY: Duration = Duration::from_mins(15);
/// How long the first backup may trail the first commit of an app that starts after the daemon.
const MAX_FIRST_BACKUP_DELAY: Duration = Duration::from_secs(30);
const MAX_LOGGED_FAILURES: usize = 20;

/// Which databases a run is for.
#[derive(Clone, PartialEq)]
pub(super) enum Scope {
    All,
    /// Searches the store for those that have missed a scheduled run, or are to be retried.
    Missed,
    Retried,
    Requested(Vec<String>),
}

/// Where a job, or one of its databases, stands after a run.
#[derive(Clone, Copy, PartialEq)]
enum JobState {
    Succeeded,
    /// A retry would only find the same fault again, so it waits for the next scheduled run.
    Failed,
    /// The failure may pass, so it is retried after a back-off.
    Retrying,
    /// There is no database to back up yet.
    AwaitingDatabase,
}

pub(super) struct Job<'a> {
    daemon: &'a Daemon,
    pub task: Task,
    pub timer: Timer,
    /// `Missed` until a search has found every database, and then `Retried`.
    retry_scope: Scope,
    /// The databases whose last run failed, each `Retrying` or `Failed`.
    failed: BTreeMap<String, JobState>,
    /// Runs in a row that left something to retry.
    attempts: u32,
}

#[derive(Default)]
struct RunSummary {
    succeeded: usize,
    /// Those of `succeeded` that had nothing new.
    unchanged: usize,
    empty: usize,
    /// When the task last ran on each database that was not due.
    last_runs: Vec<Time>,
    failures: Vec<(String, Error)>,
}

impl<'a> Job<'a> {
    /// The job is due at once, to make up for the runs that were missed while the daemon was down.
    pub fn new(daemon: &'a Daemon, task: Task, schedule: &Schedule) -> Self {
        let clock = daemon.settings.secondary.clock.clone();
        let mut timer = Timer::new(schedule.clone(), daemon.settings.jitter, clock);
        // A drill leaves no trace in the index by which to tell that one was missed.
        timer.retry_in((task != Task::Drill).then_some(Duration::ZERO));
        let failed = BTreeMap::new();
        Self { daemon, task, timer, retry_scope: Scope::Missed, failed, attempts: 0 }
    }

    pub async fn run_due(&mut self) -> Result<()> {
        let is_scheduled = self.timer.start();
        self.run(if is_scheduled { Scope::All } else { self.retry_scope.clone() }).await
    }

    /// One run. It returns its first failure, which is already logged and counted.
    pub async fn run(&mut self, scope: Scope) -> Result<()> {
        let (Daemon { settings, metrics, .. }, start) = (self.daemon, Instant::now());
        let (running, mut summary) = (metrics.running(self.task), RunSummary::default());
        let databases = self.find_databases(&scope, &mut summary).await;
        let names = match scope {
            Scope::All | Scope::Missed => vec![ROOT.into()],
            Scope::Retried | Scope::Requested(_) => databases.names.clone(),
        };
        self.run_task(databases, &scope, &mut summary).await;
        drop(running);
        if self.task == Task::Backup && settings.copy.is_some() {
            names.iter().for_each(|name| self.daemon.copy_requests.send(name, ()));
        }

        self.report_run(&summary, start.elapsed());
        let state = self.plan_retry(&summary);
        self.log_result(&summary);
        // A backup that was requested for a part of a fleet says nothing of the rest.
        let is_partial = matches!(scope, Scope::Requested(_)) && !settings.fleet.is_single();
        if state == JobState::Succeeded && !is_partial {
            self.report_success(&summary).await;
        }
        summary.failures.into_iter().next().map_or(Ok(()), |(_, error)| Err(error))
    }

    async fn find_databases(&mut self, scope: &Scope, summary: &mut RunSummary) -> Discovery {
        let settings = &self.daemon.settings;
        let found = match scope {
            Scope::Requested(names) => return Discovery::of(names.clone()),
            Scope::Retried => return Discovery::of(self.to_retry().cloned()),
            _ if self.task == Task::Backup => settings.fleet.live(&settings.primary).await,
            _ => self.daemon.stored_databases().await,
        };
        if let Ok(Discovery { names, obstacles, .. }) = &found {
            let exists = |name: &str| {
                names.binary_search_by(|it| it.as_str().cmp(name)).is_ok()
                    || obstacles.iter().any(|(obstacle, _)| obstacle == name)
            };
            self.daemon.metrics.health.retain(Source::Task(self.task), exists);
        }
        let mut found = found.unwrap_or_else(|error| {
            summary.failures.push((ROOT.into(), error));
            Discovery::default()
        });
        summary.failures.append(&mut found.obstacles);
        self.retry_scope = Scope::Missed;
        if summary.failures.is_empty() {
            self.retry_scope = Scope::Retried;
            self.failed.retain(|name, _| found.names.binary_search(name).is_ok());
            summary.empty = found.names.is_empty().into();
        }
        found
    }

    async fn run_task(&mut self, found: Discovery, scope: &Scope, summary: &mut RunSummary) {
        let run_one = async |name: &str, secondary| {
            let runner = TaskRunner { daemon: self.daemon, name, secondary };
            if matches!(scope, Scope::Missed)
                && self.failed.get(name) != Some(&JobState::Retrying)
                && let Some(at) = runner.recent_run(self.task, &self.timer.schedule).await?
            {
                return Ok(TaskOutcome::NotDue(at));
            }
            runner.run(self.task).await
        };
        for (name, outcome) in self.daemon.settings.fleet.each(found, run_one).await {
            if !matches!(outcome, Ok(TaskOutcome::NotDue(_))) {
                self.failed.remove(&name);
            }
            if matches!(
                outcome,
                Ok(TaskOutcome::Succeeded | TaskOutcome::Unchanged | TaskOutcome::Empty)
            ) {
                self.daemon.metrics.health.clear(Source::Task(self.task), &name);
            }
            summary.unchanged += usize::from(matches!(outcome, Ok(TaskOutcome::Unchanged)));
            let failed_state = if outcome.is_ok() { JobState::Failed } else { JobState::Retrying };
            match outcome {
                Ok(TaskOutcome::Succeeded | TaskOutcome::Unchanged) => summary.succeeded += 1,
                Ok(TaskOutcome::Empty) => summary.empty += 1,
                Ok(TaskOutcome::NotDue(at)) => summary.last_runs.push(at),
                Ok(TaskOutcome::Fault(error)) | Err(error) => {
                    self.failed.insert(name.clone(), failed_state);
                    summary.failures.push((name, error));
                }
            }
        }
    }

    fn to_retry(&self) -> impl Iterator<Item = &String> {
        self.failed.iter().filter(|(_, state)| **state == JobState::Retrying).map(|(name, _)| name)
    }

    fn plan_retry(&mut self, summary: &RunSummary) -> JobState {
        let is_retrying = self.retry_scope == Scope::Missed || self.to_retry().next().is_some();
        let is_awaiting = self.task == Task::Backup && summary.empty > 0;
        if is_awaiting {
            self.retry_scope = Scope::Missed;
        }
        let (state, max_delay) = match (is_retrying, is_awaiting) {
            (true, _) => (JobState::Retrying, Some(MAX_RETRY_DELAY)),
            (_, true) => (JobState::AwaitingDatabase, Some(MAX_FIRST_BACKUP_DELAY)),
            _ if self.failed.is_empty() => (JobState::Succeeded, None),
            _ => (JobState::Failed, None),
        };
        self.attempts = if max_delay.is_some() { self.attempts + 1 } else { 0 };
        let clock = &self.daemon.settings.secondary.clock;
        self.timer.retry_in(max_delay.map(|max| back_off(self.attempts, max, clock)));
        state
    }

    fn report_run(&self, summary: &RunSummary, took: Duration) {
        let (task, metrics) = (self.task, &self.daemon.metrics);
        for (at, (name, error)) in summary.failures.iter().enumerate() {
            metrics.failure(task, name, error);
            let hints = hint::lines(error::hints(error)).join("\n");
            match name.as_str() {
                _ if at >= MAX_LOGGED_FAILURES => tracing::debug!(database = name, "{error:#}"),
                ROOT => tracing::error!(hints, "the {task} failed: {error:#}"),
                _ => tracing::error!(database = name, hints, "the {task} failed: {error:#}"),
            }
        }
        if summary.succeeded + summary.failures.len() > 0 {
            metrics.run_ended(task, summary.failures.is_empty(), took);
        }
    }

    async fn report_success(&self, summary: &RunSummary) {
        let (has_run, now) = (summary.succeeded > 0, self.daemon.settings.secondary.clock.now());
        if let Some(at) = summary.last_runs.iter().min().copied().or(has_run.then_some(now)) {
            self.daemon.metrics.succeeded(self.task, at);
        }
        if self.task == Task::Backup && has_run {
            self.daemon.send_heartbeat().await;
        }
    }

    fn log_result(&mut self, summary: &RunSummary) {
        let (task, failed, due) = (self.task, summary.failures.len(), self.timer.due());
        let settings = &self.daemon.settings;
        let (is_single, now) = (settings.fleet.is_single(), settings.secondary.clock.now());
        let result = match (summary.succeeded, failed) {
            (0, 0) if summary.empty > 0 => format!("there is nothing for a {task} yet"),
            (0, 0) => format!("no {task} was missed"),
            (done, 0) if done == summary.unchanged && is_single => match task {
                Task::Copy => "the copy is up to date".into(),
                _ => "the current commit is already backed up".into(),
            },
            (_, 0) if is_single => format!("the {task} succeeded"),
            _ if is_single => format!("the {task} did not succeed"),
            (done, _) => {
                let all = count(done + failed, "database");
                format!("{task} of {all}: {done} succeeded, {failed} failed")
            }
        };
        let next = match (due - now).to_std().unwrap_or_default() {
            _ if self.daemon.stopping.is_cancelled() => String::new(),
            wait if self.attempts > 0 => format!("; trying again in {}", roughly(wait)),
            _ if task == Task::Copy => String::new(),
            _ => format!("; next run: {}", self.timer.schedule.show(due)),
        };
        tracing::info!("{result}{next}");
    }
}
