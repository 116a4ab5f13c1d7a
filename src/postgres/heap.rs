//! Rows: as they lie in a table's page, and as WAL records insert, update and delete them.
//!
//! The layouts are those of `htup_details.h` and `heapam_xlog.h`, the same from Postgres 16 to 19.

use super::{
    body::{Block, Body, Fields, manager},
    transaction::FROZEN,
    u16_at, u32_at,
};

const PAGE_HEADER: usize = 24;
const TUPLE_HEADER: usize = 23;

const XMAX_LOCK_ONLY: u16 = 0x0080;
const XMIN_COMMITTED: u16 = 0x0100;
const XMIN_INVALID: u16 = 0x0200;
const XMAX_COMMITTED: u16 = 0x0400;
const XMAX_INVALID: u16 = 0x0800;
const XMAX_IS_MULTI: u16 = 0x1000;

const STARTS_PAGE: u8 = 0x80;
const DELETE_IS_SUPER: u8 = 0x08;
const PREFIX_FROM_OLD: u8 = 0x20;
const SUFFIX_FROM_OLD: u8 = 0x40;

/// One version of a row.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Tuple {
    /// The transactions that wrote it and that deleted it, or 0 for none.
    pub xmin: u32,
    pub xmax: u32,
    /// Its columns.
    pub data: Vec<u8>,
}

/// Where the last record that changed the page ends.
pub(crate) fn page_lsn(page: &[u8]) -> u64 {
    u64::from(u32_at(page, 0)) << 32 | u64::from(u32_at(page, 4))
}

/// The page's tuples, each with its slot, which counts from 1.
pub(crate) fn tuples(page: &[u8]) -> impl Iterator<Item = (u16, Tuple)> {
    let pointers = page.get(PAGE_HEADER..u16_at(page, 12).into()).unwrap_or_default();
    pointers.chunks_exact(4).zip(1..).filter_map(|(pointer, slot)| {
        let pointer = u32_at(pointer, 0) as usize;
        let (at, is_used, length) = (pointer & 0x7FFF, pointer >> 15 & 3 == 1, pointer >> 17);
        Some((slot, Tuple::parse(page.get(at..at + length).filter(|_| is_used)?)?))
    })
}

impl Tuple {
    fn parse(bytes: &[u8]) -> Option<Self> {
        let (mask, data) = (u16_at(bytes, 20), bytes.get(usize::from(*bytes.get(22)?)..)?);
        let xmin = match mask & (XMIN_COMMITTED | XMIN_INVALID) {
            0 => u32_at(bytes, 0),
            XMIN_INVALID => 0,
            _ => FROZEN,
        };
        let xmax = if mask & (XMAX_INVALID | XMAX_LOCK_ONLY) != 0 {
            0
        } else if mask & (XMAX_COMMITTED | XMAX_IS_MULTI) != 0 {
            // Only a row that was locked and then changed has a multixact, whose outcome is not read.
            FROZEN
        } else {
            u32_at(bytes, 4)
        };
        Some(Self { xmin, xmax, data: data.to_vec() })
    }
}

/// A record that changes rows of one table.
pub(crate) struct RowRecord<'a> {
    pub kind: Kind,
    /// The page that gets the new rows, or that loses the deleted one.
    pub block: &'a Block<'a>,
    /// Whether that page was empty before.
    pub starts_page: bool,
    /// The page and the slot of the version that is deleted or replaced.
    pub old: Option<(u32, u16)>,
    main: &'a [u8],
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Kind {
    Insert,
    /// As `COPY` writes.
    InsertMany(u16),
    Update,
    Delete,
    /// `ON CONFLICT` found a conflict after all, and takes back its insert.
    CancelInsert,
}

impl<'a> RowRecord<'a> {
    /// `None` for any other record.
    pub fn parse(body: &'a Body<'a>) -> Option<Self> {
        let (block, main) = (body.block(0)?, body.main);
        let old_in = |block: &Block| Some((block.number, u16_at(main, 4)));
        let (kind, old) = match (body.manager, body.info & 0x70) {
            (manager::HEAP, 0x00) => (Kind::Insert, None),
            (manager::HEAP, 0x10) if main.get(7)? & DELETE_IS_SUPER != 0 => {
                (Kind::CancelInsert, old_in(block))
            }
            (manager::HEAP, 0x10) => (Kind::Delete, old_in(block)),
            (manager::HEAP, 0x20 | 0x40) => (Kind::Update, old_in(body.block(1).unwrap_or(block))),
            (manager::HEAP2, 0x50) => (Kind::InsertMany(u16_at(main, 2)), None),
            _ => return None,
        };
        Some(Self { kind, block, starts_page: body.info & STARTS_PAGE != 0, old, main })
    }

    /// Where the new rows go.
    pub fn new_slots(&self) -> Vec<u16> {
        match self.kind {
            Kind::Insert => vec![u16_at(self.main, 0)],
            Kind::Update => vec![u16_at(self.main, 12)],
            Kind::InsertMany(count) if self.starts_page => (1..=count).collect(),
            Kind::InsertMany(count) => {
                (0..usize::from(count)).map(|at| u16_at(self.main, 4 + 2 * at)).collect()
            }
            Kind::Delete | Kind::CancelInsert => Vec::new(),
        }
    }

    /// The columns of the new rows, in a record without a page image. An update may leave out
    /// what it shares with the `old` columns. `None` if the record is not whole.
    pub fn new_rows(&self, old: &[u8]) -> Option<Vec<Vec<u8>>> {
        let mut fields = Fields(self.block.data);
        match self.kind {
            Kind::Insert => Some(vec![columns(fields.0)?.to_vec()]),
            Kind::Update => {
                let flags = *self.main.get(7)?;
                let mut shared = |flag| if flags & flag != 0 { fields.u16() } else { Some(0) };
                let (prefix, suffix) = (shared(PREFIX_FROM_OLD)?, shared(SUFFIX_FROM_OLD)?);
                let suffix = &old[old.len().checked_sub(suffix.into())?..];
                Some(vec![[old.get(..prefix.into())?, columns(fields.0)?, suffix].concat()])
            }
            Kind::InsertMany(count) => {
                let next = |_| {
                    fields.take((self.block.data.len() - fields.0.len()) % 2)?;
                    let length = usize::from(fields.u16()?);
                    Some(columns(fields.take(5 + length)?)?.to_vec())
                };
                (0..count).map(next).collect()
            }
            Kind::Delete | Kind::CancelInsert => Some(Vec::new()),
        }
    }
}

/// A logged tuple has a header of five bytes, the last of which says where its columns start.
fn columns(logged: &[u8]) -> Option<&[u8]> {
    logged.get(5 + usize::from(*logged.get(4)?).checked_sub(TUPLE_HEADER)?..)
}
