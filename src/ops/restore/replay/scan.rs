//! Finds where a target lies among the WAL's commit records. Pure: chunks in, a landing out.

use anyhow::{Result, bail};
use serde::Serialize;

use super::Target;
use crate::{
    commit::Point,
    entry::Entry,
    error::damaged,
    postgres::{
        lsn::Lsn,
        records::{Record, RecordReader},
        wal::WalLayout,
    },
    secondary::wal::chunk::{CommitBoundary, Header},
    time::{self, Time},
};

/// Where a restore stops, and the first transaction that it leaves out.
#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct StopPoint {
    pub stopped_at: TransactionEnd,
    pub next: Option<TransactionEnd>,
}

/// The end of a transaction.
#[derive(Debug, Clone, Serialize)]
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

impl std::fmt::Display for TransactionEnd {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let (at, place) = (
            time::Stamp::from(self.time),
            if self.past_commit { "after commit" } else { "commit" },
        );
        write!(f, "{at}, LSN {}, {place} {}", self.lsn, self.commit_seq)
    }
}

pub(crate) struct Scan {
    target: Target,
    records: RecordReader,
    /// The last commit known to be whole. At first that is the base's.
    reached: Point,
    base_end: Lsn,
    /// Where the base's whole records end.
    shared_to: Lsn,
    /// The last transaction or commit that the target includes, and the first that it does not.
    last_in: TransactionEnd,
    first_out: Option<TransactionEnd>,
    /// Set once nothing later can be in.
    is_settled: bool,
    /// Set once nothing later can change the report.
    is_done: bool,
    /// The commits whose ends were seen on either side of a wanted one that was not.
    skipped_between: Option<(u64, u64)>,
}

impl Scan {
    pub fn new(target: Target, base: &Entry, layout: WalLayout, start: Lsn) -> Self {
        let reached = base.point();
        let (time, commit_seq) = (reached.committed_at, reached.commit_seq);
        Self {
            is_settled: target.compare(commit_seq, time, reached.lsn).is_eq()
                && !matches!(target, Target::Time(_)),
            target,
            records: RecordReader::new(layout, start),
            base_end: reached.lsn,
            reached,
            shared_to: start,
            last_in: TransactionEnd { time, lsn: start, commit_seq, past_commit: false },
            first_out: None,
            is_done: false,
            skipped_between: None,
        }
    }

    pub fn is_done(&self) -> bool {
        self.is_done
    }

    pub fn read(&mut self, header: &Header, wal: &[u8]) -> Result<(), String> {
        let mut records = Vec::new();
        self.records.push(header.start_lsn, wal, |record| records.push(record));
        if self.records.whole_to() < header.end_lsn {
            return Err(format!(
                "WAL chunk {} has a bad record at {}",
                header.number,
                self.records.whole_to()
            ));
        }
        let mut marks = header.commits.iter().peekable();
        for record in records {
            while let Some(mark) = marks.next_if(|mark| mark.end_lsn < record.end) {
                self.mark(mark);
            }
            self.record(record);
        }
        marks.for_each(|mark| self.mark(mark));
        self.reached = header
            .reached
            .iter()
            .chain([&self.reached])
            .max_by_key(|it| it.commit_seq)
            .unwrap_or(&self.reached)
            .clone();
        Ok(())
    }

    fn record(&mut self, record: Record) {
        if record.end <= self.base_end {
            (self.shared_to, self.last_in.lsn) = (record.end, record.end);
            return;
        }
        let Some(time) = record.commit_time.filter(|_| !self.is_done) else { return };
        let moment = TransactionEnd { time, lsn: record.end, past_commit: true, ..self.last_in };
        let is_in = match self.target {
            _ if self.is_settled => false,
            Target::Time(target) => time <= target,
            Target::Lsn(target) => record.end <= target,
            Target::Seq(_) => true,
        };
        if is_in {
            self.last_in = moment;
        } else {
            self.is_settled = true;
            self.is_done = self.first_out.is_some();
            self.first_out.get_or_insert(moment);
        }
    }

    fn mark(&mut self, mark: &CommitBoundary) {
        if self.is_done || mark.commit_seq <= self.last_in.commit_seq {
            return;
        }
        let whole = |moment: &TransactionEnd| TransactionEnd {
            commit_seq: mark.commit_seq,
            past_commit: false,
            ..*moment
        };
        match (&mut self.first_out, self.target) {
            (Some(out), _) => (*out, self.is_done) = (whole(out), true),
            (None, _) if self.is_settled => {}
            (None, Target::Seq(seq)) if mark.commit_seq > seq => {
                (self.skipped_between, self.is_done) =
                    (Some((self.last_in.commit_seq, mark.commit_seq)), true);
            }
            (None, Target::Seq(seq)) => {
                self.last_in = TransactionEnd { lsn: mark.end_lsn, ..whole(&self.last_in) };
                self.is_settled = mark.commit_seq == seq;
            }
            // A commit with no transaction of its own may lie after the target.
            (None, _) if self.last_in.past_commit => self.last_in = whole(&self.last_in),
            (None, _) => {}
        }
    }

    /// The landing, and where the base's whole records end. `broken` is what ended the reading.
    pub fn finish(self, broken: Option<String>) -> Result<(StopPoint, Lsn)> {
        let (target, reached) = (self.target, &self.reached);
        if let Some((before, after)) = self.skipped_between {
            bail!(
                "cannot restore to {target}: the follower did not see where it ends; commits \
                 {before} and {after} can be restored, and any time between them with --to-time"
            );
        }
        let is_reached =
            target.compare(reached.commit_seq, reached.committed_at, reached.lsn).is_ge();
        let is_whole = self.is_settled || is_reached && !matches!(target, Target::Seq(_));
        let has_base = broken.is_none() || self.records.whole_to().0 + 64 >= self.base_end.0;
        if !(is_whole && has_base) {
            let problem = broken.unwrap_or_else(|| "the WAL ends before it".into());
            return Err(damaged!(
                "cannot restore to {target}: {problem}; the last point before that can be restored \
                 is {reached}"
            ));
        }
        Ok((StopPoint { stopped_at: self.last_in, next: self.first_out }, self.shared_to))
    }
}
