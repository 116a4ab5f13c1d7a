//! Follows the WAL of many databases, each with the follower that one database has.
//!
//! Busy databases take turns among themselves, so that no number of idle or failing ones delays
//! them. One that must wait to store a base backup gives its turn up meanwhile.

use std::{
    cell::{Cell, RefCell},
    collections::{BTreeMap, HashSet},
    rc::Rc,
    time::Duration,
};

use anyhow::{Error, Result};
use tokio::{
    sync::{Mutex, Semaphore},
    time::Instant,
};
use tracing::Instrument;

pub(crate) use super::pace::Pace;
use super::{Fleet, discover, wal::skip_unless_bucket};
use crate::{
    ops::{
        backup::BackupOptions,
        follow::{Follower, Pass},
        transfer::TransferSlot,
    },
    primary::Primary,
    store::Role,
    time::Time,
};

/// A database counts as busy for this long after a commit.
const BUSY_TIME: Duration = Duration::from_mins(1);

/// The followers of one shard, which remember between polls where each chain ends.
pub(crate) struct Followers<'a> {
    fleet: &'a Fleet,
    root: &'a Primary,
    options: &'a BackupOptions,
    pace: Pace,
    members: RefCell<BTreeMap<String, Rc<Member>>>,
    /// The databases, of every shard, that a search for new ones passes over.
    known: RefCell<HashSet<String>>,
    busy_turns: Semaphore,
    idle_turns: Semaphore,
}

pub(crate) struct Member {
    pub name: String,
    pub primary: Primary,
    follower: Mutex<Follower>,
    /// `None` until it has WAL to follow.
    activity: Cell<Option<Activity>>,
    has_failed: Cell<bool>,
    has_left: Cell<bool>,
}

/// A database's last commit. The writer's clock is believed only for the first one seen.
#[derive(Clone, Copy)]
struct Activity {
    commit: (u64, Time),
    seen_at: Instant,
    age_then: Duration,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Search {
    /// Costs a listing for each database.
    Full,
    /// Passes over the known databases, and so misses one that is new inside another.
    NewOnly,
}

#[derive(Default)]
pub(crate) struct Found {
    pub new: Vec<Rc<Member>>,
    /// The members that are no longer in the primary.
    pub left: Vec<String>,
    pub obstacles: Vec<(String, Error)>,
}

impl<'a> Followers<'a> {
    pub fn new(
        fleet: &'a Fleet,
        root: &'a Primary,
        options: &'a BackupOptions,
        pace: Pace,
    ) -> Self {
        Self {
            fleet,
            root,
            options,
            pace,
            members: RefCell::default(),
            known: RefCell::default(),
            busy_turns: Semaphore::new(fleet.concurrency),
            idle_turns: Semaphore::new(fleet.concurrency),
        }
    }

    /// Those that committed last come first.
    pub fn members(&self) -> Vec<Rc<Member>> {
        let mut members = Vec::from_iter(self.members.borrow().values().cloned());
        members.sort_by_cached_key(|member| member.quiet_time());
        members
    }

    pub fn idle_interval(&self) -> Duration {
        self.pace.idle_interval(self.members.borrow().len())
    }

    /// The time from the start of the member's last poll to its next.
    pub fn interval(&self, member: &Member) -> Duration {
        self.pace.interval(member.quiet_time(), self.members.borrow().len())
    }

