//! `pg_filenode.map`: the files of the catalogs that are needed to read `pg_class`.

use super::u32_at;

pub(crate) const NAME: &str = "pg_filenode.map";
const MAGIC: u32 = 0x0059_2717;

/// Each catalog's OID, and the number of its file. `None` if the map is broken.
pub(crate) fn parse(bytes: &[u8]) -> Option<impl Iterator<Item = (u32, u32)>> {
    let (covered, crc) = bytes.split_last_chunk()?;
    let is_sound =
        u32_at(covered, 0) == MAGIC && crc32c::crc32c(covered) == u32::from_le_bytes(*crc);
    let pairs = covered.get(8..).filter(|_| is_sound)?.chunks_exact(8);
    Some(pairs.take(u32_at(covered, 4) as usize).map(|pair| (u32_at(pair, 0), u32_at(pair, 4))))
}
