//! Cuts the primary's WAL into the chunks that continue the chain. Pure: bytes in, chunks out.

use std::collections::VecDeque;

use super::gap::GapReason;
use crate::{
    commit::Point,
    postgres::{
        lsn::Lsn,
        records::{Record, RecordId, RecordReader},
    },
    primary::manifest::Manifest,
    secondary::wal::header::{CommitBoundary, Header, LastRecord, SourceObjects},
    time::Time,
};

/// Where a chunk is closed, at the next record's end.
const CHUNK_BYTES: u64 = 4 << 20;
/// A chunk holds whole records, and is built in memory.
const MAX_RECORD_BYTES: u64 = 128 << 20;

/// The WAL of one chunk, and its header but for `number` and `previous`.
pub(super) struct Draft {
    pub header: Header,
    pub wal: Vec<u8>,
}

pub(super) struct Copier {
    /// The last chunk, or for a new window an empty one at its start.
    last_chunk: Header,
    /// The chain's last record, while it is being compared with the primary's.
    overlap: Option<(LastRecord, crc32fast::Hasher)>,
    /// Where the next byte that is pushed belongs.
    next: Lsn,
    records: RecordReader,
    last_record: Option<Record>,
    /// The last record of the window's first base, until it has been seen in the primary's WAL.
    base_record: Option<RecordId>,
    /// The WAL from the last chunk's end on.
    wal: Vec<u8>,
    pending_boundaries: VecDeque<CommitBoundary>,
    chunk_boundaries: Vec<CommitBoundary>,
}

impl Copier {
    pub fn new(last_chunk: &Header, manifest: &Manifest) -> Result<Self, GapReason> {
        let commit = &manifest.commit;
        let reached = last_chunk.reached.as_ref().map(|point| point.commit_seq);
        if commit.generation != last_chunk.window.generation {
            return Err(GapReason::NewGeneration(commit.generation.clone()));
        }
        if manifest.layout != Some(last_chunk.window.layout) {
            return Err(GapReason::NewLayout);
        }
        if reached >= Some(commit.commit_seq) || manifest.end_lsn() < Some(last_chunk.end_lsn) {
            return Err(GapReason::RolledBack(commit.commit_seq));
        }
        // While the manifest only grows, its history needs no second look.
        let has_grown = last_chunk.source.as_ref().is_some_and(|source| {
            source.snapshot == manifest.snapshot
                && source.segment.as_ref().is_none_or(|last| manifest.segments.contains(last))
        });
        let overlap = last_chunk.last_record.filter(|_| !has_grown);
        let previous = last_chunk.last_record.map(|record| record.start_lsn);
        let is_new = |boundary: &CommitBoundary| {
            Some(boundary.commit_seq) > reached && boundary.end_lsn >= last_chunk.end_lsn
        };
        let boundaries = manifest.commit_ends().map(|(commit_seq, end_lsn)| CommitBoundary {
            commit_seq,
            end_lsn,
            crc: None,
        });
        Ok(Self {
            last_chunk: last_chunk.clone(),
            overlap: overlap.map(|record| (record, crc32fast::Hasher::new())),
            next: overlap.map_or(last_chunk.end_lsn, |record| record.start_lsn),
            records: RecordReader::new(last_chunk.window.layout, last_chunk.end_lsn)
                .after(previous),
            last_record: None,
            base_record: last_chunk
                .window
                .base
                .last_record
                .filter(|last| last.end_lsn > last_chunk.end_lsn),
            wal: Vec::new(),
            pending_boundaries: boundaries.filter(is_new).collect(),
            chunk_boundaries: Vec::new(),
        })
    }

    /// Where it needs the primary's WAL from.
    pub fn next(&self) -> Lsn {
        self.next
    }

