//! The loop that starts one run after another, and keeps account of them.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use anyhow::{Error, Result};
use tokio::time::Instant;

use super::{
    Daemon, Task,
    agenda::{Agenda, back_off},
    failure::Kind,
    schedule::Schedule,
    tasks::Ending,
};
use crate::{
    fleet::{Discovery, ROOT},
    ops::status::roughly,
    text::count,
    time::Time,
};

/// Timers stand still in a suspend, and know nothing of a clock that is set.
const LONGEST_SLEEP: Duration = Duration::from_secs(15);
const LONGEST_RETRY: Duration = Duration::from_mins(15);
/// How long the first backup may trail the first commit of an app that starts after us.
const LONGEST_WAIT_FOR_DATABASE: Duration = Duration::from_secs(30);
const MAX_LOGGED_FAILURES: usize = 20;

/// Which databases a run is for.
pub(super) enum Scope {
    All,
    /// Those that have missed a scheduled run, or have failed.
    Missed,
    Only(BTreeSet<String>),
}

/// A task, and where its runs stand.
pub(super) struct Duty {
    task: Task,
    agenda: Agenda,
    /// The databases whose last run failed, and whether each is to be tried again.
    failing: BTreeMap<String, bool>,
    /// Whether the databases themselves have yet to be found, or some of them.
    needs_census: bool,
    /// Runs in a row that left something to try again.
    attempts: u32,
}

/// What one run came to.
#[derive(Default)]
struct Tally {
    done: usize,
    /// Of those, the ones that had nothing new.
    unchanged: usize,
    awaited: usize,
    /// The earliest of the runs that were recent enough.
    ran_at: Option<Time>,
    failures: Vec<(String, Error)>,
}

impl Daemon {
    pub(super) fn duty(&self, task: Task, schedule: &Schedule) -> Duty {
        let clock = self.settings.secondary.clock.clone();
        let agenda = Agenda::new(schedule.clone(), self.settings.jitter, clock);
        Duty { task, agenda, failing: BTreeMap::new(), needs_census: false, attempts: 0 }
    }

    /// Returns once the daemon is stopping and no run is under way.
    pub(super) async fn keep_schedules(&self) {
        let clock = &self.settings.secondary.clock;
        let mut duties = Vec::new();
        for (task, schedule) in &self.settings.schedules {
            let next: Vec<_> =
                schedule.runs_after(clock.now()).take(3).map(|at| schedule.show(at)).collect();
            tracing::info!("{} on {schedule}; next runs: {}", task.name(), next.join(", "));
            let mut duty = self.duty(*task, schedule);
            // A drill leaves no trace in the index by which to tell that one was missed.
            duty.needs_census = *task != Task::Drill;
            duty.agenda.retry_in(duty.needs_census.then_some(Duration::ZERO));
            duties.push(duty);
        }
        if self.settings.follow_wal.is_some() {
            // Or else both would upload the first backup.
            self.stopping.run_until_cancelled(self.has_followed.cancelled()).await;
        }
        while !self.stopping.is_cancelled() {
            let dues = duties.iter_mut().map(|duty| {
                let due = duty.agenda.due();
                self.metrics.next_run(duty.task, due);
                (due, duty)
            });
            let Some((due, duty)) = dues.min_by_key(|it| it.0) else { return };
            let wait = (due - clock.now()).to_std().unwrap_or_default();
            if wait.is_zero() {
                let scope = if duty.agenda.start() { Scope::All } else { duty.unfinished() };
                // A check protects no data, so it is not worth any of the grace period.
                let is_check = duty.task != Task::Backup;
                tokio::select! {
                    _ = self.run(duty, scope, true) => {}
                    () = self.stopping.cancelled(), if is_check => {}
                }
            }
            let wanted = self.wanted.take();
            let backups = duties.iter_mut().find(|duty| duty.task == Task::Backup);
            match backups.filter(|_| !wanted.is_empty() && !self.stopping.is_cancelled()) {
                Some(duty) => {
                    let is_for_all = self.settings.fleet.is_single();
                    drop(self.run(duty, Scope::Only(wanted), is_for_all).await);
                }
                None => tokio::select! {
                    () = tokio::time::sleep(wait.min(LONGEST_SLEEP)) => {}
                    () = self.is_wanted.notified() => {}
                    () = self.stopping.cancelled() => {}
                },
            }
            crate::allocator::release();
        }
    }

