//! Cuts the primary's WAL into the chunks that continue the chain. Pure: bytes in, chunks out.

use std::collections::VecDeque;

use crate::{
    commit::Point,
    postgres::{
        lsn::Lsn,
        records::{Record, RecordId, RecordReader},
    },
    primary::manifest::Manifest,
    secondary::wal::chunk::{Anchor, CommitBoundary, Header, Source},
};

/// Where a chunk is closed, at the next record's end.
const CHUNK_BYTES: u64 = 4 << 20;

/// Why the primary's WAL does not continue the chain.
pub(crate) type GapReason = String;

/// The WAL of one chunk, and its header but for `number` and `previous`.
pub(crate) type Draft = (Header, Vec<u8>);

pub(crate) struct Copier {
    /// The last chunk, or for a new window an empty one at its start.
    tip: Header,
    /// The chain's last record, while it is being compared with the primary's.
    anchor: Option<(Anchor, crc32fast::Hasher)>,
    /// Where the next byte that is pushed belongs.
    next: Lsn,
    records: RecordReader,
    last_record: Option<Record>,
    /// The last record of the window's first base, until it has been seen in the primary's WAL.
    base_record: Option<RecordId>,
    /// The WAL from the tip's end on.
    wal: Vec<u8>,
    ahead: VecDeque<CommitBoundary>,
    passed: Vec<CommitBoundary>,
}

impl Copier {
    pub fn new(tip: &Header, manifest: &Manifest) -> Result<Self, GapReason> {
        let commit = &manifest.commit;
        let reached = tip.reached.as_ref().map(|point| point.commit_seq);
        if commit.generation != tip.window.generation {
            return Err(format!("the primary started generation {}", commit.generation));
        }
        if manifest.layout != Some(tip.window.layout) {
            return Err("the primary's WAL changed its layout".into());
        }
        if reached >= Some(commit.commit_seq) || manifest.end_lsn() < Some(tip.end_lsn) {
            return Err(format!("the primary was rolled back to commit {}", commit.commit_seq));
        }
        // While the manifest only grows, its history needs no second look.
        let has_grown = tip.source.as_ref().is_some_and(|source| {
            source.snapshot == manifest.snapshot
                && source.segment.as_ref().is_none_or(|last| manifest.segments.contains(last))
        });
        let anchor = tip.last_record.filter(|_| !has_grown);
        let previous = tip.last_record.map(|record| record.start_lsn);
        let is_new =
            |mark: &CommitBoundary| Some(mark.commit_seq) > reached && mark.end_lsn >= tip.end_lsn;
        let marks = manifest.commit_ends().map(|(commit_seq, end_lsn)| CommitBoundary {
            commit_seq,
            end_lsn,
            crc: None,
        });
        Ok(Self {
            tip: tip.clone(),
            anchor: anchor.map(|anchor| (anchor, crc32fast::Hasher::new())),
            next: anchor.map_or(tip.end_lsn, |anchor| anchor.start_lsn),
            records: RecordReader::new(tip.window.layout, tip.end_lsn).after(previous),
            last_record: None,
            base_record: tip.window.base.last_record.filter(|last| last.end_lsn > tip.end_lsn),
            wal: Vec::new(),
            ahead: marks.filter(is_new).collect(),
            passed: Vec::new(),
        })
    }

    /// Where it needs the primary's WAL from.
    pub fn next(&self) -> Lsn {
        self.next
    }

