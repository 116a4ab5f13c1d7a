//! What became of transactions: the records that end them, and `pg_xact`.

use std::collections::HashMap;

use super::{
    body::{Body, Fields, FileId, manager},
    u32_at,
    version::Layout,
};

/// The XID that stands for one which committed long ago.
pub(crate) const FROZEN: u32 = 2;

const HAS_INFO: u8 = 0x80;
const HAS_DATABASE: u32 = 1 << 0;
const HAS_SUBTRANSACTIONS: u32 = 1 << 1;
const HAS_FILES: u32 = 1 << 2;
const HAS_INVALIDATIONS: u32 = 1 << 3;
const WAS_PREPARED: u32 = 1 << 4;
const HAS_STATISTICS: u32 = 1 << 8;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Outcome {
    Committed,
    RolledBack,
}

/// A commit or abort record, as `xact.h` lays it out.
#[derive(Debug, PartialEq)]
pub(crate) struct Completion {
    pub outcome: Outcome,
    pub xid: u32,
    /// The savepoints that share its outcome. One that was rolled back earlier is not among them.
    pub subtransactions: Vec<u32>,
    pub deleted_files: Vec<FileId>,
}

impl Completion {
    /// `None` for any other record.
    pub fn parse(body: &Body, version: &Layout) -> Option<Self> {
        let outcome = match (body.manager, body.info & 0x70) {
            (manager::TRANSACTION, 0x00 | 0x30) => Outcome::Committed,
            (manager::TRANSACTION, 0x20 | 0x40) => Outcome::RolledBack,
            _ => return None,
        };
        let mut fields = Fields(body.main);
        let _time = fields.take(8)?;
        let parts = if body.info & HAS_INFO != 0 { fields.u32()? } else { 0 };
        if parts & HAS_DATABASE != 0 {
            fields.take(8)?;
        }
        let mut array = |part: u32, size| match parts & part {
            0 => Some([].chunks_exact(size)),
            _ => fields.array(size),
        };
        let subtransactions = array(HAS_SUBTRANSACTIONS, 4)?.map(|it| u32_at(it, 0)).collect();
        let deleted_files = array(HAS_FILES, 12)?.filter_map(|it| Fields(it).file()).collect();
        let _statistics = array(HAS_STATISTICS, version.statistics_item_bytes)?;
        let _invalidations = array(HAS_INVALIDATIONS, 16)?;
        let xid = if parts & WAS_PREPARED != 0 { fields.u32()? } else { body.xid };
        Some(Self { outcome, xid, subtransactions, deleted_files })
    }

    pub fn xids(&self) -> impl Iterator<Item = u32> {
        std::iter::once(self.xid).chain(self.subtransactions.iter().copied())
    }
}

/// The transactions that were open at a checkpoint, from its `xl_running_xacts`. `None` for any
/// other record.
pub(crate) fn running(body: &Body) -> Option<Vec<u32>> {
    if (body.manager, body.info & 0xF0) != (manager::STANDBY, 0x10) {
        return None;
    }
    let xids = body.main.get(24..)?.chunks_exact(4).take(u32_at(body.main, 0) as usize);
    Some(xids.map(|it| u32_at(it, 0)).collect())
}

/// Which transactions have committed, in the form of `pg_xact`: two bits for each.
#[derive(Default)]
pub(crate) struct CommitLog {
    files: HashMap<u32, Vec<u8>>,
}

impl CommitLog {
    const XIDS_PER_FILE: u32 = 1 << 20;
    const COMMITTED: u8 = 1;
    const ABORTED: u8 = 2;

    /// The number of the file of `pg_xact` at `path`.
    pub fn file_at(path: &str) -> Option<u32> {
        u32::from_str_radix(path.strip_prefix("pg_xact/")?, 16).ok()
    }

    pub fn add_file(&mut self, number: u32, bytes: Vec<u8>) {
        self.files.insert(number, bytes);
    }

    pub fn has_committed(&self, xid: u32) -> bool {
        (1..=FROZEN).contains(&xid) || self.status(xid) == Some(Self::COMMITTED)
    }

    /// False for one that a crash ended, which has no record.
    pub fn was_rolled_back(&self, xid: u32) -> bool {
        xid == 0 || self.status(xid) == Some(Self::ABORTED)
    }

    pub fn complete(&mut self, xid: u32, outcome: Outcome) {
        let status = if outcome == Outcome::Committed { Self::COMMITTED } else { Self::ABORTED };
        let (file, byte, shift) = Self::place(xid);
        let bytes = self.files.entry(file).or_default();
        bytes.resize(bytes.len().max(byte + 1), 0);
        bytes[byte] = bytes[byte] & !(3 << shift) | status << shift;
    }

    fn status(&self, xid: u32) -> Option<u8> {
        let (file, byte, shift) = Self::place(xid);
        Some(self.files.get(&file)?.get(byte)? >> shift & 3)
    }

    fn place(xid: u32) -> (u32, usize, u32) {
        (xid / Self::XIDS_PER_FILE, (xid % Self::XIDS_PER_FILE / 4) as usize, xid % 4 * 2)
    }
}
