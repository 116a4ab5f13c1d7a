//! Finds where a position lies among the WAL's commit records. Pure: chunks in, a stop point out.
//!
//! The scan goes through the [`Phase`]s in order, driven by two kinds of event: the commit record of
//! a Postgres transaction, and the boundary of a zeropg commit, which may hold several transactions.

use anyhow::Result;
use serde::Serialize;

use crate::{
    catalog::{target::Position, window::Base},
    commit::Point,
    pipeline::chunks::Chunks,
    postgres::{
        lsn::Lsn,
        records::{MAX_PARTIAL_RECORD, Record, RecordReader},
        wal::WalLayout,
    },
    secondary::wal::header::{CommitBoundary, Header},
    time::{self, Time},
};

/// Where a restore stops, and the first transaction that it leaves out.
#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct StopPoint {
    pub stopped_at: TransactionEnd,
    pub next: Option<TransactionEnd>,
}

#[derive(Debug, Clone, Copy, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct TransactionEnd {
    #[serde(serialize_with = "time::serialize")]
    pub time: Time,
    pub lsn: Lsn,
    /// The last commit of the primary that is wholly in by then.
    pub commit_seq: u64,
    /// Whether there are transactions of a later commit too.
    pub past_commit: bool,
}

impl TransactionEnd {
    /// The same transaction, now known to be the last of a commit.
    fn closing(self, boundary: &CommitBoundary) -> Self {
        Self { commit_seq: boundary.commit_seq, past_commit: false, ..self }
    }
}

impl std::fmt::Display for TransactionEnd {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let place = if self.past_commit { "after commit" } else { "commit" };
        write!(f, "{}, LSN {}, {place} {}", time::Stamp::from(self.time), self.lsn, self.commit_seq)
    }
}

#[derive(Clone, Copy)]
enum Phase {
    /// What is read may still be before the position.
    Including,
    /// The stop point is known. The next transaction is the first that is left out.
    FindingNext,
    /// That one is known too. What follows it tells whether it ends a commit.
    NumberingNext(TransactionEnd),
    Done(TransactionEnd),
    /// The follower did not see the wanted commit end. This is the next one that it saw.
    Overshot(u64),
}

pub(super) enum ScanEnd {
    /// `base_wal_end` is where the base's own whole records end.
    Found { stop_point: StopPoint, base_wal_end: Lsn },
    /// The wanted commit ends somewhere between these two.
    BoundaryUnseen { before: u64, after: u64 },
    /// The WAL that could be read ends with this commit, before the position.
    EndsEarly(Point),
}

pub(super) struct Scan {
    position: Position,
    phase: Phase,
    records: RecordReader,
    /// All up to here is included, since the base's files may hold it already.
    included_to: Lsn,
    /// Where the base's commit ends, and its last whole record so far.
    base_end: Lsn,
    base_wal_end: Lsn,
    /// The last commit known to be whole.
    reached: Point,
    last_included: TransactionEnd,
}

impl Scan {
    pub fn new(position: Position, base: &Base, layout: WalLayout) -> Self {
        let (from, start) = (base.from.clone().unwrap_or(base.backup.point()), base.chunks.lsn);
        // A later transaction can have the same time, but no later one the same number or LSN.
        let base_is_target =
            position.compare(&from).is_eq() && !matches!(position, Position::Time(_));
        let (time, commit_seq) = (from.committed_at, from.commit_seq);
        Self {
            position,
            phase: if base_is_target { Phase::FindingNext } else { Phase::Including },
            records: RecordReader::new(layout, start),
            included_to: from.lsn,
            base_end: base.backup.point().lsn,
            base_wal_end: start,
            reached: from,
            last_included: TransactionEnd { time, lsn: start, commit_seq, past_commit: false },
        }
    }

    pub fn is_done(&self) -> bool {
        matches!(self.phase, Phase::Done(_) | Phase::Overshot(_))
    }

    /// Reads one chunk. Returns what is wrong with its records, if anything.
    pub fn read(&mut self, header: &Header, wal: Chunks) -> Result<Option<String>> {
        let (mut boundaries, mut address) = (header.commits.iter().peekable(), header.start_lsn);
        for piece in wal {
            let (piece, mut records) = (piece?, Vec::new());
            self.records.push(address, &piece, |record| records.push(record));
            address.0 += piece.len() as u64;
            for record in records {
                while let Some(boundary) = boundaries.next_if(|it| it.end_lsn < record.end) {
                    self.on_boundary(boundary);
                }
                self.on_record(record);
            }
        }
        let stop = self.records.whole_to();
        if stop < header.end_lsn {
            return Ok(Some(format!("WAL chunk {} has a bad record at {stop}", header.number)));
        }
        boundaries.for_each(|boundary| self.on_boundary(boundary));
        if let Some(later) =
            header.reached.as_ref().filter(|it| it.commit_seq > self.reached.commit_seq)
        {
            self.reached = later.clone();
        }
        Ok(None)
    }

    fn on_record(&mut self, record: Record) {
        if record.end <= self.base_end {
            self.base_wal_end = record.end;
        }
        if record.end <= self.included_to {
            self.last_included.lsn = record.end;
            return;
        }
        let Some(time) = record.commit_time else { return };
        let end = TransactionEnd { time, lsn: record.end, past_commit: true, ..self.last_included };
        let is_before = match self.position {
            Position::Time(position) => time <= position,
            Position::Lsn(position) => record.end <= position,
            Position::Seq(_) => true,
        };
        match self.phase {
            Phase::Including if is_before => self.last_included = end,
            Phase::Including | Phase::FindingNext => self.phase = Phase::NumberingNext(end),
            Phase::NumberingNext(next) => self.phase = Phase::Done(next),
            Phase::Done(_) | Phase::Overshot(_) => {}
        }
    }

    fn on_boundary(&mut self, boundary: &CommitBoundary) {
        let (seq, last) = (boundary.commit_seq, self.last_included);
        match (self.phase, self.position) {
            _ if seq <= last.commit_seq => {}
            (Phase::Including, Position::Seq(wanted)) if seq > wanted => {
                self.phase = Phase::Overshot(seq)
            }
            (Phase::Including, Position::Seq(wanted)) => {
                self.last_included =
                    TransactionEnd { lsn: boundary.end_lsn, ..last.closing(boundary) };
                if seq == wanted {
                    self.phase = Phase::FindingNext;
                }
            }
            // A commit with no transaction of its own may lie after the position, and is left out.
            (Phase::Including, _) if last.past_commit => {
                self.last_included = last.closing(boundary)
            }
            (Phase::NumberingNext(next), _) => self.phase = Phase::Done(next.closing(boundary)),
            _ => {}
        }
    }

    pub fn finish(self) -> ScanEnd {
        let reaches_position = self.position.compare(&self.reached).is_ge()
            && !matches!(self.position, Position::Seq(_));
        let next = match self.phase {
            Phase::Overshot(after) => {
                return ScanEnd::BoundaryUnseen { before: self.last_included.commit_seq, after };
            }
            _ if self.records.whole_to().0 + MAX_PARTIAL_RECORD < self.included_to.0 => {
                return ScanEnd::EndsEarly(self.reached);
            }
            Phase::Including if !reaches_position => return ScanEnd::EndsEarly(self.reached),
            Phase::Including | Phase::FindingNext => None,
            Phase::NumberingNext(next) | Phase::Done(next) => Some(next),
        };
        let stop_point = StopPoint { stopped_at: self.last_included, next };
        ScanEnd::Found { stop_point, base_wal_end: self.base_wal_end }
    }
}
