//! Splits a WAL record into its parts: the pages that it touches, and its main data.
//!
//! The layout is that of `xlogrecord.h`, which is the same from Postgres 16 to 19.

use super::{PAGE, pglz};

/// The resource managers whose records are read, as `rmgrlist.h` numbers them.
pub(crate) mod manager {
    pub const XLOG: u8 = 0;
    pub const TRANSACTION: u8 = 1;
    pub const STORAGE: u8 = 2;
    pub const STANDBY: u8 = 8;
    pub const HEAP2: u8 = 9;
    pub const HEAP: u8 = 10;
    pub const BTREE: u8 = 11;
}

const MAX_BLOCK_ID: u8 = 32;
const TOP_LEVEL_XID: u8 = 252;
const ORIGIN: u8 = 253;
const MAIN_DATA_LONG: u8 = 254;
const MAIN_DATA_SHORT: u8 = 255;
const FORK: u8 = 0x0F;
const MAIN_FORK: u8 = 0;
const HAS_IMAGE: u8 = 0x10;
const WILL_INITIALIZE: u8 = 0x40;
const SAME_FILE: u8 = 0x80;
const IMAGE_HAS_HOLE: u8 = 0x01;
const IMAGE_PGLZ: u8 = 0x04;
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
    /// Pages of the visibility map and the free space map are left out.
    pub blocks: Vec<Block<'a>>,
    pub main: &'a [u8],
}

/// A page that a record touches.
#[derive(Debug)]
pub(crate) struct Block<'a> {
    id: u8,
    pub file: FileId,
    pub number: u32,
    /// The whole page after the change. With one, `data` is usually left out.
    pub image: Option<Image<'a>>,
    /// Whether replay starts from an empty page.
    pub is_initialized: bool,
    pub data: &'a [u8],
}

#[derive(Debug)]
pub(crate) struct Image<'a> {
    header: ImageHeader,
    stored: &'a [u8],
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
        let (mut headers, mut payload, mut main) = (Vec::<BlockHeader>::new(), 0, 0);
        while fields.0.len() > payload {
            match fields.u8()? {
                id @ (MAIN_DATA_SHORT | MAIN_DATA_LONG) => {
                    let is_short = id == MAIN_DATA_SHORT;
                    main = if is_short { fields.u8()?.into() } else { fields.u32()? as usize };
                    break;
                }
                ORIGIN => drop(fields.take(2)?),
                TOP_LEVEL_XID => drop(fields.take(4)?),
                id @ ..=MAX_BLOCK_ID if headers.last().is_none_or(|last| last.id < id) => {
                    let block = BlockHeader::parse(id, &mut fields, headers.last())?;
                    payload += block.data_bytes + block.image.map_or(0, |it| it.stored_bytes);
                    headers.push(block);
                }
                _ => return None,
            }
        }
        let mut blocks = Vec::with_capacity(headers.len());
        for BlockHeader { id, flags, file, number, image, data_bytes } in headers {
            let image = match image {
                Some(header) => Some(Image { header, stored: fields.take(header.stored_bytes)? }),
                None => None,
            };
            let data = fields.take(data_bytes)?;
            let is_initialized = flags & WILL_INITIALIZE != 0;
            let block = Block { id, file, number, image, is_initialized, data };
            blocks.extend((flags & FORK == MAIN_FORK).then_some(block));
        }
        let (xid, info, manager) = (super::u32_at(header, 4), header[16], header[17]);
        (fields.0.len() == main).then_some(Self { xid, manager, info, blocks, main: fields.0 })
    }

    pub fn block(&self, id: u8) -> Option<&Block<'a>> {
        self.blocks.iter().find(|block| block.id == id)
    }
}

struct BlockHeader {
    id: u8,
    flags: u8,
    file: FileId,
    number: u32,
    image: Option<ImageHeader>,
    data_bytes: usize,
}

impl BlockHeader {
    fn parse(id: u8, fields: &mut Fields, before: Option<&Self>) -> Option<Self> {
        let (flags, data_bytes) = (fields.u8()?, fields.u16()?.into());
        let image = if flags & HAS_IMAGE != 0 { Some(ImageHeader::parse(fields)?) } else { None };
        let file = if flags & SAME_FILE != 0 { before?.file } else { fields.file()? };
        Some(Self { id, flags, file, number: fields.u32()?, image, data_bytes })
    }
}

/// An image leaves out the hole, which is the unused middle of its page.
#[derive(Debug, Clone, Copy)]
struct ImageHeader {
    stored_bytes: usize,
    hole_at: usize,
    hole_bytes: usize,
    compression: u8,
}

impl ImageHeader {
    fn parse(fields: &mut Fields) -> Option<Self> {
        let (stored_bytes, hole_at, info) =
            (fields.u16()?.into(), fields.u16()?.into(), fields.u8()?);
        let compression = info & IMAGE_COMPRESSION;
        let hole_bytes = match (compression, info & IMAGE_HAS_HOLE) {
            (0, _) => PAGE.checked_sub(stored_bytes)?,
            (_, 0) => 0,
            _ => fields.u16()?.into(),
        };
        (hole_at + hole_bytes <= PAGE).then_some(Self {
            stored_bytes,
            hole_at,
            hole_bytes,
            compression,
        })
    }
}

impl Image<'_> {
    pub fn page(&self) -> Result<Vec<u8>, &'static str> {
        let ImageHeader { hole_at, hole_bytes, compression, .. } = self.header;
        let mut page = match compression {
            0 => self.stored.to_vec(),
            IMAGE_PGLZ => pglz::decompress(self.stored, PAGE - hole_bytes)
                .ok_or("a page image does not decompress")?,
            _ => return Err("its wal_compression is not pglz, which is all that PGlite has"),
        };
        page.splice(hole_at..hole_at, std::iter::repeat_n(0, hole_bytes));
        Ok(page)
    }
}
