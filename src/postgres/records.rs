//! Reads WAL records from a byte stream, in constant memory, and checks them as replay would.

use chrono::{DateTime, TimeDelta};
use serde::{Deserialize, Serialize};

use super::{
    PAGE, field,
    lsn::Lsn,
    u16_at, u32_at, u64_at,
    version::{LAYOUTS, Layout},
    wal::{WalLayout, is_own_page},
};
use crate::time::Time;

/// How far a dead writer's last segment may reach past its last record.
pub(crate) const MAX_PARTIAL_RECORD: u64 = 64;

const HEADER: usize = 24;
/// The header, and enough of the body to hold a commit's time.
const HEAD: usize = HEADER + 24;
const CONTINUES_RECORD: u16 = 0x0001;
const ABANDONS_RECORD: u16 = 0x0008;
const POSTGRES_EPOCH: i64 = 946_684_800;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Record {
    pub start: Lsn,
    /// Where the record before it starts.
    pub previous: Lsn,
    /// Where the next record may start.
    pub end: Lsn,
    /// When the transaction committed, if this is a commit record.
    pub commit_time: Option<Time>,
    pub crc: u32,
}

/// Tells a record from one that another history has in the same place.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct RecordId {
    pub end_lsn: Lsn,
    pub crc: u32,
}

impl Record {
    pub fn id(self) -> RecordId {
        RecordId { end_lsn: self.end, crc: self.crc }
    }
}

/// Why the log ends.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Break {
    pub reason: &'static str,
    /// How far the reader had come when it could tell.
    pub seen_at: Lsn,
}

#[derive(Clone)]
pub(crate) struct RecordReader {
    layout: WalLayout,
    position: u64,
    /// The end of the last whole record, with its padding.
    whole_to: u64,
    previous: Option<u64>,
    /// The magic number that every page must have. The first page sets it, unless it was given.
    magic: Option<u16>,
    page_header: Vec<u8>,
    start: u64,
    /// The start of the record that is being read, or all of it if its body is kept.
    head: Vec<u8>,
    keeps_body: fn(u8) -> bool,
    read: u64,
    crc: u32,
    broken: Option<Break>,
}

impl RecordReader {
    /// `start` is where a record begins, or the page whose first record it is.
    pub fn new(layout: WalLayout, start: Lsn) -> Self {
        Self {
            layout,
            position: start.0,
            whole_to: start.0,
            previous: None,
            magic: None,
            page_header: Vec::new(),
            start: start.0,
            head: Vec::new(),
            keeps_body: |_| false,
            read: 0,
            crc: 0,
            broken: None,
        }
    }

    /// Demands that the first record links back to the one at `previous`.
    pub fn after(self, previous: Option<Lsn>) -> Self {
        Self { previous: previous.map(|lsn| lsn.0), ..self }
    }

    /// Demands that every page is of this version of Postgres.
    pub fn written_by(self, version: &Layout) -> Self {
        Self { magic: Some(version.wal_magic), ..self }
    }

    /// Keeps the whole records of the resource managers that `keeps_body` chooses.
    pub fn keeping_bodies(self, keeps_body: fn(u8) -> bool) -> Self {
        Self { keeps_body, ..self }
    }

    pub fn whole_to(&self) -> Lsn {
        Lsn(self.whole_to)
    }

    /// Where the next byte that it wants lies.
    pub fn position(&self) -> Lsn {
        Lsn(self.position.max(self.whole_to))
    }

    pub fn is_broken(&self) -> bool {
        self.broken.is_some()
    }

    /// Reads `bytes`, which lie at `address`. What was read before is skipped; bytes past a hole,
    /// or past a break, are ignored.
    pub fn push(&mut self, address: Lsn, bytes: &[u8], mut found: impl FnMut(Record)) {
        self.push_with_bodies(address, bytes, |record, _, _| found(record));
    }

