//! Resolves "just before this transaction", from what a search of the WAL found.

use chrono::TimeDelta;

use super::{Choice, Refusal, Resolved, Resolver, Route};
use crate::{
    catalog::{
        target::{Position, Select, Target},
        window::Window,
    },
    error::ErrorKind,
    postgres::{lsn::Lsn, records::Record},
    time::{Stamp, Time},
};

/// What the archived WAL shows of one XID.
#[derive(Debug, Clone, Default)]
pub(crate) struct Search {
    /// In the order of the chain. Windows can overlap, so a record may be here twice.
    pub found: Vec<Found>,
    /// The last chunk of each window that the keys at hand do not open.
    pub locked: Vec<u64>,
    /// The damage that kept windows from being read to their ends.
    pub problems: Vec<String>,
}

/// The commit or abort record of a transaction that has the XID, or whose savepoint has it.
#[derive(Debug, Clone)]
pub(crate) struct Found {
    /// The last chunk of its window.
    pub window: u64,
    /// That of the whole transaction.
    pub xid: u32,
    pub record: Record,
}

impl Found {
    /// Replay up to here takes in every earlier transaction, and leaves this one out.
    pub fn just_before(&self) -> Lsn {
        Lsn(self.record.end.0 - 1)
    }
}

impl Search {
    pub fn commits(&self) -> impl DoubleEndedIterator<Item = &Found> {
        self.found.iter().filter(|it| it.record.commit_time.is_some())
    }
}

/// A committed transaction, in a window that holds all of it.
struct Candidate<'a> {
    found: &'a Found,
    window: &'a Window,
    time: Time,
}

impl Candidate<'_> {
    fn is_same(&self, other: &Self) -> bool {
        self.window.generation() == other.window.generation()
            && self.found.record == other.found.record
    }
}

impl<'a> Resolver<'a, '_> {
    pub(super) fn before_transaction(self, xid: u32) -> Resolved<Route<'a>> {
        let candidates: Vec<_> =
            self.catalog.search.commits().filter_map(|found| self.candidate(found)).collect();
        let Some(first) = candidates.first() else { return Err(self.no_transaction(xid)) };
        if !candidates.iter().all(|it| it.is_same(first)) {
            return Err(several_transactions(xid, &candidates));
        }
        let stop = Position::Lsn(first.found.just_before());
        let routes = candidates.iter().filter_map(|it| self.replay(it.window, stop));
        self.best(routes).ok_or_else(|| Refusal {
            kind: ErrorKind::Failed,
            reason: format!(
                "cannot restore to just before transaction {xid}: the backup that its WAL is laid \
                 over already holds it"
            ),
            choices: self.nearest(Position::Time(first.time)),
        })
    }

    fn candidate(self, found: &'a Found) -> Option<Candidate<'a>> {
        let window = self.window_ending_with(found.window)?;
        let is_whole = window.end().is_some_and(|end| found.record.end <= end.lsn);
        is_whole.then_some(Candidate { found, window, time: found.record.commit_time? })
    }

    fn window_ending_with(self, chunk: u64) -> Option<&'a Window> {
        self.catalog.windows.iter().find(|window| window.chunks.last_chunk == chunk)
    }

    fn no_transaction(self, xid: u32) -> Refusal {
        let search = &self.catalog.search;
        let within = self.target.generation.as_ref().map(|name| format!(" of generation {name}"));
        let missing = format!(
            "there is no transaction {xid} in the archived WAL{}",
            within.unwrap_or_default()
        );
        let locked = search.locked.iter().find_map(|chunk| self.window_ending_with(*chunk));
        let (kind, reason) = if search.found.iter().any(|it| it.record.commit_time.is_none()) {
            (ErrorKind::Failed, format!("transaction {xid} was rolled back, and changed nothing"))
        } else if locked.is_some() {
            let advice = "WAL is encrypted for other keys; give its key with --identity FILE";
            (ErrorKind::Failed, format!("{missing} that can be read: {advice}"))
        } else if let Some(problem) = search.problems.iter().chain(&self.catalog.problems).next() {
            (ErrorKind::Damaged, format!("{missing} that can be read: {problem}"))
        } else if self.catalog.windows.is_empty() {
            let advice = "only the backups of `archiver list` can be restored";
            (
                ErrorKind::Failed,
                format!("cannot find transaction {xid}: no WAL is archived, so {advice}"),
            )
        } else {
            (
                ErrorKind::Failed,
                format!("{missing}; `archiver history` shows those there are, and the gaps"),
            )
        };
        Refusal { kind, reason, choices: Vec::new() }
    }
}

/// Each generation counts its own XIDs, and a rollback uses them a second time within one.
fn several_transactions(xid: u32, candidates: &[Candidate]) -> Refusal {
    let is_first =
        |(at, it): &(usize, &Candidate)| !candidates[..*at].iter().any(|x| x.is_same(it));
    let distinct: Vec<_> = candidates.iter().enumerate().filter(is_first).map(|it| it.1).collect();
    let choice = |it: &&Candidate| {
        let generation = it.window.generation();
        let select = match distinct.iter().filter(|x| x.window.generation() == generation).count() {
            1 => Select::Before(xid),
            _ => Select::Time(it.time - TimeDelta::milliseconds(1)),
        };
        Choice {
            description: format!(
                "before the one of {}, generation {generation}",
                Stamp::from(it.time)
            ),
            target: Target { select, generation: Some(generation.into()), keys: Vec::new() },
        }
    };
    let choices: Vec<_> = distinct.iter().map(choice).collect();
    let how = match choices.iter().all(|it| it.target.select == Select::Before(xid)) {
        true => "choose with --generation",
        false => "the primary was rolled back and used it again, so choose by time",
    };
    let reason = format!("more than one transaction has the XID {xid}; {how}");
    Refusal { kind: ErrorKind::Usage, reason, choices }
}
