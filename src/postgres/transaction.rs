//! The records that end a transaction, as `xact.h` lays them out.

use super::{
    body::{Body, Fields, manager},
    u32_at,
    version::Layout,
};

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

/// A commit or abort record.
#[derive(Debug, PartialEq)]
pub(crate) struct Completion {
    pub outcome: Outcome,
    pub xid: u32,
    /// The savepoints that share its outcome. One that was rolled back earlier is not among them.
    pub subtransactions: Vec<u32>,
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
        let _files = array(HAS_FILES, 12)?;
        let _statistics = array(HAS_STATISTICS, version.statistics_item_bytes)?;
        let _invalidations = array(HAS_INVALIDATIONS, 16)?;
        let xid = if parts & WAS_PREPARED != 0 { fields.u32()? } else { body.xid };
        Some(Self { outcome, xid, subtransactions })
    }

    pub fn xids(&self) -> impl Iterator<Item = u32> {
        std::iter::once(self.xid).chain(self.subtransactions.iter().copied())
    }
}
