//! Polls the WAL follower, beside the scheduled jobs.

use std::{
    pin::pin,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use anyhow::Result;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::{Daemon, Task, events::Event, health::Source, timer::back_off};
use crate::{
    allocator,
    fleet::ROOT,
    notify::Topic,
    ops::{
        alarm::{Alarm, Cause},
        backup::BackupOptions,
        follow::{Follower, Pass},
    },
    pipeline::progress::Progress,
    time::roughly,
};

/// Short, since the WAL that two compactions pass over is lost.
pub(super) const MAX_RETRY_DELAY: Duration = Duration::from_secs(30);

/// Never returns.
pub(super) async fn follow(daemon: &Daemon) {
    let Some(interval) = daemon.settings.follow_wal else { return std::future::pending().await };
    tracing::info!("following the WAL every {}", humantime::format_duration(interval));
    daemon.settings.backup.retention.wal_growth_warning().inspect(|it| tracing::warn!("{it}"));
    let (mut job, mut failures) = (WalJob::new(daemon), 0);
    loop {
        let next = Instant::now() + interval;
        let turn = daemon.wal_turn.lock().await;
        let polled = job.poll().await;
        drop(turn);
        daemon.first_wal_poll.cancel();
        if let Err(error) = polled {
            failures += 1;
            let wait = back_off(failures, MAX_RETRY_DELAY, &daemon.settings.secondary.clock);
            let shown = roughly(wait.max(interval));
            tracing::error!("cannot archive the WAL: {error:#}; trying again in {shown}");
            sleep(wait).await;
        } else if std::mem::take(&mut failures) > 0 {
            tracing::info!("the WAL is being archived again");
        }
        sleep_until(next).await;
    }
}

/// Waits for `end`, and gives up only when `progress` has stood still for `patience`.
pub(super) async fn unless_stalled<T>(
    end: impl Future<Output = T>,
    progress: &AtomicU64,
    patience: Duration,
) -> Option<T> {
    let mut end = pin!(end);
    loop {
        let before = progress.load(Relaxed);
        let ended = timeout(patience, &mut end).await.ok();
        if ended.is_some() || progress.load(Relaxed) == before {
            return ended;
        }
    }
}

/// One database's follower, whose passes are reported to the metrics and the monitor.
pub(super) struct WalJob<'a> {
    daemon: &'a Daemon,
    follower: Follower,
}

impl<'a> WalJob<'a> {
    pub fn new(daemon: &'a Daemon) -> Self {
        let super::Settings { primary, secondary, backup, .. } = &daemon.settings;
        let steps = daemon.wal_progress.clone();
        let progress = Progress::new(move |_, _| _ = steps.fetch_add(1, Relaxed));
        let options = BackupOptions { progress, ..backup.clone() };
        Self { daemon, follower: Follower::new(primary.clone(), secondary.clone(), options) }
    }

    pub async fn poll(&mut self) -> Result<()> {
        let Daemon { settings, metrics, events, first_wal_poll, .. } = self.daemon;
        let (start, _running) = (Instant::now(), metrics.running(Task::Wal));
        let pass = settings.fleet.in_time(Box::pin(self.follower.poll())).await;
        let pass = report(self.daemon, ROOT, pass, start)?;
        if pass.archived.is_some() || pass.skipped.is_some() {
            metrics.succeeded(Task::Wal, settings.secondary.clock.now());
        }
        if pass.chunks > 0 {
            allocator::release();
        }
        // This is sent even if nothing was written, since a second follower may have been faster.
        if let Some(point) = pass.archived {
            events.send(ROOT, Event::WalArchived(point));
        }
        // The first poll's base backup stands in for the first scheduled backup.
        if pass.base.is_some_and(|base| base.damaged.is_none()) && !first_wal_poll.is_cancelled() {
            metrics.run_ended(Task::Backup, true, start.elapsed());
            self.daemon.send_heartbeat().await;
        }
        Ok(())
    }
}

/// Counts a pass over the database `name` that began at `start`, and passes it on.
pub(super) fn report(
    daemon: &Daemon,
    name: &str,
    pass: Result<Pass>,
    start: Instant,
) -> Result<Pass> {
    let Daemon { metrics, events, .. } = daemon;
    let pass = pass.inspect_err(|error| {
        metrics.failure(Task::Wal, name, error);
        metrics.run_ended(Task::Wal, false, start.elapsed());
        events.send(name, Event::SecondaryChanged);
    })?;
    metrics.health.clear(Source::Task(Task::Wal), name);
    let is_ignored =
        |alarm: &&Alarm| daemon.settings.ignore_vanished && alarm.cause == Cause::Vanished;
    daemon.report_last_alarm(name, pass.alarm.as_ref().filter(|alarm| !is_ignored(alarm)));
    if pass.gap.is_some() {
        metrics.wal_gap();
    }
    if let Some(base) = &pass.base {
        metrics.stored(Task::Backup, base.size_bytes);
        // The monitor would find the mark too, but it may have ended before its next check.
        if let Some(why) = base.damage() {
            let text = format!("the database is damaged: {why}; {base} is stored and marked");
            metrics.health.raise(name, (Topic::Damaged, text));
        }
        events.send(name, Event::SecondaryChanged);
    }
    // A poll that finds nothing new is not counted as a run: those would outnumber the rest.
    if pass.chunks > 0 {
        metrics.run_ended(Task::Wal, true, start.elapsed());
        metrics.stored(Task::Wal, pass.bytes);
    }
    Ok(pass)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn work_is_waited_for_as_long_as_it_progresses() {
        let (progress, second) = (AtomicU64::new(0), Duration::from_secs(1));
        let work = async |stall| {
            for _ in 0..20 {
                sleep(second).await;
                progress.fetch_add(1, Relaxed);
            }
            sleep(stall).await;
        };
        assert!(unless_stalled(work(second), &progress, second * 3).await.is_some());
        assert!(unless_stalled(work(second * 7), &progress, second * 3).await.is_none());
    }
}
