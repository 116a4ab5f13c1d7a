//! What later windows tell of an earlier one's transactions, where they hold the same part of the
//! WAL: the primary was rolled back, and then either lost them or got them again. Pure.

use std::cmp::Ordering;

use super::Transaction;
use crate::{catalog::window::Range, commit::Point, postgres::lsn::Lsn, time::Time};

/// What was read of one window, the WAL of its base included.
#[derive(Default)]
pub(super) struct Reading {
    /// Where the first record starts, and where the last one ends.
    pub records: Option<(Lsn, Lsn)>,
    /// The transactions that end after the first and by the second are listed.
    pub listed: Option<(Lsn, Lsn)>,
    /// The commit records as far as an earlier window reached, in order. Few windows have any.
    pub shared_commits: Vec<(Lsn, Time)>,
    /// The first transaction, and the time of the commit before it.
    pub first: Option<(Lsn, Time)>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Fate {
    Kept,
    RolledBack,
    /// A later window lists it.
    Repeated,
}

struct Stretch {
    range: Range,
    reading: Reading,
}

pub(super) struct Overlaps {
    stretches: Vec<Stretch>,
    /// The place in `stretches` of each window that is read.
    shown: Vec<usize>,
    /// For each of those that has been read, the later stretches that reach back into it.
    later: Vec<Vec<usize>>,
}

impl Overlaps {
    /// `windows` are all, in order. `last_commits` has the last archived one of each generation.
    pub fn new(windows: Vec<Range>, shown: Vec<usize>, last_commits: Vec<Point>) -> Self {
        // A rollback that no follower saw shows only in a backup, which may not know its LSN.
        let is_unfollowed = |last: &Point| {
            let end = windows.iter().rfind(|it| it.to.generation == last.generation);
            end.is_some_and(|it| it.to.id() != last.id())
        };
        let backups = last_commits.into_iter().filter(is_unfollowed).map(|last| {
            let point = Point { lsn: Lsn(u64::MAX), ..last };
            Range { from: point.clone(), to: point }
        });
        let ranges = [Vec::from_iter(backups), windows].into_iter().rev().flatten();
        let stretches = ranges.map(|range| Stretch { range, reading: Reading::default() });
        Self { stretches: stretches.collect(), shown, later: Vec::new() }
    }

    /// The furthest commit that the generation's windows before this one reached.
    pub fn reached_before(&self, window: usize) -> Option<&Point> {
        let (earlier, rest) = self.stretches.split_at(self.shown[window]);
        let ends = earlier.iter().map(|it| &it.range.to);
        ends.filter(|it| it.generation == rest[0].range.to.generation).max_by_key(|it| it.lsn)
    }

    /// Takes what was read of each window that is shown.
    pub fn finish(&mut self, readings: Vec<Reading>) {
        for (at, reading) in self.shown.iter().zip(readings) {
            self.stretches[*at].reading = reading;
        }
        let later = |at: &usize| {
            let reaches = |it: &usize| self.stretches[*it].reaches(&self.stretches[*at].range.to);
            (at + 1..self.stretches.len()).filter(reaches).collect()
        };
        self.later = self.shown.iter().map(later).collect();
    }

    pub fn is_empty(&self) -> bool {
        self.later.iter().all(Vec::is_empty)
    }

    /// The last window that knows decides.
    pub fn fate(&self, transaction: &Transaction) -> Fate {
        let end = &self.stretches[self.shown[transaction.window]].range.to;
        let later = self.later[transaction.window].iter();
        let fates = later.filter_map(|at| self.stretches[*at].fate(transaction, end));
        fates.reduce(|a, b| if a == Fate::Repeated { a } else { b }).unwrap_or(Fate::Kept)
    }

    /// A time that names the state just before it. Before the first transaction after a rollback
    /// lie the times of those that were lost.
    pub fn time_before(&self, transaction: &Transaction) -> Time {
        let first = self.stretches[self.shown[transaction.window]].reading.first;
        let just_before = transaction.time - chrono::TimeDelta::milliseconds(1);
        first.filter(|it| it.0 == transaction.lsn).map_or(just_before, |it| it.1.min(just_before))
    }
}

impl Stretch {
    fn reaches(&self, end: &Point) -> bool {
        let from = &self.range.from;
        let start = self.reading.records.map_or(from.lsn, |(start, _)| start);
        (start < end.lsn || from.commit_seq <= end.commit_seq) && from.generation == end.generation
    }

    /// `end` is that of the transaction's own window. `None` if this one cannot tell.
    fn fate(&self, transaction: &Transaction, end: &Point) -> Option<Fate> {
        let (lsn, from) = (transaction.lsn, &self.range.from);
        let holds = |span: Option<(Lsn, Lsn)>| span.is_some_and(|it| it.0 < lsn && lsn <= it.1);
        if holds(self.reading.records) {
            return Some(
                match self.reading.shared_commits.binary_search(&(lsn, transaction.time)) {
                    Err(_) => Fate::RolledBack,
                    Ok(_) if holds(self.reading.listed) => Fate::Repeated,
                    Ok(_) => Fate::Kept,
                },
            );
        }
        // A commit that is later than `end` and has no higher number is of another history.
        let is_old_commit = from.succession(end).is_some_and(Ordering::is_le);
        match transaction.commit_seq.cmp(&from.commit_seq) {
            Ordering::Greater => Some(Fate::RolledBack),
            _ if is_old_commit => Some(Fate::Kept),
            Ordering::Equal => Some(Fate::RolledBack),
            Ordering::Less => (lsn > from.lsn).then_some(Fate::RolledBack),
        }
    }
}
