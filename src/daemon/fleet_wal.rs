//! Polls the WAL follower of each database in a fleet, and looks for new databases.

use std::{
    cell::{Cell, RefCell},
    collections::{BTreeMap, BTreeSet},
    rc::Rc,
    time::Duration,
};

use anyhow::{Context, Error, Result};
use futures::{StreamExt, future::join, stream::FuturesUnordered};
use tokio::time::{Instant, sleep, sleep_until};

use super::{
    Daemon, Task,
    events::Event,
    health::Source,
    timer::{back_off, random_up_to},
    wal::{self, MAX_RETRY_DELAY},
};
use crate::{
    allocator,
    commit::Point,
    error::{self, ErrorKind},
    fleet::{
        ROOT,
        follow::{Followers, Found, Member, Pace, Search},
    },
    ops::follow::Pass,
    text::{count, first_few},
    time::roughly,
};

const FULL_SEARCH_INTERVAL: Duration = Duration::from_mins(15);
/// The scheduler waits for the first polls only while one succeeds at least this often.
const FIRST_ROUND_PATIENCE: Duration = Duration::from_secs(30);
/// While more databases than this are failing, as in an outage, the metrics alone name the rest.
const MAX_LOGGED_FAILURES: usize = 20;

pub(super) struct FleetWal<'a> {
    daemon: &'a Daemon,
    pub followers: Followers<'a>,
    /// The databases whose last poll failed.
    failing: RefCell<BTreeSet<String>>,
    /// The directories that the last search could not list.
    obstacles: RefCell<BTreeSet<String>>,
    /// The databases of the first search that have had no poll yet.
    unpolled: RefCell<BTreeSet<String>>,
    /// When the first round of polls started, or one of them last succeeded.
    last_progress: Cell<Instant>,
    /// The commit that each database's last pass reached, if it had one.
    reached: RefCell<BTreeMap<String, Option<Point>>>,
    has_stored_base: Cell<bool>,
}

impl<'a> FleetWal<'a> {
    /// `None` unless the daemon follows the WAL of a fleet.
    pub fn new(daemon: &'a Daemon) -> Option<Self> {
        let settings @ super::Settings { fleet, primary, backup, .. } = &daemon.settings;
        let busy = settings.follow_wal.filter(|_| !fleet.is_single())?;
        let pace = Pace { busy, idle: settings.idle_poll_interval };
        Some(Self {
            daemon,
            followers: Followers::new(fleet, primary, backup, pace),
            failing: RefCell::default(),
            obstacles: RefCell::default(),
            unpolled: RefCell::default(),
            last_progress: Cell::new(Instant::now()),
            reached: RefCell::default(),
            has_stored_base: Cell::default(),
        })
    }

    /// Never returns.
    pub async fn follow(&self) {
        self.last_progress.set(Instant::now());
        let patience = self.daemon.first_wal_poll.run_until_cancelled(self.cap_first_round());
        join(self.follow_members(), patience).await;
    }

    /// Starts the scheduler once the first round has stalled, so that a database that hangs does
    /// not hold up the backups of the others.
    async fn cap_first_round(&self) {
        while self.last_progress.get().elapsed() < FIRST_ROUND_PATIENCE {
            sleep_until(self.last_progress.get() + FIRST_ROUND_PATIENCE).await;
        }
        let waiting = count(self.unpolled.borrow().len(), "database");
        tracing::info!("starting the schedule, with the first poll of {waiting} still to end");
        self.daemon.first_wal_poll.cancel();
    }

