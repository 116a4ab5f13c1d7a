//! Splits a WAL record into its parts: the pages that it touches, and its main data.
//!
//! The layout is that of `xlogrecord.h`, which is the same from Postgres 16 to 19.

use super::PAGE;

/// The resource managers whose records are read, as `rmgrlist.h` numbers them.
pub(crate) mod manager {
    pub const TRANSACTION: u8 = 1;
}

const MAX_BLOCK_ID: u8 = 32;
const HAS_IMAGE: u8 = 0x10;
const SAME_FILE: u8 = 0x80;
const IMAGE_HAS_HOLE: u8 = 0x01;
const IMAGE_COMPRESSION: u8 = 0x1C;

/// The file of a table or an index. The tablespace is left out, since PGlite has no others.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct FileId {
    /// 0 for a catalog that all databases share.
    pub database: u32,
    pub number: u32,
}

#[derive(Debug)]
pub(crate) struct Body<'a> {
    /// The transaction or subtransaction that wrote it, or 0.
    pub xid: u32,
    pub manager: u8,
    pub info: u8,
    pub main: &'a [u8],
}

/// Reads fields off the front of a slice. Each method returns `None` at its end.
pub(super) struct Fields<'a>(pub &'a [u8]);

impl<'a> Fields<'a> {
    pub fn take(&mut self, length: usize) -> Option<&'a [u8]> {
        self.0.split_off(..length)
    }

    pub fn u8(&mut self) -> Option<u8> {
        self.take(1)?.first().copied()
    }

    pub fn u16(&mut self) -> Option<u16> {
        self.take(2)?.try_into().ok().map(u16::from_le_bytes)
    }

    pub fn u32(&mut self) -> Option<u32> {
        self.take(4)?.try_into().ok().map(u32::from_le_bytes)
    }

    /// A `RelFileLocator`.
    pub fn file(&mut self) -> Option<FileId> {
        let (_tablespace, database, number) = (self.u32()?, self.u32()?, self.u32()?);
        Some(FileId { database, number })
    }

    /// A count, and that many items of `size` bytes.
    pub fn array(&mut self, size: usize) -> Option<std::slice::ChunksExact<'a, u8>> {
        let length = (self.u32()? as usize).checked_mul(size)?;
        Some(self.take(length)?.chunks_exact(size))
    }
}

impl<'a> Body<'a> {
    /// `record` starts with its header. `None` if its parts do not add up to its length.
    pub fn parse(record: &'a [u8]) -> Option<Self> {
        let mut fields = Fields(record);
        let header = fields.take(24)?;
        let (mut payload, mut main) = (0, 0);
        while fields.0.len() > payload {
            match fields.u8()? {
                id @ (254 | 255) => {
                    main = if id == 255 { fields.u8()?.into() } else { fields.u32()? as usize };
                    break;
                }
                253 => drop(fields.take(2)?),
                252 => drop(fields.take(4)?),
                ..=MAX_BLOCK_ID => {
                    let flags = fields.u8()?;
                    payload += usize::from(fields.u16()?);
                    if flags & HAS_IMAGE != 0 {
                        let (length, _hole, info) = (fields.u16()?, fields.u16()?, fields.u8()?);
                        payload += Some(usize::from(length)).filter(|it| *it <= PAGE)?;
                        if info & IMAGE_HAS_HOLE != 0 && info & IMAGE_COMPRESSION != 0 {
                            fields.u16()?;
                        }
                    }
                    if flags & SAME_FILE == 0 {
                        fields.file()?;
                    }
                    fields.u32()?;
                }
                _ => return None,
            }
        }
        fields.take(payload)?;
        let (xid, info, manager) = (super::u32_at(header, 4), header[16], header[17]);
        (fields.0.len() == main).then_some(Self { xid, manager, info, main: fields.0 })
    }
}