    /// Brings the members up to date with the primary.
    pub async fn search(&self, search: Search) -> Result<Found> {
        let Self { fleet, root, .. } = self;
        let skip = |name: &str| search == Search::NewOnly && self.known.borrow().contains(name);
        let (store, other) = (root.store(), Some(fleet.secondary.store.identity()));
        let found = discover::search(store, Role::Primary, other, &skip, fleet.concurrency);
        let found = fleet.in_time(found).await?;

        let (mut members, mut known) = (self.members.borrow_mut(), self.known.borrow_mut());
        let (mut new, mut left, mut obstacles) = (Vec::new(), Vec::new(), found.obstacles);
        // Any database may be behind a directory that could not be listed.
        if search == Search::Full && obstacles.is_empty() {
            let is_found = |name: &String| found.names.binary_search(name).is_ok();
            known.retain(is_found);
            for (name, member) in members.extract_if(.., |name, _| !is_found(name)) {
                member.has_left.set(true);
                left.push(name);
            }
        }
        for name in found.names {
            if fleet.shard.holds(&name) && !members.contains_key(&name) {
                match self.open(&name) {
                    Ok(member) => {
                        members.insert(name.clone(), member.clone());
                        new.push(member);
                    }
                    Err(error) => {
                        obstacles.push((name, error));
                        continue;
                    }
                }
            }
            known.insert(name);
        }
        // The next search must come to each obstacle again, or it would take it for gone.
        for (path, _) in &obstacles {
            for (at, _) in path.match_indices('/') {
                known.remove(&path[..at]);
            }
        }
        Ok(Found { new, left, obstacles })
    }

    fn open(&self, name: &str) -> Result<Rc<Member>> {
        let (primary, secondary) = (self.root.member(name)?, self.fleet.secondary.member(name)?);
        Ok(Rc::new(Member {
            name: name.into(),
            follower: Follower::new(primary.clone(), secondary, self.options.clone()).into(),
            primary,
            activity: Cell::default(),
            has_failed: Cell::default(),
            has_left: Cell::default(),
        }))
    }

    /// Archives the member's WAL up to its current commit. It may be dropped at any point.
    pub async fn poll(&self, member: &Member) -> Result<Pass> {
        let pass = self.poll_in_turn(member).instrument(self.fleet.span(&member.name)).await;
        member.record(&pass, self.fleet.secondary.clock.now());
        pass
    }

    /// Whether the member's writer holds its lease. A primary that cannot be asked may have one.
    pub async fn has_writer(&self, member: &Member) -> bool {
        let _turn = self.turns(member).acquire().await;
        let Ok(bucket) = member.primary.bucket() else { return false };
        Box::pin(bucket.has_writer()).await.unwrap_or(true)
    }

    async fn poll_in_turn(&self, member: &Member) -> Result<Pass> {
        if let Some(skipped) = skip_unless_bucket(&member.primary) {
            return Ok(skipped);
        }
        let (fleet, mut follower) = (self.fleet, member.follower.lock().await);
        let turn = self.turns(member).acquire().await?;
        let slot = TransferSlot::new(&fleet.transfers);
        let mut waiting = slot.watch_waiting();
        tokio::select! {
            pass = fleet.in_time(Box::pin(follower.poll_within(fleet.limits(slot)))) => return pass,
            // The pass is dropped, since a thousand that wait would fill the memory.
            Ok(_) = waiting.wait_for(|is_waiting| *is_waiting) => drop(turn),
        }
        let slot = TransferSlot::new(&fleet.transfers);
        slot.acquire().await?;
        fleet.in_time(Box::pin(follower.poll_within(fleet.limits(slot)))).await
    }

    fn turns(&self, member: &Member) -> &Semaphore {
        let is_busy = member.quiet_time() < BUSY_TIME && !member.has_failed.get();
        if is_busy { &self.busy_turns } else { &self.idle_turns }
    }
}

impl Member {
    pub fn has_left(&self) -> bool {
        self.has_left.get()
    }

    fn quiet_time(&self) -> Duration {
        self.activity.get().map_or(Duration::MAX, |it| it.age_then + it.seen_at.elapsed())
    }

    fn record(&self, pass: &Result<Pass>, now: Time) {
        self.has_failed.set(pass.is_err());
        let Ok(Pass { archived: Some(point), .. }) = pass else { return };
        let commit = (point.commit_seq, point.committed_at);
        let age_then = match self.activity.get() {
            Some(last) if last.commit == commit => return,
            Some(_) => Duration::ZERO,
            None => (now - point.committed_at).to_std().unwrap_or_default(),
        };
        self.activity.set(Some(Activity { commit, seen_at: Instant::now(), age_then }));
    }
}