    async fn follow_members(&self) {
        let (start, mut next_full_search) = (Instant::now(), Instant::now() + FULL_SEARCH_INTERVAL);
        let first = self.search(Search::Full).await.0;
        self.unpolled.replace(first.iter().map(|member| member.name.clone()).collect());
        let idle = humantime::format_duration(self.followers.idle_interval());
        let databases = count(first.len(), "database");
        tracing::info!("following the WAL of {databases}; an idle one is polled every {idle}");
        let retention = &self.daemon.settings.backup.retention;
        retention.wal_growth_warning().inspect(|it| tracing::warn!("{it}"));
        self.end_first_round(start).await;
        let mut loops =
            FuturesUnordered::from_iter(first.into_iter().map(|it| self.keep_up(it, start)));
        loop {
            let search = async {
                sleep(self.followers.idle_interval()).await;
                allocator::release();
                if Instant::now() < next_full_search {
                    return self.search(Search::NewOnly).await.0;
                }
                next_full_search = Instant::now() + FULL_SEARCH_INTERVAL;
                self.search(Search::Full).await.0
            };
            let run_loops = async {
                while loops.next().await.is_some() {}
                std::future::pending().await
            };
            let new = tokio::select! {
                new = search => new,
                new = run_loops => new,
            };
            loops.extend(new.into_iter().map(|member| self.keep_up(member, start)));
        }
    }

    /// Runs `last_passes` on every member, and on the databases that `last_search` finds meanwhile.
    pub async fn finish(
        &self,
        last_search: impl Future<Output = Result<()>>,
        last_passes: impl AsyncFn(&Member) -> Result<()>,
    ) -> Result<()> {
        let finish_all = async |members: Vec<Rc<Member>>| {
            let finish =
                async |member: Rc<Member>| (member.name.clone(), last_passes(&member).await);
            FuturesUnordered::from_iter(members.into_iter().map(finish)).collect::<Vec<_>>().await
        };
        let known = self.followers.members();
        let names = BTreeSet::from_iter(known.iter().map(|member| member.name.clone()));
        let finish_new = async {
            let searched = last_search.await;
            let mut new = self.followers.members();
            new.retain(|member| !names.contains(&member.name));
            (searched, finish_all(new).await)
        };
        let (mut results, (searched, new)) = join(finish_all(known), finish_new).await;
        results.extend(new);
        let total = count(results.len(), "database");
        let failures = results.into_iter().filter_map(|(name, it)| Some((name, it.err()?)));
        let (names, errors): (Vec<_>, Vec<_>) = failures.unzip();
        let Some(gravest) =
            errors.into_iter().max_by_key(|it| error::kind(it) == ErrorKind::Damaged)
        else {
            return searched.context("cannot search for new databases");
        };
        Err(gravest.context(format!("{} of {total} failed ({})", names.len(), first_few(&names))))
    }

    /// The new members, and the first failure, which is already logged and counted.
    pub async fn search(&self, search: Search) -> (Vec<Rc<Member>>, Result<()>) {
        let (Daemon { settings, metrics, events, .. }, start) = (self.daemon, Instant::now());
        let Found { new, left, obstacles } = match self.followers.search(search).await {
            Ok(found) => found,
            Err(error) => Found { obstacles: vec![(ROOT.into(), error)], ..Found::default() },
        };
        let before = self.obstacles.replace(obstacles.iter().map(|it| it.0.clone()).collect());
        for (name, error) in &obstacles {
            metrics.failure(Task::Wal, name, error);
            if !before.contains(name) {
                tracing::error!(
                    database = name,
                    "cannot search for databases to follow: {error:#}"
                );
            }
        }
        for name in &left {
            self.failing.borrow_mut().remove(name);
            self.reached.borrow_mut().remove(name);
            events.send(name, Event::SecondaryChanged);
        }
        if !obstacles.is_empty() {
            metrics.run_ended(Task::Wal, false, start.elapsed());
        } else if self.followers.members().is_empty() {
            metrics.succeeded(Task::Wal, settings.secondary.clock.now());
        }
        let (failing, blocked) = (self.failing.borrow(), self.obstacles.borrow());
        let is_current = |name: &str| failing.contains(name) || blocked.contains(name);
        metrics.health.retain(Source::Task(Task::Wal), is_current);
        (new, obstacles.into_iter().next().map_or(Ok(()), |(_, error)| Err(error)))
    }

