//! What the monitor knows of one database, and how a check brings that up to date.
//!
//! It remembers what the secondary held, so a wait goes on growing while that store is down.

use std::time::Duration;

use anyhow::Result;
use tokio::time::{Instant, timeout};

use super::{events::Event, metrics::Overview};
use crate::{
    entry::Entry,
    notify::Topic,
    ops::status::{ArchiveStatus, Archived, Wait},
    primary::{
        Primary,
        bucket::Watch,
        manifest::{Manifest, State},
    },
    secondary::Secondary,
    time::Time,
};

/// Only another archiver, or damage, changes the secondary without our knowing.
const REREAD_INTERVAL: Duration = Duration::from_mins(5);
const READ_TIMEOUT: Duration = Duration::from_secs(30);

type Watched = Box<(State, Watch)>;

#[derive(Default)]
pub(super) struct DatabaseState {
    pub primary: Read,
    pub secondary: Read,
    pub manifest: Option<Watched>,
    /// What the secondary held when it was last read.
    archived: Option<Archived>,
    pub status: Option<ArchiveStatus>,
    /// Since when checks have failed. A commit may have waited from then on.
    unknown_since: Option<Time>,
    backlog: Backlog,
    wal_backlog: Backlog,
    blocked_deletes: u64,
    /// The snapshot that last caused a backup, and when.
    compaction: Option<(String, Instant)>,
}

/// Where the reading of a store stands.
#[derive(Default, PartialEq)]
pub(super) enum Read {
    #[default]
    Due,
    DoneAt(Instant),
    Failed,
}

/// Commits that wait. Watching them come dates them better than one check can.
#[derive(Default)]
struct Backlog {
    wait: Option<Wait>,
    /// When nothing was last seen to wait.
    clear_at: Option<Time>,
}

impl DatabaseState {
    /// Returns whether the database must now be checked.
    pub fn apply(&mut self, event: Event) -> bool {
        let is_up_to_date = self.status == Some(ArchiveStatus::Current)
            && self.wal_backlog.wait.is_none()
            && self.secondary != Read::Failed;
        match event {
            Event::DeletesBlocked(count) => self.blocked_deletes = count,
            Event::BackupConfirmed if is_up_to_date => {}
            Event::BackupConfirmed | Event::SecondaryChanged => {
                if self.secondary != Read::Failed {
                    self.secondary = Read::Due;
                }
                return true;
            }
            Event::WalArchived(point) => {
                let Some(archived) = &mut self.archived else { return false };
                return archived.advance_wal(point) && !is_up_to_date;
            }
        }
        false
    }

    pub async fn refresh(&mut self, primary: &Primary, secondary: &Secondary, auto_accept: bool) {
        if !matches!(self.secondary, Read::DoneAt(at) if at.elapsed() < REREAD_INTERVAL) {
            let archived = self.secondary.attempt(Archived::read(secondary)).await;
            self.archived = archived.or(self.archived.take());
        }
        let now = secondary.clock.now();
        let last_state = self.archived.as_ref().and_then(|it| it.last_state.as_deref());
        self.manifest =
            self.primary.attempt(poll(primary, last_state, self.manifest.take(), now)).await;
        self.status = None;
        let (Some((state, _)), Some(archived)) = (self.manifest.as_deref(), &self.archived) else {
            self.unknown_since.get_or_insert(now);
            return;
        };
        self.unknown_since = None;
        let (status, wait) = archived.judge(state, now, auto_accept);
        self.status = Some(status);
        let State::Committed(manifest) = state else {
            (self.backlog.wait, self.wal_backlog.wait) = (None, None);
            return;
        };
        let wal_wait = archived.wal_wait(manifest, now);
        self.backlog.update(wait, primary, manifest, now).await;
        self.wal_backlog.update(wal_wait, primary, manifest, now).await;
    }

    /// Whether the last check found a snapshot to back up now. Each is claimed once, and one that
    /// comes within `interval` of the last is claimed when that ends.
    pub fn claim_snapshot(&mut self, interval: Duration, wants_first: bool) -> bool {
        let Some((State::Committed(manifest), _)) = self.manifest.as_deref() else { return false };
        let Some(archived) = &self.archived else { return false };
        let is_new = match &archived.newest {
            None => wants_first,
            Some(newest) if newest.generation() != manifest.commit.generation => true,
            Some(newest) => match manifest.snapshot_seq() {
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

    /// What the last check found that a person must be told of.
    pub fn problem(&self, primary: &Primary, secondary: &Secondary) -> Option<(Topic, String)> {
        let (status, archived) = (self.status?, self.archived.as_ref()?);
        if status == ArchiveStatus::Damaged {
            return Some((Topic::Damaged, archived.defect.clone()?));
        }
        let alarm = archived.alarm(status, &self.manifest.as_ref()?.0, primary, secondary)?;
        Some(Topic::of_alarm(&alarm))
    }

    pub fn add_to(&self, overview: &mut Overview, name: &str) {
        let since = |backlog: &Backlog| backlog.wait.as_ref().map(|wait| wait.since);
        let status = self.status.unwrap_or(ArchiveStatus::Unknown);
        overview.add(name, status, since(&self.backlog).or(self.unknown_since));
        overview.add_wal_wait(name, since(&self.wal_backlog));
        overview.blocked += self.blocked_deletes;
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
                (None, None) => drop(timeout(READ_TIMEOUT, wait.refine(primary, manifest)).await),
            }
        }
        (self.clear_at, self.wait) = (wait.is_none().then_some(now), wait);
    }
}

impl Read {
    /// The jobs report failures. Here they show in the metrics alone, or they would fill the log.
    async fn attempt<T>(&mut self, read: impl Future<Output = Result<T>>) -> Option<T> {
        let result = timeout(READ_TIMEOUT, read).await.unwrap_or_else(|late| Err(late.into()));
        *self = if result.is_ok() { Self::DoneAt(Instant::now()) } else { Self::Failed };
        result.inspect_err(|error| tracing::debug!("cannot check the database: {error:#}")).ok()
    }
}

async fn poll(
    primary: &Primary,
    last_state: Option<&Entry>,
    last: Option<Watched>,
    now: Time,
) -> Result<Watched> {
    if primary.kind().is_some() || last_state.is_some() {
        return Ok(Box::new((primary.state_after(last_state).await?, Watch::default())));
    }
    let bucket = primary.bucket()?;
    let Some(mut watched) = last else { return Ok(Box::new(bucket.watch(now).await?)) };
    if let Some(state) = bucket.poll(&mut watched.1, now).await? {
        watched.0 = state;
    }
    Ok(watched)
}