    /// One run. It returns its first failure, which is already logged and counted.
    ///
    /// Only a run that `is_for_all`, or that finishes one, can be the task's success.
    pub(super) async fn run(&self, duty: &mut Duty, scope: Scope, is_for_all: bool) -> Result<()> {
        let (task, clock, start) = (duty.task, &self.settings.secondary.clock, Instant::now());
        let running = self.metrics.running(task);
        let tally = self.pass(duty, scope).await;
        drop(running);

        for (at, (name, error)) in tally.failures.iter().enumerate() {
            self.metrics.failure(task, Kind::of(error));
            match name.as_str() {
                _ if at >= MAX_LOGGED_FAILURES => tracing::debug!(database = name, "{error:#}"),
                ROOT => tracing::error!("the {} failed: {error:#}", task.name()),
                _ => tracing::error!(database = name, "the {} failed: {error:#}", task.name()),
            }
        }
        let (has_failed, has_run) = (!tally.failures.is_empty(), tally.done > 0);
        if has_failed || has_run {
            self.metrics.ran(task, !has_failed, start.elapsed());
        }
        let is_awaiting = task == Task::Backup && tally.awaited > 0;
        let is_unfinished = duty.needs_census || duty.failing.values().any(|retry| *retry);
        duty.needs_census |= is_awaiting;
        duty.attempts = if is_unfinished || is_awaiting { duty.attempts + 1 } else { 0 };
        let longest = if is_unfinished { LONGEST_RETRY } else { LONGEST_WAIT_FOR_DATABASE };
        duty.agenda.retry_in((duty.attempts > 0).then(|| back_off(duty.attempts, longest, clock)));
        duty.log(
            &tally,
            self.settings.fleet.is_single(),
            clock.now(),
            self.stopping.is_cancelled(),
        );

        let is_success = is_for_all && duty.failing.is_empty() && !is_unfinished && !is_awaiting;
        if let Some(at) = tally.ran_at.or(has_run.then(|| clock.now())).filter(|_| is_success) {
            self.metrics.succeeded(task, at);
        }
        if task == Task::Backup && is_success && has_run {
            self.beat().await;
        }
        tally.failures.into_iter().next().map_or(Ok(()), |(_, error)| Err(error))
    }

    /// Performs the task on the databases in `scope`, and notes in `duty` which have failed.
    async fn pass(&self, duty: &mut Duty, scope: Scope) -> Tally {
        let (task, fleet) = (duty.task, &self.settings.fleet);
        let discovery = match &scope {
            Scope::Only(names) => Ok(Discovery::of(names.iter().cloned())),
            _ if task == Task::Backup => fleet.live(&self.settings.primary).await,
            _ => self.stored().await,
        };
        let (discovery, failures) = match discovery {
            Ok(mut discovery) => {
                let obstacles = std::mem::take(&mut discovery.obstacles);
                (discovery, obstacles)
            }
            Err(error) => (Discovery::default(), vec![(ROOT.into(), error)]),
        };
        let mut tally = Tally { failures, ..Tally::default() };
        if !matches!(scope, Scope::Only(_)) {
            duty.needs_census = !tally.failures.is_empty();
            if !duty.needs_census {
                duty.failing.retain(|name, _| discovery.names.binary_search(name).is_ok());
                tally.awaited = discovery.names.is_empty().into();
            }
        }
        let one = async |name: &str, secondary| {
            if matches!(scope, Scope::Missed)
                && duty.failing.get(name) != Some(&true)
                && let Some(at) = self.ran_in_time(task, &duty.agenda.schedule, &secondary).await?
            {
                return Ok(Ending::NotDue(at));
            }
            let ending = self.perform(task, name, &secondary).await;
            self.inbox.post(name, |news| match ending {
                Ok(Ending::Unchanged) => news.is_confirmed = true,
                _ => news.is_stale = true,
            });
            ending
        };
        for (name, ending) in fleet.each(discovery, one).await {
            let failure = match ending {
                Ok(Ending::NotDue(at)) => {
                    tally.ran_at = Some(tally.ran_at.map_or(at, |other| other.min(at)));
                    continue;
                }
                Ok(ending @ (Ending::Done | Ending::Unchanged)) => {
                    tally.done += 1;
                    tally.unchanged += usize::from(matches!(ending, Ending::Unchanged));
                    None
                }
                Ok(Ending::Nothing) => {
                    tally.awaited += 1;
                    None
                }
                Ok(Ending::Found(error)) => Some((error, false)),
                Err(error) => Some((error, true)),
            };
            duty.failing.remove(&name);
            if let Some((error, retry)) = failure {
                duty.failing.insert(name.clone(), retry);
                tally.failures.push((name, error));
            }
        }
        tally
    }
}

impl Duty {
    fn unfinished(&self) -> Scope {
        if self.needs_census {
            return Scope::Missed;
        }
        let retried = self.failing.iter().filter(|(_, retry)| **retry);
        Scope::Only(retried.map(|(name, _)| name.clone()).collect())
    }

    fn log(&mut self, tally: &Tally, is_single: bool, now: Time, is_last: bool) {
        let (task, failed, due) = (self.task.name(), tally.failures.len(), self.agenda.due());
        let result = match (tally.done, failed) {
            (0, 0) if tally.awaited > 0 => format!("there is nothing for a {task} yet"),
            (0, 0) => format!("no {task} was missed"),
            (done, 0) if done == tally.unchanged && is_single => {
                "the current commit is already backed up".into()
            }
            (_, 0) if is_single => format!("the {task} succeeded"),
            _ if is_single => format!("the {task} did not succeed"),
            (done, _) => {
                let all = count(done + failed, "database");
                format!("{task} of {all}: {done} succeeded, {failed} failed")
            }
        };
        let next = match (due - now).to_std().unwrap_or_default() {
            _ if is_last => String::new(),
            wait if self.attempts > 0 => format!("; trying again in {}", roughly(wait)),
            _ => format!("; next run: {}", self.agenda.schedule.show(due)),
        };
        tracing::info!("{result}{next}");
    }
}