    /// Polls one member until it has left the fleet.
    async fn keep_up(&self, member: Rc<Member>, daemon_start: Instant) {
        let (clock, name) = (&self.daemon.settings.secondary.clock, &member.name);
        if let Err(why) = member.primary.bucket() {
            tracing::warn!(database = name, "its WAL is not followed: {why}");
        }
        let (mut failures, mut is_first) = (0, true);
        loop {
            let start = Instant::now();
            let polled = self.poll(&member).await;
            if self.unpolled.borrow_mut().remove(name) {
                if polled.is_ok() {
                    self.last_progress.set(Instant::now());
                }
                self.end_first_round(daemon_start).await;
            }
            failures = if polled.is_ok() { 0 } else { failures + 1 };
            let interval = self.followers.interval(&member);
            sleep_until(match polled {
                Err(_) => Instant::now() + back_off(failures, MAX_RETRY_DELAY, clock),
                // Databases that were found together must not be polled together for ever.
                Ok(()) if is_first => Instant::now() + random_up_to(interval, clock),
                Ok(()) => start + interval,
            })
            .await;
            is_first = false;
            if member.has_left() {
                return;
            }
        }
    }

    /// One pass, which is logged and counted.
    pub async fn poll(&self, member: &Member) -> Result<()> {
        let (Daemon { settings, metrics, events, .. }, name) = (self.daemon, &member.name);
        let (start, running) = (Instant::now(), metrics.running(Task::Wal));
        let pass = self.followers.poll(member).await;
        drop(running);
        if member.has_left() {
            return Ok(());
        }
        let Pass { archived, base, .. } = match wal::report(self.daemon, name, pass, start) {
            Ok(pass) => pass,
            Err(error) => return Err(self.log_failure(name, error)),
        };
        self.has_stored_base.update(|had| had || base.is_some_and(|it| it.damaged.is_none()));
        let has_recovered = self.failing.borrow_mut().remove(name);
        if has_recovered {
            tracing::info!(database = name, "the WAL is being archived again");
        }
        let before = self.reached.borrow_mut().insert(name.clone(), archived.clone());
        // The monitor looks at a fleet seldom, so it is told when a database goes or comes back.
        if has_recovered || before.as_ref().is_some_and(|it| it.is_some() != archived.is_some()) {
            events.send(name, Event::SecondaryChanged);
        }
        if before.flatten() != archived {
            archived.into_iter().for_each(|point| events.send(name, Event::WalArchived(point)));
        }
        if self.is_healthy() && self.unpolled.borrow().iter().all(|other| other == name) {
            metrics.succeeded(Task::Wal, settings.secondary.clock.now());
        }
        Ok(())
    }

    fn log_failure(&self, name: &str, error: Error) -> Error {
        let mut failing = self.failing.borrow_mut();
        if failing.insert(name.into()) && failing.len() <= MAX_LOGGED_FAILURES {
            let limit = roughly(MAX_RETRY_DELAY);
            tracing::error!(
                database = name,
                "cannot archive the WAL: {error:#}; trying again at least every {limit}"
            );
        } else {
            tracing::debug!(database = name, "cannot archive the WAL: {error:#}");
        }
        error
    }

    fn is_healthy(&self) -> bool {
        self.failing.borrow().is_empty() && self.obstacles.borrow().is_empty()
    }

    /// Once every database has had its first poll, the scheduler may start. The base backups
    /// stand in for its first run.
    async fn end_first_round(&self, start: Instant) {
        if !self.unpolled.borrow().is_empty() || self.daemon.first_wal_poll.is_cancelled() {
            return;
        }
        let are_all_followed =
            || self.followers.members().iter().all(|it| it.primary.bucket().is_ok());
        if self.has_stored_base.get() && self.is_healthy() && are_all_followed() {
            self.daemon.metrics.run_ended(Task::Backup, true, start.elapsed());
            self.daemon.send_heartbeat().await;
        }
        self.daemon.first_wal_poll.cancel();
    }
}