    /// Takes the WAL at `address`, and returns a chunk if one is full.
    pub fn push(&mut self, address: Lsn, bytes: &[u8]) -> Result<Option<Draft>, GapReason> {
        if address > self.next && address <= self.tip.end_lsn {
            // The last record's file is gone. The next record's link back to it must do.
            (self.anchor, self.next) = (None, address);
        }
        let Some(seen) = self.next.0.checked_sub(address.0) else { return Err(self.gone()) };
        let bytes = bytes.get(seen as usize..).unwrap_or_default();
        let old = self.tip.end_lsn.0.saturating_sub(self.next.0).min(bytes.len() as u64);
        let (old, mut new) = bytes.split_at(old as usize);
        self.compare(old)?;
        self.pass_marks();
        while !new.is_empty() {
            let to_mark = self.ahead.front().map_or(u64::MAX, |mark| mark.end_lsn.0 - self.next.0);
            let (piece, rest) = new.split_at(to_mark.min(new.len() as u64) as usize);
            self.records.push(self.next, piece, |record| {
                self.base_record.take_if(|wanted| *wanted == record.id());
                self.last_record = Some(record);
            });
            self.wal.extend_from_slice(piece);
            self.next.0 += piece.len() as u64;
            self.pass_marks();
            new = rest;
        }
        self.check_records()?;
        self.check_base(self.records.whole_to())?;
        let whole_to = self.records.whole_to();
        let is_full = whole_to.0 - self.tip.end_lsn.0 >= CHUNK_BYTES && whole_to <= self.next;
        Ok(is_full.then(|| self.cut()))
    }

    /// The chunk that ends with the manifest.
    pub fn finish(mut self, manifest: &Manifest) -> Result<Draft, GapReason> {
        if manifest.end_lsn() != Some(self.next) || self.records.whole_to() > self.next {
            return Err(self.gone());
        }
        self.check_base(Lsn::MAX)?;
        self.pass_marks();
        let (mut header, wal) = self.cut();
        header.reached = Some(Point {
            generation: manifest.commit.generation.clone(),
            commit_seq: manifest.commit.commit_seq,
            committed_at: manifest.commit.committed_at.time(),
            lsn: header.end_lsn,
        });
        let (snapshot, segment) = (manifest.snapshot.clone(), manifest.segments.last().cloned());
        header.source = Some(Source { snapshot, segment });
        Ok((header, wal))
    }

    fn compare(&mut self, old: &[u8]) -> Result<(), GapReason> {
        self.next.0 += old.len() as u64;
        self.anchor.iter_mut().for_each(|(_, crc)| crc.update(old));
        let compared = self.anchor.take_if(|_| self.next >= self.tip.end_lsn);
        if compared.is_some_and(|(anchor, crc)| crc.finalize() != anchor.crc32) {
            return Err(format!("the primary has another history before {}", self.tip.end_lsn));
        }
        Ok(())
    }

    fn check_records(&self) -> Result<(), GapReason> {
        let Some(stop) = self.records.break_before(self.next) else { return Ok(()) };
        Err(format!("the primary's WAL stops at {}: {}", self.records.whole_to(), stop.reason))
    }

    fn check_base(&self, read_to: Lsn) -> Result<(), GapReason> {
        let Some(missed) = self.base_record.filter(|it| it.end_lsn <= read_to) else {
            return Ok(());
        };
        Err(format!("the primary has another history than the base before {}", missed.end_lsn))
    }

    /// A commit ends with its last whole record.
    fn pass_marks(&mut self) {
        while let Some(mark) = self.ahead.pop_front_if(|mark| mark.end_lsn <= self.next) {
            let crc = self.last_record.map(|record| record.crc);
            self.passed.push(CommitBoundary { end_lsn: self.records.whole_to(), crc, ..mark });
        }
    }

    fn cut(&mut self) -> Draft {
        let (start_lsn, end_lsn) = (self.tip.end_lsn, self.records.whole_to());
        let rest = self.wal.split_off((end_lsn.0 - start_lsn.0) as usize);
        let wal = std::mem::replace(&mut self.wal, rest);
        let last_record =
            self.last_record.filter(|it| it.start >= start_lsn).map(|record| Anchor {
                start_lsn: record.start,
                crc32: crc32fast::hash(&wal[(record.start.0 - start_lsn.0) as usize..]),
            });
        self.tip = Header {
            start_lsn,
            end_lsn,
            commits: std::mem::take(&mut self.passed),
            last_record: last_record.or(self.tip.last_record),
            source: None,
            ..self.tip.clone()
        };
        (self.tip.clone(), wal)
    }

    fn gone(&self) -> GapReason {
        format!("the primary no longer holds the WAL from {}", self.next.max(self.tip.end_lsn))
    }
}
