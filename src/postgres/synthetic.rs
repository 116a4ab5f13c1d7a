//! Writes WAL as Postgres would, for tests that need more logs than Postgres could write in time.

use super::{PAGE, lsn::Lsn, records::Record, version::Layout, wal::WalLayout};
use crate::time::Time;

#[derive(Clone)]
pub(crate) struct Log {
    pub layout: WalLayout,
    /// Where `bytes` start: at the second file, as a new cluster's do.
    pub start: Lsn,
    pub bytes: Vec<u8>,
    pub records: Vec<Record>,
    /// The flags of the next page, where it does not continue a record.
    next_flags: u16,
}

impl Log {
    pub fn new(layout: WalLayout) -> Self {
        Self {
            layout,
            start: Lsn(layout.file_bytes),
            bytes: Vec::new(),
            records: Vec::new(),
            next_flags: 0,
        }
    }

    pub fn end(&self) -> Lsn {
        Lsn(self.start.0 + self.bytes.len() as u64)
    }

    #[cfg(test)]
    pub fn data(&mut self, body: &[u8]) -> Record {
        self.append((10, 0), body, None, 8)
    }

    #[cfg(test)]
    pub fn commit(&mut self, time: Time) -> Record {
        let micros = time.timestamp_micros() - 946_684_800_000_000;
        self.append((1, 0), &[&[255, 8], &micros.to_le_bytes()[..]].concat(), Some(time), 8)
    }

    pub fn switch_file(&mut self) -> Record {
        self.append((0, 0x40), &[], None, self.layout.file_bytes)
    }

    /// A record of `length`, over a page, that a crash cut off at a page's end; then recovery's own.
    pub fn abandon(&mut self, length: usize) -> Record {
        let record = self.encode((10, 0), &vec![1; length]);
        let start = self.write(&record);
        self.bytes.truncate(((start.0 - self.start.0) as usize + 1).next_multiple_of(PAGE));
        self.next_flags = 0x0008;
        self.append((0, 0xD0), &[0; 18], None, 8)
    }

    /// `kind` is the resource manager and its info byte.
    pub fn append(
        &mut self,
        kind: (u8, u8),
        body: &[u8],
        commit_time: Option<Time>,
        alignment: u64,
    ) -> Record {
        let encoded = self.encode(kind, body);
        let (start, crc) = (self.write(&encoded), super::u32_at(&encoded, 20));
        self.bytes.resize(self.bytes.len().next_multiple_of(alignment as usize), 0);
        let previous = Lsn(super::u64_at(&encoded, 8));
        let record = Record { start, previous, end: self.end(), commit_time, crc };
        self.records.push(record);
        record
    }

    fn encode(&self, (manager, info): (u8, u8), body: &[u8]) -> Vec<u8> {
        let previous = self.records.last().map_or(0, |record| record.start.0);
        let length = (24 + body.len() as u32).to_le_bytes();
        let header =
            [&length[..], &[0; 4], &previous.to_le_bytes(), &[info, manager, 0, 0]].concat();
        let crc = crc32c::crc32c_append(crc32c::crc32c(body), &header);
        [&header, &crc.to_le_bytes()[..], body].concat()
    }

    /// Writes a record across pages, and returns where it starts.
    fn write(&mut self, mut rest: &[u8]) -> Lsn {
        let mut start = None;
        loop {
            if self.bytes.len().is_multiple_of(PAGE) {
                let (flags, owed) = match start {
                    Some(_) => (1, rest.len() as u32),
                    None => (std::mem::take(&mut self.next_flags), 0),
                };
                let mut header = [
                    &Layout::synthetic().wal_magic.to_le_bytes()[..],
                    &flags.to_le_bytes(),
                    &self.layout.timeline.to_le_bytes(),
                    &self.end().0.to_le_bytes(),
                    &owed.to_le_bytes(),
                ]
                .concat();
                header.resize(self.layout.header_bytes(self.end()), 0);
                self.bytes.extend(header);
            }
            let start = *start.get_or_insert(self.end());
            let (piece, later) = rest.split_at(rest.len().min(PAGE - self.bytes.len() % PAGE));
            self.bytes.extend(piece);
            rest = later;
            if rest.is_empty() {
                return start;
            }
        }
    }
}
