//! What the lookout knows of one database, and how a look brings that up to date.
//!
//! It remembers what the secondary held, so a wait goes on growing while that store is down.

use std::time::Duration;

use anyhow::Result;
use tokio::time::{Instant, timeout};

use super::metrics::Overview;
use crate::{
    commit::Point,
    ops::status::{ArchiveStatus, Archived, Wait, snapshot_seq},
    primary::{
        Primary,
        manifest::{Manifest, State},
        watch::Watch,
    },
    secondary::Secondary,
    time::Time,
};

/// Only another archiver, or damage, changes the secondary without our knowing.
const REREAD_AFTER: Duration = Duration::from_mins(5);
const PATIENCE: Duration = Duration::from_secs(30);

/// What runs have to tell the lookout.
#[derive(Default)]
pub(super) struct News {
    /// The secondary may have changed.
    pub is_stale: bool,
    /// A run found the current commit backed up, and changed nothing.
    pub is_confirmed: bool,
    pub wal: Option<Point>,
    pub blocked: Option<u64>,
}

#[derive(Default)]
pub(super) struct Record {
    archived: Option<Archived>,
    /// When that was read. `None` if it is to be read again.
    read_at: Option<Instant>,
    seen: Option<Box<(State, Watch)>>,
    pub standing: Option<ArchiveStatus>,
    backlog: Backlog,
    wal_backlog: Backlog,
    blocked: u64,
    pub primary_is_down: bool,
    pub secondary_is_down: bool,
    /// The snapshot that last caused a backup, and when.
    compaction: Option<(String, Instant)>,
}

/// Commits that wait. Watching them come dates them better than one look can.
#[derive(Default)]
struct Backlog {
    wait: Option<Wait>,
    /// When nothing was last seen to wait.
    clear_at: Option<Time>,
}

impl Record {
    /// True if the news calls for a look.
    pub fn note(&mut self, news: News) -> bool {
        self.blocked = news.blocked.unwrap_or(self.blocked);
        let is_settled = self.standing == Some(ArchiveStatus::Current)
            && self.wal_backlog.wait.is_none()
            && !self.secondary_is_down;
        let is_stale = news.is_stale || news.is_confirmed && !is_settled;
        self.read_at.take_if(|_| is_stale);
        let has_advanced = (self.archived.as_mut().zip(news.wal))
            .is_some_and(|(archived, wal)| archived.wal.replace(wal.clone()) != Some(wal));
        is_stale || has_advanced && !is_settled
    }

    pub async fn look(&mut self, primary: &Primary, secondary: &Secondary) {
        if self.read_at.is_none_or(|at| at.elapsed() >= REREAD_AFTER) {
            let archived = patiently(Archived::read(secondary)).await;
            self.secondary_is_down = archived.is_none();
            self.read_at = archived.is_some().then(Instant::now);
            self.archived = archived.or(self.archived.take());
        }
        let now = secondary.clock.now();
        self.seen = patiently(read_manifest(primary, self.seen.take(), now)).await;
        self.primary_is_down = self.seen.is_none();
        self.standing = None;
        let Some((seen, archived)) = self.seen.as_ref().zip(self.archived.as_ref()) else { return };
        let (standing, wait) = archived.judge(&seen.0, now);
        self.standing = Some(standing);
        let State::Committed(manifest) = &seen.0 else {
            (self.backlog.wait, self.wal_backlog.wait) = (None, None);
            return;
        };
        let wal_wait = Wait::for_wal(manifest, archived, now);
        self.backlog.update(wait, primary, manifest, now).await;
        self.wal_backlog.update(wal_wait, primary, manifest, now).await;
    }

    /// The next look then costs more. A fleet's manifests would fill the memory.
    pub fn forget_manifest(&mut self) {
        self.seen = None;
    }

    /// Whether the last look found a snapshot that is to be backed up now. One that comes within
    /// `interval` of the last is not forgotten: it is wanted when that ends.
    pub fn wants_snapshot(&mut self, interval: Duration, wants_first: bool) -> bool {
        let state = self.seen.as_ref().map(|seen| &seen.0);
        let (Some(State::Committed(manifest)), Some(archived)) = (state, &self.archived) else {
            return false;
        };
        let is_new = match &archived.newest {
            None => wants_first,
            Some(newest) if newest.generation() != manifest.commit.generation => true,
            Some(newest) => match snapshot_seq(manifest) {
                Some(seq) => seq > newest.commit_seq,
                None => manifest.flush_lsn > newest.end_lsn && newest.end_lsn.is_some(),
            },
        };
        let is_allowed = |(snapshot, at): &(String, Instant)| {
            *snapshot != manifest.snapshot && at.elapsed() >= interval
        };
        let is_wanted = is_new && self.compaction.as_ref().is_none_or(is_allowed);
        if is_wanted {
            self.compaction = Some((manifest.snapshot.clone(), Instant::now()));
        }
        is_wanted
    }

    pub fn add_to(&self, overview: &mut Overview, name: &str) {
        let since = |backlog: &Backlog| backlog.wait.as_ref().map(|wait| wait.since);
        overview.add(name, self.standing.unwrap_or(ArchiveStatus::Unknown), since(&self.backlog));
        overview.wal_waits_since = since(&self.wal_backlog);
        overview.blocked += self.blocked;
        let Some(archived) = &self.archived else { return };
        overview.backups += archived.backups;
        overview.bytes = overview.bytes.saturating_add(archived.bytes);
        overview.damaged += archived.marked_damaged;
        overview.newest = overview.newest.max(archived.newest.as_ref().map(|it| it.created_at()));
    }
}

impl Backlog {
    async fn update(
        &mut self,
        mut wait: Option<Wait>,
        primary: &Primary,
        manifest: &Manifest,
        now: Time,
    ) {
        if let Some(wait) = &mut wait {
            match (&self.wait, self.clear_at) {
                (Some(earlier), _) if wait.continues(earlier) => *wait = earlier.clone(),
                (Some(_), _) => {}
                (None, Some(at)) => {
                    wait.since = wait.since.max(at.min(manifest.commit.committed_at.time()));
                }
                (None, None) => drop(timeout(PATIENCE, wait.sharpen(primary, manifest)).await),
            }
        }
        (self.clear_at, self.wait) = (wait.is_none().then_some(now), wait);
    }
}

async fn read_manifest(
    primary: &Primary,
    seen: Option<Box<(State, Watch)>>,
    now: Time,
) -> Result<Box<(State, Watch)>> {
    let Some(mut seen) = seen else { return Ok(Box::new(primary.watch(now).await?)) };
    if let Some(state) = primary.poll(&mut seen.1, now).await? {
        seen.0 = state;
    }
    Ok(seen)
}

/// The runs report failures. Here they show in the metrics alone, or they would fill the log.
async fn patiently<T>(read: impl Future<Output = Result<T>>) -> Option<T> {
    let result = timeout(PATIENCE, read).await.unwrap_or_else(|elapsed| Err(elapsed.into()));
    result.inspect_err(|error| tracing::debug!("cannot check the database: {error:#}")).ok()
}