    /// Takes the WAL at `address`, and returns a chunk if one is full.
    pub fn push(&mut self, address: Lsn, bytes: &[u8]) -> Result<Option<Draft>, GapReason> {
        if address > self.next && address <= self.last_chunk.end_lsn {
            // The last record's file is gone. The next record's link back to it must do.
            (self.overlap, self.next) = (None, address);
        }
        let Some(already_read) = self.next.0.checked_sub(address.0) else {
            return Err(self.compacted());
        };
        let bytes = bytes.get(already_read as usize..).unwrap_or_default();
        let old = self.last_chunk.end_lsn.0.saturating_sub(self.next.0).min(bytes.len() as u64);
        let (old, mut new) = bytes.split_at(old as usize);
        self.check_overlap(old)?;
        self.pass_boundaries();
        while !new.is_empty() {
            let to_boundary = self
                .pending_boundaries
                .front()
                .map_or(u64::MAX, |boundary| boundary.end_lsn.0 - self.next.0);
            let (piece, rest) = new.split_at(to_boundary.min(new.len() as u64) as usize);
            self.records.push(self.next, piece, |record| {
                self.base_record.take_if(|wanted| *wanted == record.id());
                self.last_record = Some(record);
            });
            self.wal.extend_from_slice(piece);
            self.next.0 += piece.len() as u64;
            self.pass_boundaries();
            new = rest;
        }
        self.check_records()?;
        self.check_base(self.records.whole_to())?;
        let whole_to = self.records.whole_to();
        if self.next.0.saturating_sub(whole_to.0) > MAX_RECORD_BYTES {
            return Err(GapReason::RecordTooLarge(whole_to, MAX_RECORD_BYTES >> 20));
        }
        let is_full =
            whole_to.0 - self.last_chunk.end_lsn.0 >= CHUNK_BYTES && whole_to <= self.next;
        Ok(is_full.then(|| self.cut()))
    }

    /// The chunk that ends with the manifest.
    pub fn finish(mut self, manifest: &Manifest, observed_at: Time) -> Result<Draft, GapReason> {
        if manifest.end_lsn() != Some(self.next) || self.records.whole_to() > self.next {
            return Err(self.compacted());
        }
        self.check_base(Lsn::MAX)?;
        self.pass_boundaries();
        let Draft { mut header, wal } = self.cut();
        header.reached = Some(Point {
            generation: manifest.commit.generation.clone(),
            commit_seq: manifest.commit.commit_seq,
            committed_at: manifest.commit.committed_at.time(),
            lsn: header.end_lsn,
        });
        let (snapshot, segment) = (manifest.snapshot.clone(), manifest.segments.last().cloned());
        header.source = Some(SourceObjects { snapshot, segment });
        header.observed_at = Some(observed_at.into());
        Ok(Draft { header, wal })
    }

    fn check_overlap(&mut self, old: &[u8]) -> Result<(), GapReason> {
        self.next.0 += old.len() as u64;
        self.overlap.iter_mut().for_each(|(_, crc)| crc.update(old));
        let done = self.overlap.take_if(|_| self.next >= self.last_chunk.end_lsn);
        if done.is_some_and(|(record, crc)| crc.finalize() != record.crc32) {
            return Err(GapReason::OtherHistory(self.last_chunk.end_lsn));
        }
        Ok(())
    }

    fn check_records(&self) -> Result<(), GapReason> {
        let Some(stop) = self.records.break_before(self.next) else { return Ok(()) };
        Err(GapReason::BadRecord(self.records.whole_to(), stop.reason))
    }

    fn check_base(&self, read_to: Lsn) -> Result<(), GapReason> {
        let Some(missed) = self.base_record.filter(|it| it.end_lsn <= read_to) else {
            return Ok(());
        };
        Err(GapReason::OtherHistoryThanBase(missed.end_lsn))
    }

    /// A commit ends with its last whole record.
    fn pass_boundaries(&mut self) {
        while let Some(boundary) =
            self.pending_boundaries.pop_front_if(|boundary| boundary.end_lsn <= self.next)
        {
            let crc = self.last_record.map(|record| record.crc);
            self.chunk_boundaries.push(CommitBoundary {
                end_lsn: self.records.whole_to(),
                crc,
                ..boundary
            });
        }
    }

    fn cut(&mut self) -> Draft {
        let (start_lsn, end_lsn) = (self.last_chunk.end_lsn, self.records.whole_to());
        let rest = self.wal.split_off((end_lsn.0 - start_lsn.0) as usize);
        let wal = std::mem::replace(&mut self.wal, rest);
        let last_record =
            self.last_record.filter(|it| it.start >= start_lsn).map(|record| LastRecord {
                start_lsn: record.start,
                crc32: crc32fast::hash(&wal[(record.start.0 - start_lsn.0) as usize..]),
            });
        (self.last_chunk.start_lsn, self.last_chunk.end_lsn, self.last_chunk.source) =
            (start_lsn, end_lsn, None);
        self.last_chunk.commits = std::mem::take(&mut self.chunk_boundaries);
        self.last_chunk.last_record = last_record.or(self.last_chunk.last_record);
        Draft { header: self.last_chunk.clone(), wal }
    }

    fn compacted(&self) -> GapReason {
        GapReason::Compacted(self.next.max(self.last_chunk.end_lsn))
    }
}
