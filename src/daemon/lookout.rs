//! Watches each database between runs: how long commits have waited, and whether it has compacted.

use std::{
    cell::RefCell,
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use tokio::{
    sync::Notify,
    time::{Instant, sleep_until},
};

use super::{
    Daemon,
    metrics::Overview,
    record::{News, Record},
};
use crate::{fleet::Discovery, ops::status::ArchiveStatus};

/// A fleet is looked at rarely, and a short outage must not show as a long one.
const LOOK_AFTER_OUTAGE: Duration = Duration::from_mins(2);

type Records = BTreeMap<String, Box<Record>>;

#[derive(Default)]
pub(super) struct Inbox {
    news: RefCell<BTreeMap<String, News>>,
    has_news: Notify,
}

impl Inbox {
    pub fn post(&self, name: &str, write: impl FnOnce(&mut News)) {
        write(self.news.borrow_mut().entry(name.into()).or_default());
        self.has_news.notify_one();
    }
}

impl Daemon {
    /// Never returns. Where nothing needs it, it makes no request.
    pub(super) async fn look_out(&self) {
        let settings = &self.settings;
        while settings.listen.is_none() && settings.after_compaction.is_none() {
            self.inbox.has_news.notified().await;
            self.inbox.news.take();
        }
        let (records, mut next) = (RefCell::new(Records::new()), Instant::now());
        let mut is_searchable = [true; 2];
        loop {
            let mut names = BTreeSet::new();
            if Instant::now() >= next {
                let start = Instant::now();
                is_searchable = self.take_census(&mut names).await;
                if is_searchable == [true; 2] {
                    next = start + settings.look_interval;
                    records.borrow_mut().retain(|name, _| names.contains(name));
                } else {
                    next = start + settings.look_interval.min(LOOK_AFTER_OUTAGE);
                    self.metrics.publish(overview(&records.borrow(), is_searchable));
                }
                names.extend(records.borrow().keys().cloned());
            }
            for (name, news) in self.inbox.news.take() {
                if records.borrow_mut().entry(name.clone()).or_default().note(news) {
                    names.insert(name);
                }
            }
            self.look_at(names, &records).await;
            self.metrics.publish(overview(&records.borrow(), is_searchable));
            tokio::select! {
                () = sleep_until(next) => {}
                () = self.inbox.has_news.notified() => {}
            }
        }
    }

    /// Adds the databases of the primary and of the secondary, and says if each could be searched.
    async fn take_census(&self, names: &mut BTreeSet<String>) -> [bool; 2] {
        let (fleet, primary) = (&self.settings.fleet, &self.settings.primary);
        let live = fleet.live(primary).await;
        let stored = match self.settings.ignore_vanished {
            true => fleet
                .in_time(self.settings.secondary.store.create())
                .await
                .map(|()| Discovery::default()),
            false => self.stored().await,
        };
        [live, stored].map(|discovery| {
            let found = discovery.map(|discovery| names.extend(discovery.names));
            found.inspect_err(|error| tracing::debug!("{error:#}")).is_ok()
        })
    }

    async fn look_at(&self, names: BTreeSet<String>, records: &RefCell<Records>) {
        let (settings, is_fleet) = (&self.settings, !self.settings.fleet.is_single());
        let look = async |name: &str, secondary| {
            let primary = settings.primary.member(name)?;
            let mut record = records.borrow_mut().remove(name).unwrap_or_default();
            record.look(&primary, &secondary).await;
            // A lone database's first backup is already being waited for.
            if settings.after_compaction.is_some_and(|it| record.wants_snapshot(it, is_fleet)) {
                tracing::info!("the primary has a new snapshot");
                self.want_backup(name);
            }
            if is_fleet {
                record.forget_manifest();
            }
            if !(settings.ignore_vanished && record.standing == Some(ArchiveStatus::Vanished)) {
                records.borrow_mut().insert(name.into(), record);
            }
            Ok(())
        };
        settings.fleet.each(Discovery::of(names), look).await;
    }
}

fn overview(records: &Records, is_searchable: [bool; 2]) -> Overview {
    let is_up = |is_down: fn(&Record) -> bool| {
        records.is_empty() || !records.values().all(|record| is_down(record))
    };
    let mut overview = Overview {
        primary_is_up: is_searchable[0] && is_up(|it| it.primary_is_down),
        secondary_is_up: is_searchable[1] && is_up(|it| it.secondary_is_down),
        ..Overview::default()
    };
    records.iter().for_each(|(name, record)| record.add_to(&mut overview, name));
    overview
}
