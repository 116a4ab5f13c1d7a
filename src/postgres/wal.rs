//! WAL files and pages: their names, and which of their bytes are dead.

use super::{PAGE, lsn::Lsn, u16_at, u64_at, version::LAYOUTS};

pub(crate) const DIR: &str = "pg_wal";

/// How a cluster cuts its log into files.
#[derive(Debug, Clone, Copy, PartialEq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct WalLayout {
    pub timeline: u32,
    pub file_bytes: u64,
}

impl WalLayout {
    pub fn new(timeline: u32, file_bytes: u64) -> Option<Self> {
        let possible = file_bytes.is_power_of_two() && (16 << 10..=1 << 30).contains(&file_bytes);
        (possible && timeline > 0).then_some(Self { timeline, file_bytes })
    }

    /// Where the file that holds `lsn` starts. That LSN is how we identify a file.
    pub fn file_of(self, lsn: Lsn) -> Lsn {
        Lsn(lsn.0 - lsn.0 % self.file_bytes)
    }

    /// Where the file after the one that holds `lsn` starts.
    pub fn file_after(self, lsn: Lsn) -> Lsn {
        Lsn(self.file_of(lsn).0 + self.file_bytes)
    }

    /// The path in a datadir of the file that holds `lsn`.
    pub fn path(self, lsn: Lsn) -> String {
        let (high, low) = (lsn.0 >> 32, u64::from(lsn.0 as u32) / self.file_bytes);
        format!("{DIR}/{:08X}{high:08X}{low:08X}", self.timeline)
    }

    /// Where the file at `path` starts, if it is a WAL file of this timeline.
    pub fn parse_path(self, path: &str) -> Option<Lsn> {
        let name = path.strip_prefix(DIR)?.strip_prefix('/')?;
        let part = |at: usize| u32::from_str_radix(name.get(at..at + 8)?, 16).ok().map(u64::from);
        let start = Lsn((part(8)? << 32).checked_add(part(16)? * self.file_bytes)?);
        (start <= Lsn::MAX && self.path(start) == path).then_some(start)
    }

    /// The length of the header on the page that holds `lsn`.
    pub fn header_bytes(self, lsn: Lsn) -> usize {
        if lsn.0 % self.file_bytes < PAGE as u64 { 40 } else { 24 }
    }
}

/// Whether `path` is named like a WAL file of any timeline.
pub(crate) fn is_file(path: &str) -> bool {
    let name = path.strip_prefix(DIR).and_then(|rest| rest.strip_prefix('/'));
    name.is_some_and(|name| name.len() == 24 && name.bytes().all(|byte| byte.is_ascii_hexdigit()))
}

/// Whether `page` was written for `address`, and not left over from a recycled file.
pub(crate) fn is_own_page(page: &[u8], address: Lsn) -> bool {
    u64_at(page, 8) == address.0 && LAYOUTS.iter().any(|it| it.wal_magic == u16_at(page, 0))
}

/// The part of a snapshot's WAL that Postgres can still read.
#[derive(Debug, Clone, Copy)]
pub(crate) struct LiveWal {
    pub layout: WalLayout,
    /// Where replay starts.
    pub redo: Lsn,
    /// How far the snapshot's own WAL is known to reach.
    pub flushed: Lsn,
}

impl LiveWal {
    /// Whether the snapshot's page at `address` is kept. A file goes when its first page does.
    ///
    /// Pages up to `flushed` stay whatever they hold, so that damage is preserved and not hidden.
    /// Postgres checks the first page of any file that it opens, so the redo file keeps its own.
    pub fn keeps(&self, page: &[u8], address: Lsn) -> bool {
        if address.0 + PAGE as u64 <= self.redo.0 {
            return address == self.layout.file_of(self.redo);
        }
        address < self.flushed || is_own_page(page, address)
    }

    /// Zeroes the dead pages in `bytes`, which start on a page at `address`.
    pub fn scrub(&self, bytes: &mut [u8], address: Lsn) {
        for (page, address) in bytes.chunks_mut(PAGE).zip((address.0..).step_by(PAGE)) {
            if !self.keeps(page, Lsn(address)) {
                page.fill(0);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn file_names_follow_postgres_across_the_4_gib_step() {
        let layout = WalLayout::new(1, 16 << 20).unwrap();
        let path = "pg_wal/000000010000000200000035";
        assert_eq!(layout.path(Lsn(0x2_354F_6838)), path);
        assert_eq!(layout.parse_path(path), Some(Lsn(0x2_3500_0000)));
        for other in ["000000020000000200000035", "000000010000000200000100", "00000002.history"] {
            assert_eq!(layout.parse_path(&format!("pg_wal/{other}")), None, "{other}");
        }
    }
}