    /// [`Self::push`], with each record's bytes, which are empty unless its body is kept, and the
    /// version that wrote it. Until a page's header has told that, it is taken to be the newest.
    pub fn push_with_bodies(
        &mut self,
        address: Lsn,
        bytes: &[u8],
        mut found: impl FnMut(Record, &[u8], &'static Layout),
    ) {
        while self.broken.is_none() {
            self.position = self.position.max(self.whole_to);
            let offset = self.position.checked_sub(address.0);
            let Some(offset) = offset.filter(|offset| *offset < bytes.len() as u64) else { return };
            let rest = &bytes[offset as usize..];
            let in_page = (self.position % PAGE as u64) as usize;
            let rest = &rest[..rest.len().min(PAGE - in_page)];
            let outcome = match self.layout.header_bytes(Lsn(self.position)).checked_sub(in_page) {
                Some(missing @ 1..) => self.read_page_header(rest, missing),
                _ => self.read_record(rest, &mut found),
            };
            let seen_at = Lsn(self.position);
            self.broken = outcome.err().map(|reason| Break { reason, seen_at });
        }
    }

    /// Why replay would stop short of `end`, where the writer said that its log ends.
    ///
    /// The log may end inside a record, or one record header past its last record: a writer
    /// flushes such tails, and they hold no commit.
    pub fn break_before(&self, end: Lsn) -> Option<Break> {
        let ran_out = Break { reason: "the WAL is missing", seen_at: Lsn(self.position + 1) };
        let stop = self.broken.unwrap_or(ran_out);
        let crosses_page = self.whole_to.next_multiple_of(PAGE as u64) < end.0;
        let slack = HEADER + if crosses_page { self.layout.header_bytes(end) } else { 0 };
        (stop.seen_at <= end && self.whole_to + (slack as u64) < end.0).then_some(stop)
    }

    fn read_page_header(&mut self, bytes: &[u8], missing: usize) -> Result<(), &'static str> {
        let count = missing.min(bytes.len());
        let page = Lsn(self.position).page();
        self.page_header.extend(&bytes[..count]);
        self.position += count as u64;
        if count < missing {
            return Ok(());
        }
        let header = std::mem::take(&mut self.page_header);
        let magic = u16_at(&header, 0);
        if !is_own_page(&header, page) || *self.magic.get_or_insert(magic) != magic {
            return Err("a page has a wrong header");
        }
        let flags = u16_at(&header, 2);
        if flags & ABANDONS_RECORD != 0 {
            self.forget_record();
        }
        let owed = (self.read > 0).then(|| self.length().saturating_sub(self.read));
        let carried = (flags & CONTINUES_RECORD != 0).then(|| u32_at(&header, 16).into());
        if owed == carried { Ok(()) } else { Err("a page does not continue the record before it") }
    }

    fn read_record(
        &mut self,
        bytes: &[u8],
        found: &mut impl FnMut(Record, &[u8], &'static Layout),
    ) -> Result<(), &'static str> {
        if self.read == 0 {
            self.start = self.position;
        }
        let in_header = self.read < HEADER as u64;
        let goal = if in_header { HEADER as u64 } else { self.length() };
        let piece = &bytes[..(goal - self.read).min(bytes.len() as u64) as usize];
        let is_kept = !in_header && (self.keeps_body)(self.head[17]);
        let room = if is_kept { piece.len() } else { HEAD - self.head.len() };
        self.head.extend(&piece[..piece.len().min(room)]);
        self.read += piece.len() as u64;
        self.position += piece.len() as u64;
        if !in_header {
            self.crc = crc32c::crc32c_append(self.crc, piece);
        }
        if self.read < goal {
            return Ok(());
        }
        let follows = self.previous.is_none_or(|previous| previous == u64_at(&self.head, 8));
        if self.length() < HEADER as u64 || !follows {
            return Err("a record has a wrong header");
        }
        if self.read == self.length() {
            let version = self.magic.and_then(Layout::of_wal_magic);
            let record = self.finish_record()?;
            let bytes = if is_kept { &self.head[..] } else { &[] };
            found(record, bytes, version.unwrap_or(&LAYOUTS[LAYOUTS.len() - 1]));
            self.forget_record();
        }
        Ok(())
    }

    fn finish_record(&mut self) -> Result<Record, &'static str> {
        // The CRC covers the body, then the header up to the CRC itself.
        let crc = u32_at(&self.head, 20);
        if crc32c::crc32c_append(self.crc, &self.head[..20]) != crc {
            return Err("a record fails its checksum");
        }
        let (info, manager) = (self.head[16], self.head[17]);
        let switches_file = manager == 0 && info & 0xF0 == 0x40;
        let commits = manager == 1 && matches!(info & 0x70, 0x00 | 0x30);
        let alignment = if switches_file { self.layout.file_bytes } else { 8 };
        self.whole_to = self.position.next_multiple_of(alignment);
        self.previous = Some(self.start);
        let commit_time = commits.then(|| commit_time(&self.head[HEADER..])).flatten();
        let previous = Lsn(u64_at(&self.head, 8));
        Ok(Record { start: Lsn(self.start), previous, end: Lsn(self.whole_to), commit_time, crc })
    }

    fn length(&self) -> u64 {
        u32_at(&self.head, 0).into()
    }

    fn forget_record(&mut self) {
        self.head.clear();
        self.read = 0;
        self.crc = 0;
    }
}

