//! Polls the WAL follower, beside the scheduled runs.

use std::time::Duration;

use anyhow::Result;
use tokio::time::{Instant, sleep, sleep_until};

use super::{Daemon, Task, agenda::back_off, failure::Kind};
use crate::{
    allocator,
    fleet::ROOT,
    ops::{follow::Follower, status::roughly},
};

/// Short, since the WAL that two compactions pass over is lost.
const LONGEST_RETRY: Duration = Duration::from_secs(30);

impl Daemon {
    /// Never returns.
    pub(super) async fn follow(&self) {
        let Some(interval) = self.settings.follow_wal else { return std::future::pending().await };
        tracing::info!("following the WAL every {}", humantime::format_duration(interval));
        let (mut follower, mut failures) = (self.follower(), 0);
        loop {
            let next = Instant::now() + interval;
            let polled = self.poll(&mut follower).await;
            self.has_followed.cancel();
            match polled {
                Ok(()) if failures > 0 => {
                    tracing::info!("the WAL is being archived again");
                    failures = 0;
                }
                Ok(()) => {}
                Err(error) => {
                    failures += 1;
                    let wait = back_off(failures, LONGEST_RETRY, &self.settings.secondary.clock);
                    let shown = roughly(wait.max(interval));
                    tracing::error!("cannot archive the WAL: {error:#}; trying again in {shown}");
                    sleep(wait).await;
                }
            }
            sleep_until(next).await;
        }
    }

    pub(super) async fn last_pass(&self) -> Result<()> {
        self.poll(&mut self.follower()).await
    }

    fn follower(&self) -> Follower {
        let settings = &self.settings;
        Follower::new(settings.primary.clone(), settings.secondary.clone(), settings.backup.clone())
    }

    async fn poll(&self, follower: &mut Follower) -> Result<()> {
        let (metrics, start) = (&self.metrics, Instant::now());
        let _running = metrics.running(Task::Wal);
        let pass = self.settings.fleet.in_time(Box::pin(follower.poll())).await;
        let pass = pass.inspect_err(|error| {
            metrics.failure(Task::Wal, Kind::of(error));
            metrics.ran(Task::Wal, false, start.elapsed());
            self.inbox.post(ROOT, |news| news.is_stale = true);
        })?;
        if pass.archived.is_some() || pass.skipped.is_some() {
            metrics.succeeded(Task::Wal, self.settings.secondary.clock.now());
        }
        if pass.gap.is_some() {
            metrics.gap();
        }
        if let Some(base) = &pass.base {
            metrics.stored(Task::Backup, base.size_bytes);
            self.inbox.post(ROOT, |news| news.is_stale = true);
        }
        // A poll that finds nothing new is no run: those would drown the rest.
        if pass.chunks > 0 {
            metrics.ran(Task::Wal, true, start.elapsed());
            metrics.stored(Task::Wal, pass.bytes);
            allocator::release();
        }
        // Whether or not it wrote: a second follower may have been faster.
        self.inbox.post(ROOT, |news| news.wal = pass.archived);
        // At the start it stands in for the first scheduled backup.
        if pass.base.is_some_and(|base| base.damaged.is_none()) && !self.has_followed.is_cancelled()
        {
            metrics.ran(Task::Backup, true, start.elapsed());
            self.beat().await;
        }
        Ok(())
    }
}
