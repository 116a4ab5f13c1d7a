//! Checks each database between runs: how long commits have waited, and whether it has compacted.

use std::{
    cell::RefCell,
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use tokio::time::{Instant, sleep_until};

use super::{
    Daemon, Settings, database::DatabaseState, database::Read, health::Source, metrics::Overview,
};
use crate::{
    fleet::{Discovery, ROOT},
    ops::status::ArchiveStatus,
    time::Time,
};

/// A fleet is checked rarely, and a short outage must not show as a long one.
const OUTAGE_CHECK_INTERVAL: Duration = Duration::from_mins(2);

pub(super) struct Monitor<'a> {
    daemon: &'a Daemon,
    databases: RefCell<BTreeMap<String, Box<DatabaseState>>>,
    /// Whether the last search for databases failed, in the primary and in the secondary.
    search_failed: [bool; 2],
    /// Since when searches have failed, which leaves it unknown what databases there are.
    search_fails_since: Option<Time>,
    is_wanted: bool,
}

impl<'a> Monitor<'a> {
    pub fn new(daemon: &'a Daemon, notifies: bool) -> Self {
        let Settings { listen, after_compaction, .. } = &daemon.settings;
        Self {
            daemon,
            databases: RefCell::default(),
            search_failed: [false; 2],
            search_fails_since: None,
            is_wanted: notifies || listen.is_some() || after_compaction.is_some(),
        }
    }

    /// Never returns. Where nothing needs the databases' states, it makes no request.
    pub async fn run(mut self) {
        let events = &self.daemon.events;
        if !self.is_wanted {
            loop {
                events.changed.notified().await;
                events.take();
            }
        }
        let mut next_search = Instant::now();
        loop {
            let (mut to_check, now) = (BTreeSet::new(), Instant::now());
            if now >= next_search {
                next_search = now + self.search(&mut to_check).await;
            }
            for (name, events) in events.take() {
                let database = self.databases.get_mut().entry(name.clone()).or_default();
                for event in events {
                    if database.apply(event) {
                        to_check.insert(name.clone());
                    }
                }
            }
            self.check(to_check).await;
            self.publish();
            tokio::select! {
                () = sleep_until(next_search) => {}
                () = events.changed.notified() => {}
            }
        }
    }

    /// Adds the databases of both stores to `names`, and returns the time to the next search.
    async fn search(&mut self, names: &mut BTreeSet<String>) -> Duration {
        let settings @ Settings { fleet, primary, secondary, .. } = &self.daemon.settings;
        let live = fleet.live(primary).await;
        let stored = match settings.ignore_vanished {
            true => fleet.in_time(secondary.store.create()).await.map(|()| Discovery::default()),
            false => self.daemon.stored_databases().await,
        };
        self.search_failed = [live, stored].map(|discovery| {
            let found = discovery.map(|discovery| names.extend(discovery.names));
            found.inspect_err(|error| tracing::debug!("{error:#}")).is_err()
        });
        if !self.search_failed.contains(&true) {
            self.databases.get_mut().retain(|name, _| names.contains(name));
            self.daemon.metrics.health.retain(Source::Monitor, |name| names.contains(name));
            self.search_fails_since = None;
            return settings.monitor_interval;
        }
        self.search_fails_since.get_or_insert(secondary.clock.now());
        // A failed search does not show that a database has gone, so all known ones are checked.
        names.extend(self.databases.get_mut().keys().cloned());
        self.publish();
        settings.monitor_interval.min(OUTAGE_CHECK_INTERVAL)
    }

    async fn check(&self, names: BTreeSet<String>) {
        let (settings, is_fleet) = (&self.daemon.settings, !self.daemon.settings.fleet.is_single());
        let check_one = async |name: &str, secondary| {
            let primary = settings.primary.member(name)?;
            let mut database = self.databases.borrow_mut().remove(name).unwrap_or_default();
            database.refresh(&primary, &secondary, settings.backup.auto_accept).await;
            // The backup job itself waits for a single database's first commit.
            if settings.after_compaction.is_some_and(|it| database.claim_snapshot(it, is_fleet)) {
                tracing::info!("the primary has a new snapshot");
                self.daemon.backup_requests.send(name, ());
            }
            let is_ignored =
                settings.ignore_vanished && database.status == Some(ArchiveStatus::Vanished);
            let health = &self.daemon.metrics.health;
            match database.problem(&primary, &secondary).filter(|_| !is_ignored) {
                Some(problem) => health.raise(name, problem),
                None if database.status.is_some() => health.clear(Source::Monitor, name),
                None => {}
            }
            if is_fleet {
                // A fleet's manifests would fill the memory, so each check reads its own anew.
                database.manifest = None;
            }
            if !is_ignored {
                self.databases.borrow_mut().insert(name.into(), database);
            }
            Ok(())
        };
        settings.fleet.each(Discovery::of(names), check_one).await;
    }

    fn publish(&self) {
        let databases = self.databases.borrow();
        let all = |is_down: fn(&DatabaseState) -> bool| {
            !databases.is_empty() && databases.values().all(|database| is_down(database))
        };
        let mut overview = Overview {
            primary_is_down: self.search_failed[0] || all(|it| it.primary == Read::Failed),
            secondary_is_down: self.search_failed[1] || all(|it| it.secondary == Read::Failed),
            ..Overview::default()
        };
        databases.iter().for_each(|(name, database)| database.add_to(&mut overview, name));
        // The root stands for the databases that a failed search may have missed.
        if self.search_fails_since.is_some() && (self.search_failed[0] || databases.is_empty()) {
            overview.add(ROOT, ArchiveStatus::Unknown, self.search_fails_since);
        }
        self.daemon.metrics.overview.send_replace(overview);
    }
}