/// A commit's body is a few tagged headers, the last of which announces the data; that starts
/// with microseconds since 2000.
fn commit_time(mut body: &[u8]) -> Option<Time> {
    loop {
        let (length, is_last) = match body.first()? {
            255 => (2, true),
            254 => (5, true),
            253 => (3, false),
            252 => (5, false),
            _ => return None,
        };
        body = body.get(length..)?;
        if is_last {
            let micros = TimeDelta::microseconds(i64::from_le_bytes(field(body.get(..8)?, 0)));
            return DateTime::from_timestamp(POSTGRES_EPOCH, 0)?.checked_add_signed(micros);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::postgres::synthetic::Log;

    /// A log of records of every size, from empty to several files long.
    fn random_log(rng: &mut fastrand::Rng) -> Log {
        let mut log = Log::new(WalLayout::new(1, 32 << 10).unwrap());
        for _ in 0..rng.usize(1..40) {
            let max_bytes = [8, 200, 9000, 70_000][rng.usize(..4)];
            match rng.u8(..10) {
                0 => log.switch_file(),
                1 => log.abandon(rng.usize(PAGE..3 * PAGE)),
                2..5 => log.commit(DateTime::from_timestamp_micros(rng.i64(0..1 << 52)).unwrap()),
                _ => log.data(&vec![rng.u8(..); rng.usize(..max_bytes)]),
            };
        }
        log.commit(Time::default());
        log
    }

    fn read(log: &Log, bytes: &[u8], rng: &mut fastrand::Rng) -> (Vec<Record>, RecordReader) {
        let (mut reader, mut found) = (RecordReader::new(log.layout, log.start), Vec::new());
        let mut at = 0;
        while at < bytes.len() {
            // Pieces may overlap what was read before.
            let from = at - rng.usize(..=at.min(50));
            let max_bytes = [3, 30, 20_000][rng.usize(..3)];
            at = bytes.len().min(at + rng.usize(1..max_bytes));
            reader.push(Lsn(log.start.0 + from as u64), &bytes[from..at], |it| found.push(it));
        }
        (found, reader)
    }

    #[test]
    fn every_record_is_found_however_the_bytes_arrive() {
        for seed in 0..300 {
            let rng = &mut fastrand::Rng::with_seed(seed);
            let log = random_log(rng);
            let (found, reader) = read(&log, &log.bytes, rng);
            assert_eq!(found, log.records, "seed {seed}");
            assert_eq!((reader.whole_to(), reader.break_before(log.end())), (log.end(), None));
        }
    }

    #[test]
    fn a_log_cut_anywhere_gives_its_whole_records_and_is_not_broken() {
        for seed in 0..300 {
            let rng = &mut fastrand::Rng::with_seed(seed);
            let log = random_log(rng);
            let length = rng.usize(..log.bytes.len()) / 8 * 8;
            let mut bytes = log.bytes.clone();
            bytes[length..].fill(0);
            let (found, reader) = read(&log, &bytes, rng);
            let end = Lsn(log.start.0 + length as u64);
            assert!(log.records.starts_with(&found), "seed {seed}");
            assert!(found.len() >= log.records.iter().filter(|it| it.end <= end).count());
            assert_eq!(reader.break_before(end), None, "seed {seed}");
        }
    }

    #[test]
    fn a_log_of_any_known_version_is_read_and_a_page_of_another_ends_it() {
        let mut log = Log::new(WalLayout::new(1, 32 << 10).unwrap());
        log.data(&[1; 3 * PAGE]);
        let rng = &mut fastrand::Rng::with_seed(0);
        for (version, other) in LAYOUTS.iter().zip(LAYOUTS.iter().cycle().skip(1)) {
            let mut bytes = log.bytes.clone();
            for page in bytes.chunks_mut(PAGE) {
                page[..2].copy_from_slice(&version.wal_magic.to_le_bytes());
            }
            assert_eq!(read(&log, &bytes, rng).0, log.records);
            bytes[PAGE..][..2].copy_from_slice(&other.wal_magic.to_le_bytes());
            assert!(read(&log, &bytes, rng).1.break_before(log.end()).is_some());
        }
    }

    #[test]
    fn a_flipped_bit_in_a_record_ends_the_log_before_it() {
        for seed in 0..300 {
            let rng = &mut fastrand::Rng::with_seed(seed);
            let log = random_log(rng);
            let hit = rng.usize(..log.records.len());
            // Records are aligned, so no page header interrupts their first eight bytes. Those of
            // the transaction id leave the length, and so the record's place, as it was.
            let at = (log.records[hit].start.0 - log.start.0) as usize + rng.usize(4..8);
            let mut bytes = log.bytes.clone();
            bytes[at] ^= 1 << rng.u8(..8);
            let (found, reader) = read(&log, &bytes, rng);
            assert_eq!(found, log.records[..hit], "seed {seed}");
            assert!(reader.break_before(log.end()).is_some(), "seed {seed}");
        }
    }
}
