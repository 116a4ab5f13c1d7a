//! Since when the oldest unarchived commit has waited.
//!
//! A manifest dates only its own commit. An earlier one is dated by its commit record while the
//! primary still has that WAL. Otherwise it is taken to have come right after the last backup: an
//! alarm may then be early, but is never late.

use std::time::Duration;

use anyhow::Result;
use chrono::TimeDelta;

use crate::{
    commit::{Commit, Point},
    primary::{Primary, manifest::Manifest},
    time::{Time, roughly},
};

/// A time further ahead than this comes from a wrong clock, and would hide any wait.
const CLOCK_SKEW: TimeDelta = TimeDelta::minutes(5);

#[derive(Debug, Clone)]
pub(crate) struct Wait {
    pub since: Time,
    pub is_exact: bool,
    /// The last commit that is archived.
    after: Option<Point>,
}

impl Wait {
    /// `seen_at` is when the primary was last known to be at `after`.
    pub(super) fn after(
        after: Option<&Point>,
        seen_at: Option<Time>,
        commit: &Commit,
        now: Time,
    ) -> Self {
        let is_past = |time: &Time| *time <= now + CLOCK_SKEW;
        let latest = Some(commit.committed_at.time()).filter(is_past);
        let earliest = seen_at.filter(is_past).or(after.map(|it| it.committed_at).filter(is_past));
        let is_next =
            after.is_some_and(|it| precedes(it, commit) && it.commit_seq + 1 == commit.commit_seq);
        let exact = latest.filter(|_| is_next);
        Self {
            since: exact.or(earliest.into_iter().chain(latest).min()).unwrap_or_default(),
            is_exact: exact.is_some(),
            after: after.cloned(),
        }
    }

    pub fn lag(&self, now: Time) -> Duration {
        (now - self.since).to_std().unwrap_or_default()
    }

    /// `3m 20s`, or `up to 3m 20s`.
    pub(super) fn describe(&self, now: Time) -> String {
        format!("{}{}", if self.is_exact { "" } else { "up to " }, roughly(self.lag(now)))
    }

    /// Whether both are waits of the same commit.
    pub fn continues(&self, earlier: &Self) -> bool {
        self.after == earlier.after
    }

    /// Asks the primary's objects for a better time. The estimate stays if they cannot tell.
    pub async fn refine(&mut self, primary: &Primary, manifest: &Manifest) {
        if !self.is_exact
            && let Err(error) = self.try_refine(primary, manifest).await
        {
            tracing::debug!("cannot date the oldest unarchived commit: {error:#}");
        }
    }

    async fn try_refine(&mut self, primary: &Primary, manifest: &Manifest) -> Result<()> {
        let (commit, source) = (&manifest.commit, primary.source(manifest));
        let Some(after) = &self.after else {
            // Nothing is archived, so the data has waited at least as long as it has been there.
            if let Some(time) = source.existed_at(manifest).await? {
                self.since = self.since.min(time);
                self.is_exact = manifest.snapshot_seq() == Some(0);
            }
            return Ok(());
        };
        // zeropg commits after Postgres does. A datadir's WAL can grow with no commit in it.
        let latest = manifest.source.map_or(commit.committed_at.time(), |_| chrono::Utc::now());
        if precedes(after, commit)
            && let Some(time) = source.first_commit_after(after.lsn, manifest).await?
            && time <= chrono::Utc::now() + CLOCK_SKEW
        {
            (self.since, self.is_exact) = (time.min(latest), true);
        }
        Ok(())
    }
}

pub(super) fn precedes(point: &Point, commit: &Commit) -> bool {
    point.generation == commit.generation && point.commit_seq < commit.commit_seq
}
